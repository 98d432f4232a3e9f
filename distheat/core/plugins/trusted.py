"""Copies of the networks that this user has trained, kept in the user's own data folder.

A run folder may come from anyone, so code that it names is never run. It holds only a fingerprint, and a
forecast runs the copy with that fingerprint from here: code that the user named in a command of their own.
"""

import os
import re
from contextlib import suppress

from distheat.core.errors import DistheatError
from distheat.core.formats import VERSIONS, check_version
from distheat.core.plugins.user_code import UserCode
from distheat.core.storage import DamagedFile, Folder


def write_code(folder: Folder, name: str, code: UserCode) -> None:
    """Store the text of code that came from files as the JSON file `name`."""
    folder.write_json(name, {"format_version": VERSIONS["code"]} | code.to_json())


def read_code(folder: Folder, name: str) -> UserCode:
    """The code that `write_code` stored. Only for a folder that the user trusts."""
    stored = folder.read_json(name)
    check_version("code", stored.get("format_version"), f"{folder}/{name}")
    return UserCode.from_json(stored)


def remember(code: UserCode) -> None:
    """Keep a copy of the code. Where it cannot be written, a forecast asks for the file instead."""
    if code.pickled is None:
        with suppress(DistheatError):
            write_code(_folder(), f"{code.fingerprint}.json", code)


def recall(fingerprint: str) -> UserCode | None:
    """The copy with that fingerprint, or None if there is no whole one."""
    with suppress(DamagedFile):
        if re.fullmatch(r"[0-9a-f]{16}", fingerprint) and _folder().exists(f"{fingerprint}.json"):
            return read_code(_folder(), f"{fingerprint}.json")
    return None


def _folder() -> Folder:
    return Folder(os.environ.get("XDG_DATA_HOME") or "~/.local/share") / "distheat" / "code"
