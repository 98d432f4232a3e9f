"""Decides whether a cube or scores that an earlier revision of the readers made may still be used.

Most files are read as they always were, so old work is not thrown away. It is compared with its source
once, and is done again at a new address only if the two differ. Training is then repeated only if the days
that it used have changed.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from distheat.core.errors import DistheatError
from distheat.core.storage import Folder, fingerprint
from distheat.readers import REVISION
from distheat.settings.data import PLANETS, DataSettings

if TYPE_CHECKING:
    from distheat.cases.batch import Cases

_VERDICT = f"readers-{REVISION}.json"
_COMPARED_BYTES = 2 << 30  # of a larger source, days spread over the period are compared
_REMOTE_DAYS = 4


def mark_current(folder: Folder) -> None:
    """Records that the cube in `folder` is what today's readers make of its source."""
    folder.write_json(_VERDICT, {"agrees": True})


def current_cube(out: Folder, address: str, data: DataSettings) -> tuple[str, list[str]]:
    """The address of the cube to use, and a note if that is not `address`."""
    folder = out / "prepare" / address
    if data.source[0] in PLANETS or not folder.exists("cube.zarr/zarr.json"):
        return address, []
    if _verdict(folder, lambda: _agrees_with_source(folder, data)):
        return address, []
    note = "An earlier release read this source differently, so its cube is not used."
    return current_cube(out, fingerprint(address, REVISION), data)[0], [note]


def scores_still_hold(folder: Folder, cases: "Cases", whole: bool) -> bool:
    """Whether `folder` holds a finished evaluation of the very cases that are read today.

    Unless `whole`, only the first shard of each period is compared.
    """
    return (folder / "tables").exists("summary.json") and _verdict(
        folder, lambda: all(_same_sums(folder, cases, split, whole) for split in ("validation", "test"))
    )


def _verdict(folder: Folder, compare: Callable[[], bool]) -> bool:
    if folder.exists(_VERDICT):
        return folder.read_json(_VERDICT)["agrees"]
    agrees = compare()
    with suppress(DistheatError):  # a folder that is read only is compared each time
        folder.write_json(_VERDICT, {"agrees": agrees})
    return agrees


def _same_sums(folder: Folder, cases: "Cases", split: str, whole: bool) -> bool:
    """The sums of errors and ranks change with any value, date, member or weight."""
    from distheat.runs.ledger import Ledger
    from distheat.verify.accuracy import accuracy_sums

    shards = Ledger(folder / "ledger" / split, "statistics").entries()
    compared = False
    for _, shard in shards:
        references = cases.layout.references if "sums/errors1" in shard else ()
        batches = cases.batches(split, shard["ledger.starts"])
        sums = [accuracy_sums(batch, cases.layout, references) for batch in batches]
        for name in ("ranks", *(f"errors{number}" for number in range(len(references) + 1))):
            old, new = shard.get(f"sums/{name}", np.zeros(0)), np.sum([one[name] for one in sums], axis=0)
            if old.shape != new.shape or not np.allclose(old, new, rtol=1e-5, atol=1e-6, equal_nan=True):
                return False
        compared = True
        if not whole:
            break
    return compared


def _agrees_with_source(folder: Folder, data: DataSettings) -> bool:
    """Whether the days, the mask, the values and the verdict on each day are what would be read today."""
    from distheat.data.cube import CubeStore
    from distheat.readers.archive.archive import open_archive
    from distheat.readers.archive.problems import review
    from distheat.runs.ledger import Ledger

    archive, cube = open_archive(data), CubeStore.open(folder)
    land, stored_land = archive.land_mask(), cube.static.get("land")
    if not np.array_equal(archive.days, cube.store.days) or (land is None) != (stored_land is None):
        return False
    if cube.channels != archive.channels or (land is not None and not _same(land, stored_land)):
        return False
    entries = [entry for _, entry in Ledger(folder / "ledger", "cube").entries()]
    if not entries:
        return True
    filled = np.unique(np.concatenate([entry["days"] for entry in entries]))
    count = min(
        len(filled), _REMOTE_DAYS if archive.is_remote else max(8, _COMPARED_BYTES // archive.day_bytes)
    )
    pieces = []
    for days in archive.pieces(filled[np.linspace(0, len(filled) - 1, count).astype(int)]):
        piece = archive.read(days)
        if not (_same(piece.inputs, cube.inputs(days)) and _same(piece.target, cube.targets(days))):
            return False
        pieces.append((days, piece.facts))
    days = np.concatenate([own for own, _ in pieces])
    usable, warnings = review(
        archive, days, {key: np.concatenate([f[key] for _, f in pieces]) for key in pieces[0][1]}
    )
    # A choice of splits that used a day which is now refused, or that lacks a warning, is made again.
    for name in (name for name in folder.names() if name.startswith("selection-")):
        selection = folder.read_json(name)
        if any(
            ((days[~usable] >= first) & (days[~usable] <= last)).any() for first, last in selection["days"]
        ):
            return False
        if warnings and not selection["warnings"]:
            return False
    return True


def _same(new: np.ndarray, old: np.ndarray | None) -> bool:
    """Up to the rounding by which two machines may differ, on the scale of each field."""
    if old is None or not np.array_equal(np.isnan(new), np.isnan(old)):
        return False
    new, old = np.nan_to_num(new), np.nan_to_num(old)
    return bool((np.abs(new - old) <= 1e-5 * np.abs(old).max(axis=-1, keepdims=True)).all())
