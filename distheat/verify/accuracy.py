"""RMSE, CRPS, spread and ranks. They judge the plain anomaly, whatever the event is."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import ndtr

from distheat.cases.batch import Batch, Layout
from distheat.core.storage import Arrays
from distheat.methods.kernels import (
    Summary,
    by_case,
    fold,
    in_order,
    kernel,
    namespace,
    over_chunks,
    summarise,
)
from distheat.methods.kernels import variance as member_variance
from distheat.verify.encoding import table
from distheat.verify.ensemble_crps import crps
from distheat.verify.roc import ratio

MISSING = ("scored", "no_truth", "no_members", "some_members_missing", "baseline_missing")
_SUMS = ("weight", "square", "physical_square", "crps", "fair_crps", "variance")
_KELVIN = {
    "k",
    "kelvin",
    "c",
    "°c",
    "degc",
    "celsius",
    "degreec",
    "degreesc",
    "degreecelsius",
    "degreescelsius",
}


def across_pairs(
    members: Any, distances: np.ndarray, variance: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Half the mean distance, and the variance, of antithetic members (starts, leads, n, sites).

    Both are means over two independent members, so the two members of an antithetic pair, which lie unusually
    far apart, are not compared. `distances`, `variance` and `size` are those of all members: the sum of |xᵢ −
    xⱼ| over i < j, the variance with n − 1, and n. Both results are 0 where only one pair is present.
    """
    xp = namespace(members)
    gaps = xp.abs(members[:, :, 0::2] - members[:, :, 1::2])
    whole = ~xp.isnan(gaps)
    gaps = xp.where(whole, gaps, 0)
    pairs, within, squares = (np.asarray(term.sum(axis=2), float) for term in (whole, gaps, gaps**2))
    ordered_pairs = size * (size - 1) - 2 * pairs
    share = (ordered_pairs > 0) / np.maximum(ordered_pairs, 1)
    return share * (distances - within), share * np.maximum(size * (size - 1) * variance - squares, 0)


def _normal_crps(truth: np.ndarray) -> np.ndarray:
    """The CRPS of the standard normal distribution, which is the climatological forecast."""
    return truth * (2 * ndtr(truth) - 1) + np.sqrt(2 / np.pi) * np.exp(-(truth**2) / 2) - 1 / np.sqrt(np.pi)


@kernel
def _reduce(members: jax.Array, ordered: jax.Array, summary: Summary, truth: jax.Array) -> Any:
    """The mean and the variance, the members below and at the truth, and the terms of `crps`."""

    def add(totals: tuple[jax.Array, ...], member: jax.Array) -> tuple[jax.Array, ...]:
        below, ties, distance = totals
        away = jnp.where(jnp.isnan(member), 0, jnp.abs(member - truth))
        return below + (member < truth), ties + (member == truth), distance + away

    below, ties, distance = fold(add, (jnp.zeros_like(truth),) * 3, members)
    # The i-th of n sorted members, from 0, is the larger one in i pairs and the smaller one in n − 1 − i.
    centred = jnp.where(jnp.isnan(ordered), 0, ordered - summary.mean[:, None])
    count = len(members)
    by_rank, total = jnp.dot(
        np.array([np.arange(count), np.ones(count)], "f4"), centred.T, precision="highest"
    )
    pairs, size = 2 * by_rank - (summary.size - 1) * total, summary.size
    variance = member_variance(members, summary)
    return summary.mean, variance, below, ties, distance / jnp.maximum(size, 1), pairs, size


def _per_case(members: jax.Array, truth: jax.Array) -> Any:
    return _reduce(members, in_order(members), summarise(members), truth)


def accuracy_sums(batch: Batch, layout: Layout, references: tuple[str, ...]) -> Arrays:
    """The weighted sums by lead from which `errors.csv` and `ranks.csv` are made, and counts of gaps.

    `errors0` is over all cases, `errors1` over those that the first reference covers, and so on.
    """
    truth = np.asarray(batch.truth, np.float32)
    per_case = over_chunks(_per_case, by_case(batch.members), truth.ravel())
    mean, variance, below, ties, distance, pairs, size = (part.reshape(truth.shape) for part in per_case)
    observed = np.isfinite(truth)
    valid = observed & (size > 0)
    truth = np.where(valid, truth, 0)
    weights = valid * (1.0 if layout.weights is None else np.asarray(layout.weights, float))
    scale = (
        np.nan if batch.climatology is None else batch.climatology.deviation * np.float32(layout.unit_factor)
    )

    def terms(forecast: Any, scores: tuple[Any, Any] | None = None, spread: Any = np.nan) -> list[Any]:
        error = np.where(np.isfinite(forecast), forecast, 0) - truth
        return [1.0, error**2, (error * scale) ** 2, *(scores or (np.abs(error),) * 2), spread]

    fair, spread = crps(distance, pairs, size, True), variance
    if layout.mirrored:
        half_distance, spread = across_pairs(batch.members, pairs, variance, size)
        fair = distance - half_distance
        if layout.members == 2:  # one pair holds no two independent members
            fair = spread = np.full_like(fair, np.nan)
    methods = [terms(mean, (crps(distance, pairs, size, False), fair), spread)]
    methods += [terms(batch.deterministic[name]) for name in layout.baselines]
    methods += [terms(0.0, (_normal_crps(truth),) * 2, 1.0)]
    sums = {"errors0": _weighted(methods, weights)}
    for number, name in enumerate(references, 1):
        forecast = batch.deterministic[name]
        sums[f"errors{number}"] = _weighted([*methods, terms(forecast)], weights * np.isfinite(forecast))
    whole = size == layout.members
    gaps = np.any([~np.isfinite(batch.deterministic[name]) for name in layout.baselines], axis=0)
    kinds = (valid, ~observed & batch.inside, observed & ~valid, valid & ~whole, valid & gaps)
    if layout.mirrored:
        ranks = _antithetic_ranks(batch.members, truth, weights * whole)
    else:
        ranks = _ranks(below, ties, weights * whole, layout.members)
    return sums | {
        "ranks": ranks,
        "missing": np.array([np.count_nonzero(kind) for kind in kinds]),
        "spread_cases": np.array(np.count_nonzero(valid & (variance > 0))),
    }


def _weighted(methods: list[list[Any]], weights: np.ndarray) -> np.ndarray:
    """Each method's terms, weighted and summed over starts and sites: (methods, terms, leads)."""
    used, total = weights > 0, weights.sum(axis=(0, 2))

    def add_up(term: Any) -> np.ndarray:
        if np.isscalar(term):
            return term * total
        return np.einsum("slc,slc->l", np.where(used, term, 0), weights)

    return np.array([[add_up(term) for term in terms] for terms in methods])


def _ranks(below: np.ndarray, ties: np.ndarray, weights: np.ndarray, members: int) -> np.ndarray:
    """The weight of each rank of the truth among the members: (leads, members + 1).

    A truth that equals some members is shared among the ranks that it could take.
    """
    leads, width = below.shape[1], members + 2
    first = (below.astype(np.int64) + width * np.arange(leads)[:, None]).ravel()
    shares = (weights / (ties + 1)).ravel()
    steps = np.bincount(first, shares, leads * width)
    steps -= np.bincount(first + ties.astype(np.int64).ravel() + 1, shares, leads * width)
    return steps.reshape(leads, width).cumsum(axis=1)[:, :-1]


def _antithetic_ranks(members: Any, truth: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The truth's ranks among the first members of the pairs, averaged with those among the second.

    Each half is an ensemble of independent members, so a calibrated one gives a flat histogram. Ranks among
    all members would have a peak in the middle, between the two members of the closest pair.
    """
    observed, histograms = truth[:, :, None], []
    for half in (members[:, :, 0::2], members[:, :, 1::2]):
        below, ties = (np.asarray(side.sum(axis=2)) for side in (half < observed, half == observed))
        histograms.append(_ranks(below, ties, weights, half.shape[2]))
    return np.mean(histograms, axis=0)


def error_table(split: str, sums: np.ndarray, layout: Layout, reference: str | None = None) -> pd.DataFrame:
    """One split's rows of `errors.csv`."""
    methods = ["mean", *layout.baselines, "climatology", *([] if reference is None else [reference])]
    means = dict(zip(_SUMS, np.moveaxis(ratio(sums, sums[:, :1]), 1, 0), strict=True))
    physical = np.sqrt(means["physical_square"])
    in_kelvin = (layout.units or "").lower().replace("_", "").replace(" ", "") in _KELVIN
    return table(
        split=split,
        method=np.array(methods)[:, None],
        lead=layout.leads,
        rmse=np.sqrt(means["square"]),
        rmse_kelvin=physical if in_kelvin else np.nan,
        crps=means["crps"],
        spread=np.sqrt(means["variance"]),
        crps_fair=means["fair_crps"],
        rmse_physical=physical,
    )


def rank_table(ranks: np.ndarray, layout: Layout) -> pd.DataFrame:
    """The rank histograms, `ranks.csv`: the share of cases in which the truth had each rank."""
    shares = np.maximum(ratio(ranks, ranks.sum(axis=1, keepdims=True)), 0)
    return table(lead=np.array(layout.leads)[:, None], rank=np.arange(ranks.shape[1]), share=shares)
