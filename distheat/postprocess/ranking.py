"""Histogram bins for a method whose scores may have any scale.

The fixed bins of `bins.py` suit anomalies. A user's score may be tiny, huge, offset by a million, crowded
near 0 or 1, or a few whole numbers. Its bins are therefore cut at the quantiles of a sample of its scores,
for each lead and quantile. A score that equals a cut has a column to itself, so ties stay ties.

The order of scores is kept, and AUC depends on nothing else. So each period can have its own cuts, which
follow any drift between them, and the test period's cuts decide nothing.
"""

from dataclasses import dataclass

import numpy as np

from distheat.postprocess.bins import BINS, OFFSET_BITS, Bins

_MOST_CUTS = BINS // 2 - 1  # each takes two columns: its own, and that of the scores up to the next
_FROM_SAMPLE = 800
_COLUMN_BITS = BINS.bit_length() - 1
# Beyond the sample, cuts go on in growing steps, by growing factors, and closer and closer to 1.
_STEPS = (2 ** (np.arange(1, 61) / 6) - 1) / 4
_FACTORS = 2 ** np.geomspace(0.25, 1000, 24)
_ALWAYS = np.concatenate([[-np.inf, 0, 1, np.inf], 1 - 2.0 ** -np.arange(2, 53, 2)])


@dataclass(frozen=True, eq=False)
class Ranking:
    """One method's bins in one period. All shards of the period use the same."""

    cuts: np.ndarray  # (leads, quantiles, cuts), ascending, padded with infinity

    @classmethod
    def of(cls, samples: list[np.ndarray]) -> "Ranking":
        """From a sample of scores (quantiles, cases) for each lead."""
        return cls(np.array([[_cuts(scores) for scores in sample] for sample in samples]))

    def codes(self, scores: np.ndarray, bins: Bins) -> np.ndarray:
        """What `bins.codes` gives for anomalies, for scores (quantiles or 1, starts, leads, sites)."""
        bits = 32 - _COLUMN_BITS if bins.exact else OFFSET_BITS
        codes = np.empty(scores.shape, np.uint32)
        for quantile, lead in np.ndindex(len(scores), len(self.cuts)):
            column, position = _place(scores[quantile, :, lead], self.cuts[lead, quantile])
            codes[quantile, :, lead] = column << bits | (position * (2**bits - 1e-6)).astype(np.int64)
        return codes

    def ranks(self, scores: np.ndarray, lead: int, quantile: int) -> np.ndarray:
        """How many cuts lie below each score, with a fraction for the way to the next."""
        column, position = _place(np.asarray(scores, float), self.cuts[lead, quantile])
        return column // 2 + position

    def scores(self, columns: np.ndarray, lead: int, quantile: int, bins: Bins) -> np.ndarray:
        """A score that stands for each column of a histogram."""
        below, position = np.divmod(ranks_of_columns(columns, bins), 1)
        low, high = (self.cuts[lead, quantile].take(below.astype(int) + up, mode="clip") for up in (0, 1))
        with np.errstate(invalid="ignore"):
            between = low * (1 - position) + high * position
        return np.select([(position == 0) | np.isinf(high), np.isinf(low)], [low, high], between)


def ranks_of_columns(columns: np.ndarray, bins: Bins) -> np.ndarray:
    """What `Ranking.ranks` gives for the score in the middle of each column of a histogram."""
    bits = 32 - _COLUMN_BITS if bins.exact else 0
    column, position = columns >> bits, ((columns & (2**bits - 1)) + 0.5) / 2**bits
    return column // 2 + column % 2 * position


def _cuts(sample: np.ndarray) -> np.ndarray:
    finite, cuts = np.sort(sample[np.isfinite(sample)]), _ALWAYS
    if len(finite):
        even = np.unique(_spaced(finite, _FROM_SAMPLE))
        # A value that is very common takes many of those places. The rarer values get them instead.
        inside = np.union1d(even, _spaced(np.setdiff1d(finite, even), _FROM_SAMPLE - len(even)))
        cuts = np.concatenate([cuts, inside, _beyond(inside), -_beyond(-inside[::-1])])
    cuts = np.unique(cuts)
    return np.pad(cuts, (0, _MOST_CUTS - len(cuts)), constant_values=np.inf)


def _spaced(values: np.ndarray, most: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]


def _beyond(cuts: np.ndarray) -> np.ndarray:
    """Cuts above the highest of these, for scores more extreme than any in the sample."""
    top = cuts[-1]
    with np.errstate(over="ignore"):
        scaled = top * _FACTORS if top > 0 else top / _FACTORS
        return np.concatenate([top + (top - cuts[-9:][0]) * _STEPS, scaled])


def _place(scores: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each score's column, and how far it lies from one cut to the next, from 0 to 1.

    That is the mean of a linear and a logarithmic measure, since the scale is unknown. A float's bits grow
    with its logarithm, and zero is always a cut, so the sign plays no part.
    """
    below = np.searchsorted(cuts, scores, "right") - 1
    low, high = cuts[below], cuts.take(below + 1, mode="clip")
    between = scores > low
    own, first, last = (np.abs(values).view(np.int64) for values in (scores, low, high))
    with np.errstate(invalid="ignore", divide="ignore"):
        linear = np.fmax((scores - low) / (high - low), 0)
        position = (linear + (own - first) / (last - first)) / 2
    return 2 * below + between, np.where(between, position, 0)
