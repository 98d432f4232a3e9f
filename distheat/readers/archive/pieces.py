"""Cuts a period into pieces that fit in memory and share no stored chunk."""

from collections.abc import Sequence

import numpy as np

from distheat.core.storage import is_local
from distheat.readers.archive.cropping import CroppedVariable
from distheat.readers.archive.variables import ArchiveVariable
from distheat.readers.contents.variable import FileVariable
from distheat.readers.conventions.dates import DAY

PIECE_BYTES = 256 << 20
LARGEST_PIECE_BYTES = 1 << 30  # a piece grows to this rather than have a chunk read twice
PIECE_DAYS = 366
REMOTE_PIECE_DAYS = 32  # an interruption loses the pieces in hand, and these are slow to fetch


def day_bytes(fields: Sequence[ArchiveVariable]) -> int:
    """The memory that one day takes on the source's grid, decoded."""
    total = 0
    for field in fields:
        levels = max(_levels_touched(part) * (1 + ("version" in part.axes)) for part in field.files)
        total += 4 * levels * _points_touched(field.files[0]) * max(1, DAY // field.timeline.steps[0])
    return total


def cut(fields: Sequence[ArchiveVariable], days: np.ndarray, bytes_per_day: int) -> list[np.ndarray]:
    remote = any(not is_local(part.source.location) for field in fields for part in field.files)
    usual = int(np.clip(PIECE_BYTES // bytes_per_day, 1, REMOTE_PIECE_DAYS if remote else PIECE_DAYS))
    longest = max(usual, LARGEST_PIECE_BYTES // bytes_per_day)
    shared = np.zeros(len(days) + 1, int)  # the chunks that a cut before each day would divide
    for field in fields:
        _count_shared(field, days, shared)

    pieces, first = [], 0
    while first < len(days):
        ahead = shared[first + 1 : first + 1 + longest]
        best = np.flatnonzero(ahead == ahead.min()) + 1
        length = int(best[best <= usual][-1] if best[0] <= usual else best[0])
        if ahead.min() and _chunk_days(fields) > usual:  # no cut is clean, so make as few as possible
            length = int(best[-1])
        elif length > max(usual, 32 * _chunk_days(fields)):
            length = usual
        pieces.append(days[first : first + length])
        first += length
    return pieces


def remote_bytes(fields: Sequence[ArchiveVariable], days: np.ndarray) -> int:
    """The size before compression of the remote chunks that hold the days."""
    total = 0
    for field in fields:
        line = field.timeline
        entries = line.entries(days)
        for owner in np.unique(line.files[entries]):
            part = field.files[owner]
            if not is_local(part.source.location):
                records = line.records[entries][line.files[entries] == owner]
                steps = len(np.unique(records // _chunk_steps(part))) * _chunk_steps(part)
                total += steps * _levels_touched(part) * part.value_bytes * _points_touched(part)
    return total


def _chunk_steps(part: FileVariable) -> int:
    return int(np.prod([part.chunks.get(dim, 1) for dim in part.times.sizes]))


def _points_touched(part: FileVariable) -> int:
    return part.stored_points if isinstance(part, CroppedVariable) else part.sites.count


def _levels_touched(part: FileVariable) -> int:
    size = part.chunks.get(part.axes.get("level", ""), 1)
    return len({place // size for place in part.level_places}) * size


def _chunk_days(fields: Sequence[ArchiveVariable]) -> int:
    return max(
        -(-_chunk_steps(part) * field.timeline.steps[0] // DAY) for field in fields for part in field.files
    )


def _count_shared(field: ArchiveVariable, days: np.ndarray, shared: np.ndarray) -> None:
    line = field.timeline
    entries = line.entries(days)
    owners = line.files[entries].astype(np.int64)
    sizes = np.array([_chunk_steps(part) for part in field.files])
    chunks = owners << 32 | line.records[entries] // sizes[owners]
    day = np.searchsorted(days, line.seconds[entries] // DAY)
    first = day[np.unique(chunks, return_index=True)[1]]
    last = day[::-1][np.unique(chunks[::-1], return_index=True)[1]]
    size = len(shared)
    shared += np.cumsum(np.bincount(first + 1, minlength=size) - np.bincount(last + 1, minlength=size))
