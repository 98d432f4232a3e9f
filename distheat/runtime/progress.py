"""Progress on the user's terminal, while everything else that is printed goes to a log file."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from datetime import timedelta
from typing import IO

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from distheat.core.redaction import redact

Update = Callable[..., None]  # (done, note="")
_SECONDS_BETWEEN_LINES = 15


class Display:
    """Bars on a terminal; in a job's log, a plain line now and then."""

    def __init__(self) -> None:
        self.console = _console(None)

    def say(self, message: str) -> None:
        self.console.print(redact(message), soft_wrap=True)

    @contextmanager
    def bar(self, title: str, total: int, done: int = 0) -> Iterator[Update]:
        if not self.console.is_terminal:
            yield self._lines(title, total, done)
            return
        columns = (
            TextColumn("{task.description:<26}", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
            TextColumn("{task.fields[note]}", markup=False),
        )
        with Progress(
            *columns,
            console=self.console,
            redirect_stdout=False,
            redirect_stderr=False,
            refresh_per_second=2,
            speed_estimate_period=120,
        ) as progress:
            task = progress.add_task(title, total=total, completed=done, note="")
            yield lambda now, note="": progress.update(task, completed=now, note=note)

    def _lines(self, title: str, total: int, done: int) -> Update:
        self.say(f"{title}: {done}/{total}")
        began = shown_at = time.monotonic()
        first, shown = None, done

        def update(now: int, note: str = "") -> None:
            nonlocal first, shown, shown_at
            clock = time.monotonic()
            if now == shown:
                return
            first = first or (clock, now)  # the pace is taken from here on, after start-up
            if now == total:
                timing = f"took {timedelta(seconds=round(clock - began))}"
            elif clock - shown_at >= _SECONDS_BETWEEN_LINES and now > first[1]:
                left = (clock - first[0]) / (now - first[1]) * (total - now)
                timing = f"{timedelta(seconds=round(left))} left"
            else:
                return
            self.say(f"{title}: {now}/{total}, {timing}  {note}".rstrip())
            shown, shown_at = now, clock

        return update

    @contextmanager
    def diverting(self, log: IO[str]) -> Iterator[None]:
        """Send all other output to `log`, that of C++ libraries and child processes too."""
        with ExitStack() as stack:
            stack.callback(setattr, self, "console", self.console)
            if sys.stderr is sys.__stderr__:
                self.console = _console(stack.enter_context(os.fdopen(os.dup(2), "w", errors="replace")))
            else:
                self.console = _console(sys.stderr)
            sys.stdout.flush()
            for descriptor in (1, 2):
                original = os.dup(descriptor)
                stack.callback(os.close, original)
                stack.callback(os.dup2, original, descriptor)
                os.dup2(log.fileno(), descriptor)
            for name, redirect in (("stdout", redirect_stdout), ("stderr", redirect_stderr)):
                stream = getattr(sys, f"__{name}__")  # stays open, should a logger keep hold of it
                stack.callback(stream.flush)
                stack.enter_context(redirect(stream))
            yield


def _console(file: IO[str] | None) -> Console:
    return Console(file=file, stderr=True, markup=False, highlight=False, emoji=False)
