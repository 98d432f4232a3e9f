"""Calibrates a normal's probabilities, for weather whose tails are not a normal's.

At each lead and quantile, Φ⁻¹ of the probability is shifted until as many events are forecast as happened.
Few events would make that mostly noise, so the shift is shrunk by James and Stein's rule: it is zero unless
the forecast count is off by more than one standard error.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from distheat.postprocess.regression import FOLDS

_STEP = 0.04
_SCORES = np.arange(-150, 151) * _STEP  # forecasts are counted in bins around these
_SHIFTS = np.arange(-50, 51) * _STEP
_CHANCES = ndtr(_SCORES[:, None] + _SHIFTS)


class Groups(NamedTuple):
    """Where each case lies. Its weather is taken to be independent of that of other blocks."""

    fold: np.ndarray
    block: np.ndarray
    site: np.ndarray
    unsampled: float  # the share of the study's sites that are not among these


def fit_shifts(scores: np.ndarray, events: np.ndarray, weight: np.ndarray, groups: Groups) -> np.ndarray:
    """From Φ⁻¹ of the probabilities (cases,): the shift without each fold in turn, and last with all."""
    kept = np.vstack([1 - np.eye(FOLDS), np.ones(FOLDS)])

    def sums(group: np.ndarray, values: np.ndarray, size: int = 0) -> np.ndarray:
        size = size or group.max() + 1
        return kept @ np.bincount(groups.fold * size + group, values, FOLDS * size).reshape(FOLDS, size)

    def variance(group: np.ndarray) -> np.ndarray:
        """Of the whole excess, from how it varies between the groups."""
        own, cases = sums(group, excess), sums(group, weight)
        scatter = own - own.sum(axis=1, keepdims=True) * cases / np.maximum(cases.sum(1, keepdims=True), 1e-9)
        count = np.count_nonzero(cases, axis=1)
        return (scatter**2).sum(axis=1) * count / np.maximum(count - 1, 1)

    bins = np.rint((np.clip(scores, _SCORES[0], _SCORES[-1]) - _SCORES[0]) / _STEP).astype(int)
    chances = ndtr(_SCORES)
    excess, forecasts = weight * (events - chances[bins]), sums(bins, weight, len(_SCORES))
    noise = np.maximum(variance(groups.block), forecasts @ (chances * (1 - chances)))
    noise += groups.unsampled * variance(groups.site)
    miss, cases = sums(groups.block, excess).sum(axis=1), forecasts.sum(axis=1)
    wanted = np.clip(forecasts @ chances + miss, 0.5, np.maximum(cases - 0.5, 0.5))  # never certainty
    whole = [np.interp(count, row, _SHIFTS) for count, row in zip(wanted, forecasts @ _CHANCES, strict=True)]
    return whole * np.maximum(1 - np.maximum(noise, 1) / np.maximum(miss**2, 1e-9), 0)
