"""The sample of validation to which EMOS and the blend are fitted, and its folds.

The sample's size grows with neither the period nor the grid. Each stretch of it is forecast from a fit to the
other stretches, which tells how a method does on cases that it has not seen.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from distheat.core.storage import Arrays
from distheat.postprocess.regression import FOLDS, FULL, RegressionCases, fold_edges
from distheat.postprocess.study import Study
from distheat.postprocess.summary import joined_starts

SAMPLE_CASES = 20_000  # at each lead
_SAMPLE_STARTS = 365  # at least, where the period has as many
_LEAST_DENSITY = 0.25  # a sample of data with many gaps takes up to four times the room

_STEP = 0.04
_SCORES = np.arange(-150, 151) * _STEP  # for a shift, forecasts are counted in bins around these
_SHIFTS = np.arange(-50, 51) * _STEP
_CHANCES = ndtr(_SCORES[:, None] + _SHIFTS)


@dataclass(frozen=True, eq=False)
class Design:
    """Which validation cases are sampled, and how time is cut into folds. No value plays a part in it."""

    starts: np.ndarray
    sites: np.ndarray
    weights: np.ndarray  # of those sites
    folds: np.ndarray  # the first start of each fold but the first
    blocks: np.ndarray  # the same for the blocks of time, whose weather is taken to be independent
    unsampled: float  # the share of the sites with cases that are left out

    @classmethod
    def of(
        cls, study: Study, by_start: np.ndarray, by_site: np.ndarray, weights: np.ndarray, blocks: np.ndarray
    ) -> "Design":
        """The design for a validation period.

        Args:
            study: The study.
            by_start: The number of cases, over all leads, that each validation start has.
            by_site: The same for each site.
            weights: Each site's weight, with a mean of 1.
            blocks: The first start of each block of time.
        """
        starts, sites = study.validation_starts[by_start > 0], np.flatnonzero(by_site)
        density = by_start.sum() / max(len(starts) * len(sites) * len(study.leads), 1)
        room = SAMPLE_CASES / np.clip(density, _LEAST_DENSITY, 1)
        sites, random = sites[weights[sites] > 0], np.random.default_rng(0)
        starts = random.permutation(starts)[: max(_SAMPLE_STARTS, int(room / max(len(sites), 1)))]
        some = np.sort(random.permutation(sites)[: -int(-room // max(len(starts), 1))])
        folds, unsampled = fold_edges(study.validation_starts, by_start), 1 - len(some) / max(len(sites), 1)
        return cls(np.sort(starts), some, weights[some], folds, blocks[1:], unsampled)

    def sampled(self, starts: np.ndarray, **arrays: np.ndarray) -> Arrays:
        """A batch's part of the sample, from arrays (..., starts, leads, sites).

        Its names are its own, so adding up the sums of all batches gathers the whole sample.
        """
        rows = np.flatnonzero(np.isin(starts, self.starts))
        picked = {name: values.take(rows, -3).take(self.sites, -1) for name, values in arrays.items()}
        picked["starts"] = starts[rows]
        is_needed = len(rows) or not len(self.starts)  # an empty sample still has its names and shapes
        return {f"{starts[0]}/{name}": values for name, values in picked.items() if is_needed}

    def cases(self, sample: Arrays, lead: int) -> RegressionCases:
        """The cases of one lead that have a truth, in order of time.

        `sample` holds `starts` and `truth`, and perhaps the predictors of the `mean` and of the `spread`.
        """
        truth = sample["truth"][:, lead]
        places = np.flatnonzero(np.isfinite(truth))
        row, site = np.divmod(places, max(truth.shape[1], 1))
        mean, spread = (sample.get(side, sample["truth"][None])[:, :, lead] for side in ("mean", "spread"))
        mean, spread = (side.reshape(len(side), -1).take(places, axis=1) for side in (mean, spread))
        start = sample["starts"][row]
        return RegressionCases(
            mean, spread, truth.take(places), start, site, np.searchsorted(self.folds, start, side="right")
        )


def gathered(sums: Arrays) -> Arrays:
    """The whole sample, from the sum of its `sampled` parts. Sites are numbered as in the design."""
    parts: dict[float, Arrays] = defaultdict(dict)
    for key, values in sums.items():
        first, _, name = key.partition("/")
        parts[float(first)][name] = values
    return joined_starts([parts[first] for first in sorted(parts)])


@dataclass(frozen=True, eq=False)
class Folds:
    """The sample's cases at one lead, in order of time, with where each lies."""

    events: np.ndarray  # (quantiles, cases)
    weight: np.ndarray
    fold: np.ndarray
    block: np.ndarray
    site: np.ndarray
    unsampled: float  # the share of the study's sites that are not among these

    @classmethod
    def of(cls, study: Study, design: Design, cases: RegressionCases) -> "Folds | None":
        """The folds of some cases, or None if those are too few to cross-validate."""
        if not cases.supports(FULL) or len(np.unique(cases.fold)) < 2:
            return None
        events, block = (
            cases.truth >= study.thresholds[:, None],
            design.blocks.searchsorted(cases.start, "right"),
        )
        return cls(events, design.weights[cases.site], cases.fold, block, cases.site, design.unsampled)


def fit_shifts(scores: np.ndarray, events: np.ndarray, weight: np.ndarray, folds: Folds) -> np.ndarray:
    """The shift that calibrates a normal's probabilities: without each fold in turn, and last with all.

    `scores` (cases,) are Φ⁻¹ of the probabilities, which are shifted until as many events are forecast as
    happened. Few events would make that mostly noise, so the shift is shrunk by James and Stein's rule: it is
    zero unless the forecast count is off by more than one standard error.
    """
    kept = np.vstack([1 - np.eye(FOLDS), np.ones(FOLDS)])

    def sums(group: np.ndarray, values: np.ndarray, size: int = 0) -> np.ndarray:
        size = size or group.max() + 1
        return kept @ np.bincount(folds.fold * size + group, values, FOLDS * size).reshape(FOLDS, size)

    def variance(group: np.ndarray) -> np.ndarray:
        """The variance of the whole excess, from how it varies between the groups."""
        own, cases = sums(group, excess), sums(group, weight)
        scatter = own - own.sum(axis=1, keepdims=True) * cases / np.maximum(cases.sum(1, keepdims=True), 1e-9)
        count = np.count_nonzero(cases, axis=1)
        return (scatter**2).sum(axis=1) * count / np.maximum(count - 1, 1)

    bins = np.rint((np.clip(scores, _SCORES[0], _SCORES[-1]) - _SCORES[0]) / _STEP).astype(int)
    chances = ndtr(_SCORES)
    excess, forecasts = weight * (events - chances[bins]), sums(bins, weight, len(_SCORES))
    noise = np.maximum(variance(folds.block), forecasts @ (chances * (1 - chances)))
    noise += folds.unsampled * variance(folds.site)
    miss, cases = sums(folds.block, excess).sum(axis=1), forecasts.sum(axis=1)
    wanted = np.clip(forecasts @ chances + miss, 0.5, np.maximum(cases - 0.5, 0.5))  # never certainty
    whole = [np.interp(count, row, _SHIFTS) for count, row in zip(wanted, forecasts @ _CHANCES, strict=True)]
    return whole * np.maximum(1 - np.maximum(noise, 1) / np.maximum(miss**2, 1e-9), 0)
