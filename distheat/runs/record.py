"""``run.json``, which says which of a run folder's outputs are the current ones."""

from dataclasses import asdict, dataclass, field
from typing import Any

from distheat.core.errors import UserError
from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import Folder

FILE = "run.json"
STAGES = ("prepare", "train", "infer", "tune", "evaluate")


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

    @classmethod
    def read(cls, out: Folder) -> "RunRecord | None":
        """The folder's record, or None if it has none."""
        if not out.exists(FILE):
            return None
        stored = out.read_json(FILE)
        if not isinstance(stored, dict) or "format_version" not in stored:
            raise UserError(f"{out}/{FILE} was not written by distheat. Choose another folder.")
        check_version("run", stored.pop("format_version"), str(out))
        return cls(**stored)

    @classmethod
    def existing(cls, out: Folder) -> "RunRecord":
        """The record of a folder that must be a run folder already."""
        record = cls.read(out)
        if record is None:
            raise UserError(f"{out} is not a run folder: it has no {FILE}. Give the --out of `distheat run`.")
        return record

    @classmethod
    def for_command(cls, out: Folder, kind: str) -> "RunRecord":
        """The record that the command `kind` continues, or a new one for a new folder.

        A folder is refused if it holds another command's work, or a user's files that could be overwritten.
        """
        record = cls.read(out)
        if record is None:
            ours = {*STAGES, "climate", "linear", "results", "search", "best.yaml", "tracking.json"}
            if taken := sorted(ours & set(out.names())):
                raise UserError(
                    f"{out} is not a run folder, and its {taken[0]!r} could be overwritten. "
                    "Choose another --out."
                )
            return cls(kind)
        if (record.kind == "score") != (kind == "score"):
            raise UserError(f"{out} holds the work of `distheat {record.kind}`. Choose another --out.")
        return record

    def write(self, out: Folder) -> None:
        out.write_json(FILE, {"format_version": VERSIONS["run"]} | asdict(self))
