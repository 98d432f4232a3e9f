"""Marks the places that rely on a private part of Ray or JAX, so that a change there is named as one."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata

from distheat.core.errors import RunError


@contextmanager
def relying_on(library: str, purpose: str) -> Iterator[None]:
    """Explain a module, name or argument of `library` that has gone. `purpose` follows "needs to"."""
    try:
        yield
    except (ImportError, AttributeError, TypeError) as error:
        raise RunError(
            f"{library} {metadata.version(library)} has changed a private part that distheat needs to "
            f"{purpose} ({error}). Install the version that was tested: pip install -c constraints.txt "
            f"{library}"
        ) from error
