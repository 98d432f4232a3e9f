"""Errors that the command line shows as one message, with no traceback, and warnings for Python callers."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class DistheatError(Exception):
    """The base class of distheat's errors. Its message names the cause and a remedy.

    A mistake in settings, arguments or input files is also a `ValueError`.

    Example:
        >>> try:
        ...     distheat.power_mean([0.3, 1.2], p=0.5)
        ... except distheat.DistheatError as error:
        ...     print(error)
        A power lies between 1 and 1e+06, and 0.5 does not.
    """

    exit_status = 1


class UserError(DistheatError, ValueError):
    """A mistake in settings, arguments or input files. Trying again unchanged cannot help."""

    exit_status = 2


class RunError(DistheatError):
    """A failure of the machine, the network or the training. Finished work is kept."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence, with a leading space, that names the closest choice; empty if none is close."""
    close = difflib.get_close_matches(word, list(choices), n=1, cutoff=0.6)
    return f" Did you mean {close[0]!r}?" if close else ""


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the line of the user's code which called distheat."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("distheat."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextmanager
def relying_on(library: str, purpose: str) -> Iterator[None]:
    """A context for code that uses a private part of `library`, which explains that the part has gone.

    `purpose` continues "distheat needs to".
    """
    try:
        yield
    except (ImportError, AttributeError, TypeError) as error:
        from importlib import metadata

        raise RunError(
            f"{library} {metadata.version(library)} has changed a private part that distheat needs to "
            f"{purpose} ({error}). Install the version that was tested: pip install -c constraints.txt "
            f"{library}"
        ) from error
