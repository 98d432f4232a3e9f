"""RMSE, CRPS, spread and ranks. They judge the plain anomaly, whatever the event is."""

from typing import Any, NamedTuple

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
from distheat.postprocess.summary import SummaryBatch
from distheat.verify.bootstrap import Bootstrap, Gain
from distheat.verify.encoding import table
from distheat.verify.ensemble_crps import crps
from distheat.verify.plan import Plan
from distheat.verify.roc import ratio
from distheat.verify.statistics import Totals

MISSING = ("scored", "no_truth", "no_members", "some_members_missing", "baseline_missing")
_SUMS = ("weight", "square", "physical_square", "crps", "physical_crps", "fair_crps", "variance")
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


def normal_crps(error: np.ndarray, deviation: Any = 1.0) -> np.ndarray:
    """The CRPS of a normal distribution whose mean has this error (Gneiting and others 2005, equation 5)."""
    z = error / deviation
    return deviation * (z * (2 * ndtr(z) - 1) + (2 / np.pi) ** 0.5 * np.exp(-(z**2) / 2) - np.pi**-0.5)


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


class CaseErrors(NamedTuple):
    """How one forecast did in each case, in anomalies. All broadcast against (starts, leads, sites)."""

    error: Any  # of its mean
    crps: Any
    fair_crps: Any
    variance: Any = np.nan

    @classmethod
    def of_value(cls, forecast: np.ndarray, truth: np.ndarray) -> "CaseErrors":
        """The errors of a deterministic forecast. One that is missing counts as an anomaly of zero."""
        error = np.where(np.isfinite(forecast), forecast, 0) - truth
        return cls(error, np.abs(error), np.abs(error))

    @classmethod
    def of_normal(cls, mean: Any, deviation: Any, truth: np.ndarray) -> "CaseErrors":
        """The errors of a normal distribution."""
        score = normal_crps(mean - truth, deviation)
        return cls(mean - truth, score, score, deviation**2)


class MemberErrors(NamedTuple):
    """The errors of a batch's members and baselines, and what else the one pass over the members shows."""

    methods: dict[str, CaseErrors]  # "mean", each baseline, and "climatology"
    size: np.ndarray  # the number of members
    variance: np.ndarray
    below: np.ndarray  # the members below the truth
    ties: np.ndarray  # and those equal to it


def member_errors(batch: Batch, layout: Layout) -> MemberErrors:
    """The errors of each case of a batch. They mean nothing where the truth or every member is missing."""
    truth = np.asarray(batch.truth, np.float32)
    per_case = over_chunks(_per_case, by_case(batch.members), truth.ravel())
    mean, variance, below, ties, distance, pairs, size = (part.reshape(truth.shape) for part in per_case)
    truth = np.where(np.isfinite(truth), truth, 0)
    fair, spread = crps(distance, pairs, size, True), variance
    if layout.mirrored:
        half_distance, spread = across_pairs(batch.members, pairs, variance, size)
        fair = distance - half_distance
        if layout.members == 2:  # one pair holds no two independent members
            fair = spread = np.full_like(fair, np.nan)
    methods = {"mean": CaseErrors(mean - truth, crps(distance, pairs, size, False), fair, spread)}
    methods |= {name: CaseErrors.of_value(batch.deterministic[name], truth) for name in layout.baselines}
    return MemberErrors(
        methods | {"climatology": CaseErrors.of_normal(0, 1, truth)}, size, variance, below, ties
    )


def accuracy_sums(batch: Batch, plan: Plan) -> Arrays:
    """The weighted sums by lead from which `errors.csv` and `ranks.csv` are made, and counts of gaps."""
    layout, observed = plan.study.layout, np.isfinite(batch.truth)
    methods, size, variance, below, ties = member_errors(batch, layout)
    valid, whole, scale = observed & (size > 0), size == layout.members, batch.scale(layout)
    truth, weights = np.where(valid, batch.truth, 0), case_weights(valid, layout)
    sums = error_sums("0/members", list(methods.values()), scale, weights, batch.starts, plan)
    for number, name in enumerate(plan.references, 1):
        forecast = batch.deterministic[name]
        errors = [*methods.values(), CaseErrors.of_value(forecast, truth)]
        sums |= error_sums(
            f"{number}/members", errors, scale, weights * np.isfinite(forecast), batch.starts, plan
        )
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


def normal_sums(
    name: str, mean: np.ndarray, deviation: np.ndarray, batch: SummaryBatch, plan: Plan
) -> Arrays:
    """The sums for a method's rows of `errors.csv`, if it forecasts the anomaly as a normal distribution."""
    errors = [CaseErrors.of_normal(mean, deviation, batch.truth)]
    sums: Arrays = {}
    for number, valid in enumerate([batch.valid, *(batch.valid & batch.covered)]):
        weights = case_weights(valid, plan.study.layout)
        sums |= error_sums(f"{number}/{name}", errors, batch.scale, weights, batch.starts, plan)
    return sums


def case_weights(valid: np.ndarray, layout: Layout) -> np.ndarray:
    """The weight of each case, which is 0 unless it is `valid`."""
    return valid * (1.0 if layout.weights is None else np.asarray(layout.weights, float))


def error_sums(
    name: str,
    methods: list[CaseErrors],
    scale: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    plan: Plan,
) -> Arrays:
    """The weighted `_SUMS` (methods, terms, leads) of each span of time, as `errors/<name>/<span>`.

    A name begins with 0 for all cases, with 1 for those that the first reference covers, and so on.
    """
    used, total = weights > 0, weights.sum(axis=2)

    def add_up(term: Any) -> np.ndarray:
        if np.isscalar(term):
            return term * total
        return np.einsum("slc,slc->sl", term if used.all() else np.where(used, term, 0), weights)

    terms = (
        (1.0, error**2, (error * scale) ** 2, score, score * scale, fair, variance)
        for error, score, fair, variance in methods
    )
    sums = np.array([list(map(add_up, own)) for own in terms])
    return {f"errors/{name}/{span}": sums[:, :, some].sum(axis=2) for span, some in plan.spans(starts)}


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


def error_table(plan: Plan, totals: Totals, bootstrap: Bootstrap | None) -> pd.DataFrame:
    """A split's rows of `errors.csv`, on all cases and on those of each reference."""
    layout, spans = plan.study.layout, len(plan.short_blocks)
    stored = {name.rpartition("/")[0] for name in totals.sums}
    normals = [method.name for method in plan.study.methods if not method.is_calibrated]
    normals = [name for name in normals if f"errors/0/{name}" in stored]
    parts, weights = [], []
    for number, reference in enumerate([None, *plan.references]):
        sums = [totals.by_block(f"errors/{number}/{name}", spans) for name in ("members", *normals)]
        methods = ["mean", *layout.baselines, "climatology", *([reference] if reference else []), *normals]
        rows = error_rows(methods, np.concatenate(sums, axis=1), layout, bootstrap)
        rows.insert(0, "split", f"test:{reference}" if reference else plan.split)
        weights.append(sums[0][:, 0, 0].sum(axis=0))
        whole = np.array(layout.leads)[weights[-1] == weights[0]]  # there, a reference joins the whole period
        own = rows[(rows["method"] == reference) & rows["lead"].isin(whole)]
        parts += [rows.dropna(subset="rmse"), own.assign(split="test")] if reference else [rows]
    return pd.concat(parts)


def error_rows(
    methods: list[str], sums: np.ndarray, layout: Layout, bootstrap: Bootstrap | None
) -> pd.DataFrame:
    """The rows for sums (blocks, methods, terms, leads). Without a bootstrap, the intervals are empty."""
    terms = dict(zip(_SUMS, np.moveaxis(sums, 2, 0), strict=True))

    def mean(term: str, power: float = 1) -> Gain:
        def statistic(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
            return np.maximum(ratio(total, weight), 0) ** power

        if bootstrap is None:
            return Gain.without_interval(statistic(terms[term].sum(axis=0), terms["weight"].sum(axis=0)))
        return bootstrap.jackknife(
            statistic, [terms[term], terms["weight"]], terms["weight"][..., None]
        ).interval()

    scores = {
        "rmse": mean("square", 0.5),
        "crps": mean("crps"),
        "rmse_physical": mean("physical_square", 0.5),
        "crps_physical": mean("physical_crps"),
    }
    in_kelvin = (layout.units or "").lower().replace("_", "").replace(" ", "") in _KELVIN
    weight = terms["weight"].sum(axis=0)
    columns = {
        "rmse": scores["rmse"].ri,
        "rmse_kelvin": scores["rmse_physical"].ri if in_kelvin else np.nan,
        "crps": scores["crps"].ri,
        "spread": np.sqrt(ratio(terms["variance"].sum(axis=0), weight)),
        "crps_fair": ratio(terms["fair_crps"].sum(axis=0), weight),
        "rmse_physical": scores["rmse_physical"].ri,
        "crps_physical": scores["crps_physical"].ri,
    }
    for name, score in scores.items():
        columns |= {f"{name}_low": np.maximum(score.low, 0), f"{name}_high": score.high}
    return table(method=np.array(methods)[:, None], lead=layout.leads, **columns)


def rank_table(ranks: np.ndarray, layout: Layout) -> pd.DataFrame:
    """The rank histograms, `ranks.csv`: the share of cases in which the truth had each rank."""
    shares = np.maximum(ratio(ranks, ranks.sum(axis=1, keepdims=True)), 0)
    return table(lead=np.array(layout.leads)[:, None], rank=np.arange(ranks.shape[1]), share=shares)
