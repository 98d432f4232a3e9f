"""``run.json``, which says which of a run folder's outputs are the current ones."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from distheat.core.errors import UserError
from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import REBUILD, DamagedFile, Folder
from distheat.readers.files.locations import require_outside

FILE = "run.json"
STAGES = ("prepare", "train", "infer", "tune", "evaluate")
FOLDERS = (*STAGES, "events", "climate", "linear", "initial", "search", "results")  # that hold outputs


@dataclass
class RunRecord:
    """The content of ``run.json``.

    Settings are stored as their differences from the defaults, so an option that a later release adds takes
    its default in an old folder.
    """

    kind: str  # the command that owns the folder: run, score or search
    settings: dict[str, Any] = field(default_factory=dict)  # of the last stage that finished
    latest: dict[str, Any] = field(default_factory=dict)  # each stage's fingerprint under those settings
    finished: dict[str, Any] | None = None  # identity, settings and fingerprints behind results/
    published: list[str] = field(default_factory=list)  # the files that we put in results/
    sources: dict[str, str] = field(default_factory=dict)  # the cube made from each choice of data settings

    @property
    def is_sealed(self) -> bool:
        """Whether the finished study was stored with lists of checksums."""
        return bool(self.finished and self.finished.get("sealed"))

    @classmethod
    def read(cls, out: Folder) -> "RunRecord | None":
        """The folder's record, or None if it has none. Raises DamagedFile if it is not as it was written."""
        if not out.exists(FILE):
            return None
        try:
            stored = out.read_json(FILE)
            check_version("run", stored.pop("format_version"), str(out))
            record = cls(**stored)
            if record.finished is not None:
                _ = record.finished["identity"], record.finished["settings"], record.finished["addresses"]
        except (DamagedFile, AttributeError, KeyError, TypeError) as error:
            if not _holds_our_work(out):
                raise UserError(f"{out}/{FILE} was not written by distheat. Choose another folder.") from None
            raise DamagedFile.of(f"{out}/{FILE}", "it is not as it was written") from error
        return record

    @classmethod
    def existing(cls, out: Folder) -> "RunRecord":
        """The record of a folder that must be a run folder already."""
        record = cls.read(out)
        if record is None and _holds_our_work(out):
            raise UserError(f"{out}/{FILE} is missing. {REBUILD}")
        if record is None:
            raise UserError(f"{out} is not a run folder: it has no {FILE}. Give the --out of `distheat run`.")
        return record

    @classmethod
    def for_command(cls, out: Folder, kind: str) -> "RunRecord":
        """The record that the command `kind` continues.

        It is a new one if the folder has none that can be read: outputs lie under their fingerprints, so the
        command finds them again. A folder is refused if it holds another command's work, or a user's files
        that could be overwritten.
        """
        try:
            record = cls.read(out)
        except DamagedFile:
            record = None
        if record is None:
            ours = {*FOLDERS, "best.yaml", "tracking.json"}
            if (taken := sorted(ours & set(out.names()))) and not _holds_our_work(out):
                raise UserError(
                    f"{out} is not a run folder, and its {taken[0]!r} could be overwritten. "
                    "Choose another --out."
                )
            record = cls(_maker(out) or kind)
        if (record.kind == "score") != (kind == "score"):
            raise UserError(f"{out} holds the work of `distheat {record.kind}`. Choose another --out.")
        return record

    def write(self, out: Folder) -> None:
        """Store the record, with its checksum."""
        out.write_sealed(FILE, {"format_version": VERSIONS["run"]} | asdict(self))


def require_apart(out: Folder, inputs: Mapping[str, str], *written: str) -> None:
    """Refuse a new run folder if it, or one of the names `written` in it, would be read as an input.

    A folder that is already begun goes on, wherever it lies.
    """
    if not out.exists(FILE):
        for target in (out, *(out / name for name in written)):
            require_outside(target, inputs)


def _maker(out: Folder) -> str | None:
    """The command whose outputs the folder holds. Only a run has the stages before `tune`."""
    for stage in (stage for stage in STAGES if stage in out.names()):
        if any(re.fullmatch(r"[0-9a-f]{16}", name) for name in (out / stage).names()):
            return "score" if stage in ("tune", "evaluate") else "run"
    return None


def _holds_our_work(out: Folder) -> bool:
    return bool(_maker(out)) or {".lock", "logs"} <= set(out.names())
