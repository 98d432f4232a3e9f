"""Cuts a period into pieces that fit in memory and share no stored chunk."""

from collections.abc import Sequence

import numpy as np

from distheat.core.storage import is_local
from distheat.readers.archive.fields import Field, Part
from distheat.readers.conventions.times import DAY

PIECE_BYTES = 256 << 20
LARGEST_PIECE_BYTES = 1 << 30  # a piece grows to this rather than have a chunk read twice
PIECE_DAYS = 366
REMOTE_PIECE_DAYS = 32  # an interruption loses the pieces in hand, and these are slow to fetch


def day_bytes(fields: Sequence[Field]) -> int:
    """The memory that one day takes on the source's grid, decoded."""
    total = 0
    for field in fields:
        levels = max(_levels_touched(part) * (1 + ("expver" in part.stored.axes)) for part in field.parts)
        total += 4 * levels * int(np.prod(field.grid.shape)) * max(1, DAY // field.timeline.steps[0])
    return total


def cut(fields: Sequence[Field], days: np.ndarray, bytes_per_day: int) -> list[np.ndarray]:
    remote = any(not is_local(part.stored.location) for field in fields for part in field.parts)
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


def remote_bytes(fields: Sequence[Field], days: np.ndarray) -> int:
    """The size before compression of the remote chunks that hold the days."""
    total = 0
    for field in fields:
        line = field.timeline
        entries = line.entries(days)
        for owner in np.unique(line.parts[entries]):
            part = field.parts[owner]
            stored = part.stored
            if not is_local(stored.location):
                places = line.places[entries][line.parts[entries] == owner]
                steps = len(np.unique(places // stored.chunk_steps)) * stored.chunk_steps
                total += steps * _levels_touched(part) * stored.level_bytes
    return total


def _levels_touched(part: Part) -> int:
    size = part.stored.chunk_levels
    return len({place // size for place in part.level_places}) * size


def _chunk_days(fields: Sequence[Field]) -> int:
    return max(
        -(-part.stored.chunk_steps * field.timeline.steps[0] // DAY)
        for field in fields
        for part in field.parts
    )


def _count_shared(field: Field, days: np.ndarray, shared: np.ndarray) -> None:
    line = field.timeline
    entries = line.entries(days)
    owners = line.parts[entries].astype(np.int64)
    sizes = np.array([part.stored.chunk_steps for part in field.parts])
    chunks = owners << 32 | line.places[entries] // sizes[owners]
    day = np.searchsorted(days, line.seconds[entries] // DAY)
    first = day[np.unique(chunks, return_index=True)[1]]
    last = day[::-1][np.unique(chunks[::-1], return_index=True)[1]]
    size = len(shared)
    shared += np.cumsum(np.bincount(first + 1, minlength=size) - np.bincount(last + 1, minlength=size))
