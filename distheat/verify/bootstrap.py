"""Intervals from a paired bootstrap over blocks of time.

A block holds every site and every method for a run of start dates, so resampling blocks keeps correlation
in space, in time and between methods. What is resampled is each block's influence on the AUC.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from distheat.settings.verify import EvaluateSettings
from distheat.verify.counting.roc import Placements, ratio, relative_improvement

LEVEL = 0.95
MOST_BLOCKS = 40  # longer periods get longer blocks, so that the statistics do not grow with the years
FEWEST_BLOCKS = 8
FEWEST_WITH_EVENTS = 5
WEATHER_MEMORY = 10  # days
_CORRELATED = 0.1
_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Blocks:
    """Equal spans of time that cover a period. Spans without a start, such as winters, are not counted."""

    edges: np.ndarray  # the first start of each
    days: float

    @classmethod
    def covering(cls, starts: np.ndarray, least_days: float) -> "Blocks":
        """As many as fit, up to `MOST_BLOCKS`."""
        starts = np.unique(starts)
        if len(starts) < 2:
            return cls(starts if len(starts) else np.zeros(1), 1)
        span = float(starts[-1] - starts[0] + 1)
        for spans in range(max(int(span // least_days), 1), 0, -1):
            firsts = np.flatnonzero(np.diff((starts - starts[0]) * spans // span, prepend=-1))
            if len(firsts) <= MOST_BLOCKS:
                break
        return cls(starts[firsts], span / spans)

    def divided(self, starts: np.ndarray, parts: int) -> "Blocks":
        """Each of these blocks, which cover `starts`, cut into equal spans of time."""
        starts = np.unique(starts)
        if parts < 2 or len(starts) < 2:
            return self
        span = float(starts[-1] - starts[0] + 1)
        numbers = (starts - starts[0]) * (round(span / self.days) * parts) // span
        return Blocks(starts[np.flatnonzero(np.diff(numbers, prepend=-1))], self.days / parts)

    def __len__(self) -> int:
        return len(self.edges)

    def of(self, starts: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(self.edges, starts, side="right") - 1, 0)


@dataclass(frozen=True, eq=False)
class Gain:
    ri: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Bootstrap:
    """One set of resamples, shared by all comparisons over a period."""

    def __init__(
        self, blocks: Blocks, pair: tuple[Placements, Placements], settings: EvaluateSettings, seed: int
    ) -> None:
        """Unless the user chose their length, blocks are joined while the gain within `pair` is
        correlated from one to the next."""
        count = len(blocks)
        self.correlation = _lag_correlation(*pair)
        while settings.block_days is None and self.correlation > _CORRELATED and count > FEWEST_BLOCKS:
            count = max(count // 2, FEWEST_BLOCKS)
            self.correlation = _lag_correlation(*(side.joined(count) for side in pair))
        self.count, self.days = count, blocks.days * len(blocks) / count
        random = np.random.default_rng([seed, count])
        self._draws = random.multinomial(count, np.full(count, 1 / count), settings.resamples).astype(float)

    @property
    def possible(self) -> bool:
        return self.count >= FEWEST_BLOCKS

    def note(self, period: str) -> str:
        if not self.possible:
            return (
                f"The {period} period is too short for an interval: that takes {FEWEST_BLOCKS} independent "
                f"blocks of time, and it holds {self.count} of {self.days:.0f} days."
            )
        if self.correlation > 2 / np.sqrt(self.count):
            return (
                f"In the {period} period, neighbouring blocks of {self.days:.0f} days are correlated "
                f"({self.correlation:.2f}), so intervals may be too narrow. Use a longer period."
            )
        return ""

    def gain(self, method: Placements, baseline: Placements) -> Gain:
        """RI with its symmetric, studentised interval."""
        ri = relative_improvement(method.auc, baseline.auc)
        method, baseline = method.joined(self.count), baseline.joined(self.count)
        influence = np.where(self._enough(method), _gain_influence(method, baseline), np.nan)
        reach = np.full(ri.shape, np.nan)
        known = np.isfinite(influence).all(axis=0)
        if known.any():
            groups = -(-known.sum() * len(self._draws) // _VALUES_AT_ONCE)
            parts = np.array_split(influence[:, known], min(groups, known.sum()), axis=1)
            reach[known] = np.concatenate([self._reach(part) for part in parts])
        return Gain(ri, ri - reach, ri + reach)

    def best(self, curve: Placements) -> np.ndarray | None:
        """Which of some curves has the largest AUC in each resample; None with too few blocks."""
        joined = curve.joined(self.count)
        if not self._enough(joined).all():
            return None
        # Few blocks understate their own spread, by as much as Student's t exceeds the normal.
        widening = stats.t.ppf((1 + LEVEL) / 2, self.count - 1) / stats.norm.ppf((1 + LEVEL) / 2)
        influence = joined.influence * widening * np.sqrt(1 - 1 / self.count)
        parts = np.array_split(self._draws, -(-len(self._draws) * influence.shape[1] // _VALUES_AT_ONCE))
        return np.concatenate([(curve.auc + (part - 1) @ influence).argmax(axis=1) for part in parts])

    def _enough(self, placements: Placements) -> np.ndarray:
        filled = placements.weights > 0
        each_class = (filled.sum(axis=0) >= FEWEST_WITH_EVENTS).all(axis=-1)
        return each_class & (filled.any(axis=-1).sum(axis=0) >= FEWEST_BLOCKS)

    def _reach(self, influence: np.ndarray) -> np.ndarray:
        """Half the width: the jackknife's standard error, times the bootstrap's quantile of |t|."""
        count = self.count
        centred = influence - influence.mean(axis=0)
        error = np.sqrt((centred**2).sum(axis=0) * (count - 1) / count)
        mean = self._draws @ centred / count
        variance = np.maximum(self._draws @ centred**2 / count - mean**2, 0)
        t = np.abs(mean) / np.maximum(np.sqrt(variance / (count - 1)), 1e-9 * error + 1e-300)
        return error * np.quantile(t, LEVEL, axis=0)


def _gain_influence(method: Placements, baseline: Placements) -> np.ndarray:
    return 100 * ratio(method.influence - ratio(method.auc, baseline.auc) * baseline.influence, baseline.auc)


def _lag_correlation(method: Placements, baseline: Placements) -> float:
    """Between neighbouring blocks, less its bias, and averaged over the curves."""
    influence = _gain_influence(method, baseline)
    centred = influence - influence.mean(axis=0)
    each = ratio((centred[1:] * centred[:-1]).sum(axis=0), (centred**2).sum(axis=0))
    known = each[np.isfinite(each)]
    return float(known.mean() + 1 / len(influence)) if known.size else 0.0
