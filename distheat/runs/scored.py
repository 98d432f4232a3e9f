"""Stores, in a folder of `score`, how its ensemble was read, and opens that again for a new forecast."""

from distheat.core.errors import UserError
from distheat.core.storage import Folder
from distheat.data.ensemble_files.scored import Scored
from distheat.runs.ledger import Ledger
from distheat.runs.record import RunRecord

_NAME = "reading"


def write_scored(out: Folder, scored: Scored) -> None:
    """Keeps it with the evaluation behind the folder's results."""
    _ledger(out).write(_NAME, scored.to_arrays(), compress=True)


def open_scored(out: Folder) -> Scored:
    """Reads arrays and JSON only."""
    ledger = _ledger(out)
    if _NAME not in ledger.names():
        raise UserError(
            f"{out} lacks the climatology and the sites that a forecast needs, which earlier releases did "
            "not keep. To add them, run the same `distheat score` command again; finished work is kept."
        )
    return Scored.from_arrays(ledger.read(_NAME))


def _ledger(out: Folder) -> Ledger:
    finished = RunRecord.existing(out).finished
    if finished is None:
        raise UserError(f"The scoring in {out} is not finished. Run the same `distheat score` command again.")
    return Ledger(out / "evaluate" / finished["addresses"]["evaluate"] / _NAME, "reading")
