"""Empirical local quantiles of the anomaly, from streamed histograms."""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtri

_LOWER = np.array([0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4])
PROBABILITIES = np.concatenate([_LOWER, [0.5], 1 - _LOWER[::-1]])
QUANTILE_LEVELS = ndtri(PROBABILITIES)
MONTHS = 12
_CLASSES = 128
_REACH = np.arcsinh(12.0)  # classes are even in arcsinh(anomaly): 0.05 wide at 0, 0.12 at 2.3, out to 12
_LEAST_STEP = 1e-3
_SITES_AT_ONCE = 1024


def fit_local_quantiles(
    anomalies: Iterable[tuple[np.ndarray, np.ndarray]], sites: int, window: float
) -> np.ndarray:
    """Quantiles of (months, sites, levels) from pairs of time of year and anomalies (days, sites)."""
    histograms = np.zeros((sites, MONTHS, _CLASSES), np.uint32)
    for phase, values in anomalies:
        present = np.isfinite(values)
        position = (np.arcsinh(np.where(present, values, 0)) / _REACH + 1) * (_CLASSES / 2)
        classes = np.clip(position, 0, _CLASSES - 1).astype(np.int64)
        month = np.rint(phase * MONTHS).astype(np.int64) % MONTHS
        cells = (np.arange(sites) * MONTHS + month[:, None]) * _CLASSES + classes
        np.add.at(histograms.reshape(-1), cells[present], np.uint32(1))
    weights = _month_weights(window)
    parts = np.split(histograms, range(_SITES_AT_ONCE, sites, _SITES_AT_ONCE))
    return np.concatenate([_quantiles(weights @ part) for part in parts]).transpose(1, 0, 2).copy()


def _month_weights(window: float) -> np.ndarray:
    """Tricube weights over twice the window: a tail needs more days than a mean does."""
    apart = np.abs((np.arange(MONTHS)[:, None] - np.arange(MONTHS) + MONTHS // 2) % MONTHS - MONTHS // 2)
    return np.clip(1 - (apart * 365 / MONTHS / window) ** 3, 0, None) ** 3


def _quantiles(histograms: np.ndarray) -> np.ndarray:
    """Strictly ascending quantiles of each histogram; the normal ones where it is empty."""
    cumulative = np.cumsum(histograms, axis=-1)
    total = cumulative[..., -1:]
    wanted = total * PROBABILITIES
    classes = np.stack([(cumulative < wanted[..., [k]]).sum(axis=-1) for k in range(len(PROBABILITIES))], -1)
    inside = np.take_along_axis(histograms, classes, axis=-1)
    beyond = np.take_along_axis(cumulative, classes, axis=-1) - wanted
    position = classes + 1 - beyond / np.where(inside > 0, inside, 1)
    local_quantiles = np.where(total > 0, np.sinh((position / (_CLASSES / 2) - 1) * _REACH), QUANTILE_LEVELS)
    steps = _LEAST_STEP * np.arange(len(PROBABILITIES))
    return (np.maximum.accumulate(local_quantiles - steps, axis=-1) + steps).astype(np.float32)
