"""Sparse histograms with 64-bit counts. Sums of integers are exact, so they do not depend on sharding."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from distheat.core.storage import Arrays
from distheat.postprocess.bins import OFFSET_BITS, Bins

_PARTS = ("lengths", "columns", "weights", "offsets")
_DENSE_CELLS = 2**23
_AT_ONCE = 2**15  # codes: they stay in a core's cache
_PENDING = 2**20
_PACKED_ENTRIES = 2 ** (31 - OFFSET_BITS)  # more could overflow a cell that carries both sums


@dataclass(frozen=True, eq=False)
class Counts:
    """A sparse table of histograms: the cells that are not empty. A key is row · 2³² + column."""

    keys: np.ndarray  # ascending and distinct, except on the way to `merged`
    weights: np.ndarray
    offsets: np.ndarray  # the sum of weight × where in its bin each score lies

    @classmethod
    def merged(cls, parts: Sequence["Counts"]) -> "Counts":
        """The sum of some tables, with its keys ascending and distinct."""
        if not parts:
            return cls(*np.zeros((3, 0), np.int64))
        keys = np.concatenate([part.keys for part in parts])
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        lasts = np.flatnonzero(np.diff(keys, append=-1))

        def add_up(values: list[np.ndarray]) -> np.ndarray:
            return np.diff(np.concatenate(values)[order].cumsum()[lasts], prepend=0)

        return cls(keys[lasts], add_up([p.weights for p in parts]), add_up([p.offsets for p in parts]))

    @property
    def rows(self) -> np.ndarray:
        """The row of each cell, which stands for one histogram."""
        return self.keys >> 32

    @property
    def columns(self) -> np.ndarray:
        """The column of each cell, which is its bin of scores."""
        return self.keys & (2**32 - 1)

    @property
    def positions(self) -> np.ndarray:
        """The `offsets` in widths of a bin."""
        return self.offsets / 2**OFFSET_BITS

    def take(self, first: int, rows: int) -> "Counts":
        """The table of `rows` consecutive rows from `first` on, renumbered from zero."""
        part = slice(*np.searchsorted(self.keys, [first << 32, (first + rows) << 32]))
        return Counts(self.keys[part] - (first << 32), self.weights[part], self.offsets[part])

    def dense(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """The columns in use, and the weights (rows, those columns)."""
        columns, place = np.unique(self.columns, return_inverse=True)
        table = np.zeros((rows, len(columns)), np.int64)
        table[self.rows, place] = self.weights
        return columns, table

    def to_arrays(self, name: str) -> Arrays:
        """The stored form: compressed sparse rows in the smallest integer types, under `name/`."""
        parts = (np.bincount(self.rows), self.columns, self.weights, self.offsets)
        return {
            f"{name}/{part}": values.astype(np.min_scalar_type(values.max(initial=0)))
            for part, values in zip(_PARTS, parts, strict=True)
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays, name: str) -> "Counts":
        """The table that `to_arrays` stored under `name`."""
        lengths, columns, weights, offsets = (arrays[f"{name}/{part}"].astype(np.int64) for part in _PARTS)
        return cls(np.repeat(np.arange(len(lengths)) << 32, lengths) | columns, weights, offsets)


class Counter:
    """An accumulator of cases into histograms. It uses a dense array if that is small, and else sorts."""

    def __init__(self, rows: int, bins: Bins, halvings: int = 0) -> None:
        """`halvings` is how often neighbouring bins are joined, to save room. Exact bins never are."""
        self._bits, self._halvings = (0, 0) if bins.exact else (OFFSET_BITS, halvings)
        width = -(-bins.width >> self._halvings)
        self._cells = rows * width
        self._width = width if self._cells <= _DENSE_CELLS else 2**32
        self._dense: list[np.ndarray] = []
        self._parts: list[Counts] = []
        self._pending = 0

    def add(self, rows: np.ndarray, codes: np.ndarray, weights: np.ndarray | None) -> None:
        """Counts codes of `Bins` ([n,] cases) in their rows. Give weights in every call or in none."""
        self.add_each(rows, {0: codes}, weights)

    def add_each(self, rows: np.ndarray, codes: Mapping[int, np.ndarray], weights: np.ndarray | None) -> None:
        """The same for several scores of the same cases, each under the row from which its `rows` count."""
        step = max(1, _AT_ONCE // max(len(np.atleast_2d(own)) for own in (rows, *codes.values())))
        for some in (slice(first, first + step) for first in range(0, rows.shape[-1], step)):
            firsts = rows[..., some] * np.int64(self._width)
            for first_row, own in codes.items():
                own = own[..., some] >> self._halvings if self._halvings else own[..., some]
                keys, offsets = firsts + (own >> self._bits), (own & (2**self._bits - 1)).astype(np.int64)
                self._add(first_row * self._width, keys, offsets, None if weights is None else weights[some])

    def _add(self, first: int, keys: np.ndarray, offsets: np.ndarray, weights: np.ndarray | None) -> None:
        if self._cells > _DENSE_CELLS:
            amounts = np.ones(1, np.int64) if weights is None else weights
            self._keep(
                Counts(*(a.ravel() for a in np.broadcast_arrays(keys + first, amounts, amounts * offsets)))
            )
            return
        if self._pending + keys.size > _PACKED_ENTRIES:
            self._parts = [self.counts()]
            self._dense, self._pending = [], 0
        # Scattering is most of the work. Without weights, one integer carries both sums.
        values = [offsets << 32 | 1] if weights is None else [weights, weights * offsets]
        self._dense = self._dense or [np.zeros(self._cells, np.int64) for _ in values]
        for table, value in zip(self._dense, values, strict=True):
            np.add.at(table[first:], keys.ravel(), np.broadcast_to(value, keys.shape).ravel())
        self._pending += keys.size

    def counts(self) -> Counts:
        """The table of all cases added so far."""
        if not self._dense:
            return Counts.merged(self._parts)
        cells = np.flatnonzero(self._dense[0] != 0)
        sums = [table[cells] for table in self._dense]
        if len(sums) == 1:
            sums = [sums[0] & (2**32 - 1), sums[0] >> 32]
        held = Counts(cells + cells // self._width * (2**32 - self._width), *sums)
        return Counts.merged([*self._parts, held]) if self._parts else held

    def _keep(self, entries: Counts) -> None:
        self._parts.append(entries)
        self._pending += len(entries.keys)
        if self._pending > max(_PENDING, len(self._parts[0].keys)):
            self._parts, self._pending = [self.counts()], 0
