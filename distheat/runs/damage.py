"""Finds the files of a stage that are cut, altered or missing, and clears the way for making them again.

A finished stage is sealed with a list of its files' checksums. Arrays also carry checksums of their own, so
they are checked in a folder that has no such list.
"""

import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from distheat.core.storage import CHECKSUMS, DamagedFile, Folder, checksum, unpack_arrays
from distheat.data import day_store
from distheat.data.day_store import DayStore
from distheat.data.prepared import Prepared, selection_file

_READ_BYTES = 256 << 20  # of a local stage's shards and chunks; of any more, only the sizes are checked
_CHUNK = re.compile(r"(\w+\.zarr)/\w+/c\.(\d+)(\.\d+)*")
# Tables have their own list. The rest may be written again after the stage has ended, or is scratch.
_NOT_SEALED = ("tables/", "reading/", "spare/", "readers-", "sources.json", CHECKSUMS)


def seal(folder: Folder) -> None:
    """List a finished stage's files: shards and compressed chunks by size, and the others by checksum."""
    sizes = _own_files(folder)
    chunks = {name: match[1] for name in sizes if (match := _CHUNK.fullmatch(name))}
    compressed = {store for store in set(chunks.values()) if _open_store(folder, store).is_compressed}
    folder.write_checksums(
        {
            name: size if _is_shard(name) or name in chunks else checksum(folder.read_bytes(name))
            for name, size in sizes.items()
            if not name.startswith("checkpoint-") and (name not in chunks or chunks[name] in compressed)
        }
    )


def damaged_files(folder: Folder, days: np.ndarray | None = None) -> list[str]:
    """The names of the files in a stage's folder that are cut, altered or missing.

    Args:
        folder: The stage's folder. If it is unfinished, the days that are still to come count as missing.
        days: The days that its Zarr store must hold. By default, all that the store has a place for.
    """
    sizes, damaged = _own_files(folder), []
    try:
        expected = folder.checksums() or {}
    except DamagedFile:
        expected, damaged = {}, [CHECKSUMS]
    for store in {name.partition("/")[0] for name in sizes if ".zarr/" in name}:
        try:
            expected = _chunk_sizes(folder, store, days) | expected
        except DamagedFile:  # the description or the time axis; both are written again
            damaged.append(f"{store}/zarr.json")
    damaged += [name for name in expected if name not in sizes]
    unread = _READ_BYTES if folder.is_local else 0
    for name in sorted(sizes, key=sizes.__getitem__):
        wanted = expected.get(name)
        if isinstance(wanted, int) or _is_shard(name) or _CHUNK.fullmatch(name):
            unread -= sizes[name]
            is_whole = wanted in (None, sizes[name]) and (unread < 0 or _checks_itself(folder, name))
        else:
            is_whole = checksum(folder.read_bytes(name)) == wanted if wanted else _checks_itself(folder, name)
        if not is_whole:
            damaged.append(name)
    return sorted(set(damaged))


def discard(folder: Folder, damaged: Sequence[str], ledger: Folder, lost_days: Sequence[int] = ()) -> None:
    """Delete damaged files, and the entries of `ledger` that vouch for a damaged chunk or for `lost_days`."""
    lost, chunks = list(lost_days), [match for name in damaged if (match := _CHUNK.fullmatch(name))]
    for store in {match[1] for match in chunks}:
        with suppress(DamagedFile):
            days = _open_store(folder, store).days
            lost += [days[int(match[2])] for match in chunks if match[1] == store]
    for name in ledger.names() if lost else ():
        with suppress(DamagedFile):
            entry = ledger.read_arrays(name)
            if np.isin(entry.get("ledger.starts", entry.get("days", [])), lost).any():
                ledger.remove(name)
    for name in folder.sizes().keys() & set(damaged):
        folder.remove(name)


def open_prepared(out: Folder, address: dict[str, str]) -> Prepared:
    """The output of the prepare stage, once the files that describe it are known to be unaltered."""
    folder = out / "prepare" / address["cube"]
    try:
        checksums = folder.checksums() or {}
    except DamagedFile:  # then the files stand for themselves, as in a folder that has no list
        checksums = {}
    for name in (selection_file(address), "cube.zarr/zarr.json"):
        folder.read_checked(name, checksums.get(name))
    try:
        return Prepared.open(out, address)
    except (KeyError, TypeError) as error:
        raise DamagedFile.of(f"{folder}/{selection_file(address)}", f"it lacks {error}") from None


def _own_files(folder: Folder) -> dict[str, int]:
    return {
        name: size
        for name, size in folder.sizes().items()
        if (name.endswith((".npz", ".json")) or _CHUNK.fullmatch(name)) and not name.startswith(_NOT_SEALED)
    }


def _is_shard(name: str) -> bool:
    return name.startswith(("ledger/", "bias/", "digests/"))


def _checks_itself(folder: Folder, name: str) -> bool:
    content = folder.read_bytes(name)
    if _CHUNK.fullmatch(name):
        return len(content) > 4 and content[-4:] == day_store.checksum(content[:-4])
    try:
        unpack_arrays(content, name, only=()) if name.endswith(".npz") else json.loads(content)
    except (DamagedFile, ValueError):
        return False
    return True


def _open_store(folder: Folder, name: str) -> DayStore:
    try:
        return DayStore.open(folder / name, "cube" if name == "cube.zarr" else "ensemble")
    except (KeyError, TypeError) as error:
        raise DamagedFile.of(f"{folder}/{name}/zarr.json", f"it lacks {error}") from None


def _chunk_sizes(folder: Folder, name: str, days: np.ndarray | None) -> dict[str, int | None]:
    """The size that each chunk of the store should have; None for a compressed one."""
    store = _open_store(folder, name)
    places = range(len(store.days)) if days is None else np.searchsorted(store.days, days)
    sizes: dict[str, int | None] = {
        f"{name}/{axis}/c{'.0' * values.ndim}": 8 * values.size + 4
        for axis, (_, values) in store.domain.coordinates().items()
    }
    for array, leading in store.leading.items():
        others = ".0" * (len(leading) + len(store.domain.dimensions))
        size = None if store.is_compressed else 4 * math.prod(leading) * store.domain.cells + 4
        sizes |= {f"{name}/{array}/c.{place}{others}": size for place in places}
    return sizes
