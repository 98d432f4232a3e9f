"""The sums from which each forecast's threshold-weighted CRPS is found, for each lead and quantile."""

from collections.abc import Mapping

import numpy as np

from distheat.core.storage import Arrays
from distheat.verify.counting.plan import Plan
from distheat.verify.counting.roc import ratio


def of_single(forecast: np.ndarray, truth: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """For a forecast of one value it is the absolute error, once both are raised to the threshold."""
    floor = thresholds.reshape(-1, *[1] * truth.ndim)
    return np.abs(np.maximum(forecast, floor) - np.maximum(truth, floor))


def tail_sums(plan: Plan, scores: Mapping[str, np.ndarray], valid: np.ndarray) -> Arrays:
    """From each forecast's scores (quantiles, starts, leads, sites), by the name of its method."""
    weights = valid * (1.0 if plan.weights is None else plan.weights / plan.unit)
    sums = {}
    for name, own in scores.items():
        own = own if valid.all() else np.where(valid, own, 0)
        sums[f"tail/{name}"] = np.einsum("qslc,slc->lq", own, weights)
        sums[f"tail_cases/{name}"] = np.array([weights.sum(axis=(0, 2)), valid.sum(axis=(0, 2))])
    return sums


def mean_tail_score(sums: Arrays, name: str, cases: np.ndarray) -> np.ndarray | float:
    """(leads, quantiles). NaN unless it covers all `cases` (leads,): shards of an earlier release lack it."""
    if f"tail/{name}" not in sums or not np.array_equal(sums[f"tail_cases/{name}"][1], cases):
        return np.nan
    return ratio(sums[f"tail/{name}"], sums[f"tail_cases/{name}"][0][:, None])
