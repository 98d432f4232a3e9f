"""The area under the ROC curve from histograms, and each block's part in it.

An event's placement is the share of non-events that score below it, ties counting half. A non-event's is
the share of events that score above it. The AUC is the mean placement of either class.

Within a bin, the chance that one case outscores another is taken as a half plus the difference of their
positions. That is exact for true ties, and elsewhere removes the leading error of binning.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from distheat.verify.counts import Counts


def ratio(top: Any, bottom: Any) -> np.ndarray:
    """The quotient top / bottom, and NaN without a warning where the bottom is zero."""
    return np.asarray(top / np.where(bottom == 0, np.nan, bottom))


def relative_improvement(auc: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """The paper's RI (its equation 2): the gain in AUC, in per cent of the baseline's AUC."""
    return 100 * ratio(auc - baseline, baseline)


@dataclass(frozen=True, eq=False)
class Placements:
    """The sums by block of time from which AUCs follow. Arrays are (blocks, ..., 2), non-events first."""

    sums: np.ndarray  # of weight × placement
    weights: np.ndarray

    def __getitem__(self, index: Any) -> "Placements":
        """Indexes the axes after the blocks."""
        index = (slice(None), *np.index_exp[index])
        return Placements(self.sums[index], self.weights[index])

    @property
    def auc(self) -> np.ndarray:
        """The area under each curve, over all blocks. NaN where there are only events, or none."""
        weights = self.weights.sum(axis=0)
        area = np.clip(ratio(self.sums.sum(axis=0)[..., 1], weights[..., 1]), 0, 1)
        return np.where(weights[..., 0] > 0, area, np.nan)

    @property
    def influence(self) -> np.ndarray:
        """The fall in the AUC when each block is left out, to first order: (blocks, ...)."""
        excess = self.sums - self.auc[..., None] * self.weights
        return ratio(excess, self.weights.sum(axis=0) - self.weights).sum(axis=-1)

    @property
    def has_cases(self) -> np.ndarray:
        """A mask of the blocks in which any curve has a case."""
        return np.asarray(self.weights.reshape(len(self.weights), -1).any(axis=1))

    def joined(self, blocks: int) -> "Placements":
        """The same cases, with neighbouring blocks joined so that there are that many."""
        firsts = np.arange(blocks) * len(self.sums) // blocks
        return Placements(np.add.reduceat(self.sums, firsts), np.add.reduceat(self.weights, firsts))

    def in_blocks(self, chosen: np.ndarray | slice) -> "Placements":
        """The placements in those blocks that a mask or a slice picks."""
        return Placements(self.sums[chosen], self.weights[chosen])

    def within_strata(self) -> "Placements":
        """The placements of curves (blocks, strata, ..., 2) as one curve that ranks no case across strata.

        Its AUC is the mean of the strata's, each weighted by events × non-events / cases.
        """
        totals = self.weights.sum(axis=0)
        other_class = totals[..., ::-1] / np.maximum(totals.sum(axis=-1, keepdims=True), 1)
        return Placements(*((side * other_class).sum(axis=1) for side in (self.sums, self.weights)))

    def flattened(self) -> "Placements":
        """The placements with all curves along one axis: (blocks, curves, 2)."""
        return Placements(*(side.reshape(len(side), -1, 2) for side in (self.sums, self.weights)))


def _placement(below: Any, tied: Any, positions: Any, total: Any, event: Any) -> tuple[Any, Any]:
    """The placement of a case at the foot of a bin, and its change over the bin's width.

    The first four describe the other class: its weight below the bin, in it, its positions there, and in all.
    """
    total = np.maximum(total, 1)
    share, slope = (below + tied / 2 - positions) / total, tied / total
    return np.where(event, share, 1 - share), np.where(event, slope, -slope)


def auc_of(counts: Counts, shape: tuple[int, ...]) -> np.ndarray:
    """The AUCs of a table whose rows are (*shape, class)."""
    placed = ByClass(counts, shape, 1)
    placed.add(0, counts)
    return placed.placements().auc


def by_band(counts: Counts, curves: int, blocks: int, quantiles: int) -> Placements:
    """The placements (blocks, curves, quantiles, 2) of a histogram whose rows are (curve, block, band).

    A case's band is the number of thresholds that its truth reaches, so one histogram serves every quantile.
    """
    bands = quantiles + 1
    events = (np.arange(bands) > np.arange(quantiles)[:, None]).astype(float)
    sums, weights = np.zeros((2, blocks, curves, quantiles, 2))
    for curve in range(curves):
        part = counts.take(curve * blocks * bands, blocks * bands)
        columns, place = np.unique(part.columns, return_inverse=True)
        values, rows = (part.weights.astype(float), part.positions), part.rows
        pointers = np.searchsorted(rows, np.arange(blocks * bands + 1))
        tables = [sparse.csr_array((v, place, pointers), (blocks * bands, len(columns))) for v in values]
        cells = rows % bands * len(columns) + place
        totals = [np.bincount(cells, v, bands * len(columns)).reshape(bands, len(columns)) for v in values]
        for event, in_class in enumerate((1 - events, events)):
            tied, positions = ((1 - in_class) @ total for total in totals)
            foot, slope = _placement(tied.cumsum(1) - tied, tied, positions, tied.sum(1)[:, None], event)
            each = (tables[0] @ foot.T + tables[1] @ slope.T).reshape(blocks, bands, quantiles)
            sums[:, curve, :, event] = np.einsum("kbq,qb->kq", each, in_class)
            weights[:, curve, :, event] = (
                np.bincount(rows, values[0], blocks * bands).reshape(-1, bands) @ in_class.T
            )
    return Placements(sums, weights)


class ByClass:
    """An accumulator of each block's placements within a whole period, whose rows are (..., class)."""

    def __init__(
        self, total: Counts, shape: tuple[int, ...], blocks: int, loss: np.ndarray | None = None
    ) -> None:
        """`loss` gives a number for a case in each cell of the total, to be added up block by block too."""
        self._keys, self._shape = total.keys, (blocks, *shape, 2)
        self._sums, self._weights, self._losses = np.zeros((3, blocks, 2 * int(np.prod(shape))))
        self._loss = loss
        running = np.concatenate([[0], total.weights.cumsum()])
        row_starts = running[np.searchsorted(total.keys, np.arange(self._sums.shape[1] + 1) << 32)]
        opposite, other = total.keys ^ (1 << 32), total.rows ^ 1
        place = np.searchsorted(total.keys, opposite)
        shared = total.keys.take(place, mode="clip") == opposite
        tied, positions = (shared * v.take(place, mode="clip") for v in (total.weights, total.positions))
        below, whole = running[place] - row_starts[other], np.diff(row_starts)[other]
        self._foot, self._slope = _placement(below, tied, positions, whole, other % 2 == 0)

    def add(self, block: int, part: Counts) -> None:
        """Adds counts from one block. They must be among those that made up the total."""
        place, rows = np.searchsorted(self._keys, part.keys), part.rows
        placed = part.weights * self._foot[place] + part.positions * self._slope[place]
        self._sums[block] += np.bincount(rows, placed, self._sums.shape[1])
        self._weights[block] += np.bincount(rows, part.weights, self._sums.shape[1])
        if self._loss is not None:
            self._losses[block] += np.bincount(rows, part.weights * self._loss[place], self._sums.shape[1])

    def losses(self) -> np.ndarray:
        """The sum of weight × loss over both classes: (blocks, ...)."""
        return self._losses.reshape(self._shape).sum(axis=-1)

    def placements(self) -> Placements:
        """The placements of all counts added so far: (blocks, ..., 2)."""
        return Placements(self._sums.reshape(self._shape), self._weights.reshape(self._shape))
