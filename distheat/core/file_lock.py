"""Lets the processes of one machine take turns, without waiting for ever on one that is stuck."""

import fcntl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from distheat.core.errors import RunError

_POLL_SECONDS = 0.05


@contextmanager
def exclusive(path: Path, seconds: float, progress: Callable[[], object] = lambda: None) -> Iterator[None]:
    """A context that holds the lock file `path`. It waits `seconds`, anew whenever `progress` changes."""
    with path.open("w") as lock:
        seen, since = None, time.monotonic()
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if (now := progress()) != seen:
                    seen, since = now, time.monotonic()
                if time.monotonic() - since > seconds:
                    raise RunError(
                        f"Another process has held {path} for {seconds:g} s without progress. End that "
                        "process, then run the same command again."
                    ) from None
            time.sleep(_POLL_SECONDS)
        yield
