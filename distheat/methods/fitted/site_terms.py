"""Each site's own bias and spread, shrunk toward the fit that all sites share.

A site is fitted as if it had some more cases that agree exactly with the pooled fit. Cross-validation over
stretches of time chooses how many, so it allows for errors that last for days. Where sites do not differ
beyond chance it chooses very many, and a site with no cases always gets the pooled fit.
"""

from typing import NamedTuple

import numpy as np

FOLDS = 5  # stretches of the validation period, each of which is left out in turn
USUAL_SHRINKAGE = 30.0  # added cases, where there are too few stretches to choose
_SHRINKAGES = (
    1e9,
    10_000.0,
    3000.0,
    1000.0,
    300.0,
    100.0,
    USUAL_SHRINKAGE,
    10.0,
    3.0,
)  # a tie takes the first


class SiteTerms(NamedTuple):
    bias: np.ndarray  # (sites,), added to the mean
    log_factor: np.ndarray  # (sites,), added to the logarithm of the deviation
    shrinkage: np.ndarray  # the added cases for each of the two


def site_sums(group: np.ndarray, groups: int, residual: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """For each group of cases, such as a site in a fold: n, Σw, Σwr and Σwr², with w = 1 / deviation²."""
    weight = deviation**-2.0
    terms = (None, weight, weight * residual, weight * residual**2)
    return np.array([np.bincount(group, term, groups) for term in terms], float)


def site_terms(sums: np.ndarray) -> SiteTerms:
    """From the `site_sums` (4, folds, sites) of the pooled fit's residuals."""
    sums = sums[:, sums[0].any(axis=1)]
    if not sums.size:
        return SiteTerms(np.zeros(sums.shape[-1]), np.zeros(sums.shape[-1]), np.full(2, _SHRINKAGES[0]))
    whole = sums.sum(axis=1)
    others, usual_weight = whole[:, None] - sums, whole[1].sum() / whole[0].sum()
    options = _SHRINKAGES if sums.shape[1] > 1 else (USUAL_SHRINKAGE,)

    def bias(part: np.ndarray, added: float) -> np.ndarray:
        return part[2] / (part[1] + added * usual_weight)

    for_bias = min(options, key=lambda added: _squares(sums, bias(others, added)).sum())
    held_out = _squares(sums, bias(others, for_bias))
    inside = _squares(others, bias(others, for_bias))

    def log_score(added: float) -> float:
        variance = (inside + added) / (others[0] + added)
        return float((sums[0] * np.log(variance) + held_out / variance).sum())

    for_spread = min(options, key=log_score)
    variance = (_squares(whole, bias(whole, for_bias)) + for_spread) / (whole[0] + for_spread)
    return SiteTerms(bias(whole, for_bias), np.log(variance) / 2, np.array([for_bias, for_spread]))


def _squares(sums: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Σw(r − bias)²."""
    return np.maximum(sums[3] - 2 * bias * sums[2] + bias**2 * sums[1], 0)


def fold_edges(starts: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """The starts that cut a period into `FOLDS` stretches with about as many cases each."""
    firsts = np.searchsorted(np.cumsum(cases) - cases, np.arange(1, FOLDS) * cases.sum() / FOLDS)
    return starts.take(firsts, mode="clip")
