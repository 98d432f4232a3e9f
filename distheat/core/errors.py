"""Errors that are shown as one message, with no traceback."""

import difflib
from collections.abc import Iterable


class DistheatError(Exception):
    """A failure whose message names the cause and the remedy."""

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
