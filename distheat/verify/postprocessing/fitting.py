"""Fits the fitted methods to validation's digests, in memory that does not grow with the period.

The pooled coefficients are fitted to a sample, and the blends are chosen on it by cross-validation. Each
site's own terms then come from sums over all of its cases.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from distheat.core.storage import Arrays
from distheat.methods.best import Trial, choose
from distheat.methods.fitted.regression import FULL, PLAIN, Regression, Sample, fit_regression
from distheat.methods.fitted.site_terms import FOLDS
from distheat.methods.seam.method import Method
from distheat.verify.calibration import Outcomes, calibration_line
from distheat.verify.counting.digesting import Digested
from distheat.verify.counting.plan import Plan
from distheat.verify.postprocessing.curves import on_curve, usual_rate
from distheat.verify.postprocessing.fitted import (
    Fits,
    Normal,
    candidates,
    normal_probabilities,
    on_one_thread,
    regressions,
    stacked_predictors,
    trust_in,
    with_fallback,
)
from distheat.verify.postprocessing.sampling import Design


@on_one_thread
def fit_to_sample(plan: Plan, design: Design, sample: Digested, cases: np.ndarray) -> Fits:
    """All but the sites' own terms. `cases` counts the whole of validation at each lead."""
    predictors = {one.name: stacked_predictors(one, sample.digest) for one in regressions(plan.study)}
    blends = [method for method in plan.study.methods if method.blends]
    fits = Fits({name: [] for name in predictors}, {}, cases)
    trials: dict[str, list[Trial | None]] = {blend.name: [] for blend in blends}
    for lead in range(len(plan.leads)):
        own = {name: _cases(design, sample, *both, lead) for name, both in predictors.items()}
        for method in regressions(plan.study):
            fits.regressions[method.name].append(_fit(method, own[method.name], design))
        for blend in blends:
            trials[blend.name].append(_trial(plan, design, sample, lead, blend, own, trust_in(cases[lead])))
    for blend in blends:
        default = np.eye(len(candidates(plan.study, blend)))[0]
        fits.choices[blend.name] = choose(trials[blend.name], len(plan.thresholds), default)
    return fits


@on_one_thread
def site_sums(plan: Plan, design: Design, fits: Fits, batches: Iterable[Digested]) -> Arrays:
    """One shard's part of what the sites' own terms need: (leads, sums, folds, sites) for each regression."""
    sites, totals = plan.study.layout.sites, {}
    for batch in batches:
        for method in regressions(plan.study):
            both = stacked_predictors(method, batch.digest)
            for lead, fit in enumerate(fits.regressions[method.name]):
                sums = fit.sums(_complete(_cases(design, batch, *both, lead)), sites)
                if method.name not in totals:
                    totals[method.name] = np.zeros((len(plan.leads), *sums.shape))
                totals[method.name][lead] += sums
    return totals


def with_site_terms(fits: Fits, shards: Iterable[Arrays]) -> Fits:
    totals: Arrays = {}
    for shard in shards:
        totals = {name: totals.get(name, 0) + shard[name] for name in fits.regressions}
    found = {
        name: [fit.with_sites(sums) for fit, sums in zip(own, totals[name], strict=True)]
        for name, own in fits.regressions.items()
    }
    return replace(fits, regressions=found)


def _cases(design: Design, batch: Digested, mean: np.ndarray, spread: np.ndarray, lead: int) -> Sample:
    """The cases of one lead that have an observation and a member, in order of time."""
    truth = batch.truth[:, lead]
    places = np.flatnonzero(np.isfinite(truth) & np.isfinite(batch.digest.mean[:, lead]))
    row, site = np.divmod(places, max(truth.shape[1], 1))
    mean, spread = (side[:, :, lead].reshape(len(side), -1).take(places, axis=1) for side in (mean, spread))
    return Sample(mean, spread, truth.take(places), batch.starts[row], site, design.fold(batch.starts)[row])


def _complete(cases: Sample) -> Sample:
    known = np.isfinite(cases.mean).all(axis=0)
    return cases if known.all() else cases.take(known)


def _fit(method: Method, cases: Sample, design: Design) -> Regression:
    """A method that has a fallback needs no simpler form of its own."""
    return fit_regression(_complete(cases), len(design.sites), (FULL,) if method.fallback else (FULL, PLAIN))


def _trial(
    plan: Plan,
    design: Design,
    sample: Digested,
    lead: int,
    blend: Method,
    by_regression: dict[str, Sample],
    trust: np.ndarray,
) -> Trial | None:
    """Every candidate forecasts each fold from a fit to the others. None if the cases are too few."""
    cases = next(iter(by_regression.values()))
    if not cases.supports(FULL) or len(np.unique(cases.fold)) < 2:
        return None
    weight = np.ones(len(design.sites)) if plan.weights is None else plan.weights[design.sites] / plan.unit
    weight, events = weight[cases.site], cases.truth >= plan.thresholds[:, None]
    normals: dict[str, Normal] = {}
    for method in regressions(plan.study):
        fallback = normals.get(method.fallback)
        normals[method.name] = _held_out_normal(method, by_regression[method.name], design, fallback)
    forecasts = []
    for method in candidates(plan.study, blend):
        if method.name in normals:
            forecasts.append(normal_probabilities(normals[method.name], trust, plan))
        else:
            columns = sample.digest.columns[method.name][:, :, lead][:, sample.valid[:, lead]]
            forecasts.append(_held_out_curves(plan, method, columns, events, weight, cases.fold))
    errors = np.stack(forecasts, axis=1) - events[:, None].astype(float)  # (quantiles, candidates, cases)
    firsts = np.unique(plan.blocks.of(cases.start), return_index=True)[1]
    parts = zip(np.split(errors, firsts[1:], axis=-1), np.split(weight, firsts[1:]), strict=True)
    products = np.array([(part * share) @ part.swapaxes(1, 2) for part, share in parts])
    classes = np.add.reduceat(np.array([~events, events], int), firsts, axis=-1).T
    return Trial(products, np.add.reduceat(weight, firsts), classes)


def _held_out_normal(method: Method, cases: Sample, design: Design, fallback: Normal | None) -> Normal:
    normal = np.empty((2, len(cases.truth)))
    for fold in np.unique(cases.fold):
        out = cases.fold == fold
        fit = _fit(method, cases.take(~out), design)
        own = fit.normal(cases.mean[:, out], cases.spread[:, out], cases.site[out])
        normal[:, out] = with_fallback(own, fit, fallback and (fallback[0][out], fallback[1][out]))
    return normal[0], normal[1]


def _held_out_curves(
    plan: Plan, method: Method, columns: np.ndarray, events: np.ndarray, weight: np.ndarray, fold: np.ndarray
) -> np.ndarray:
    """(quantiles, cases): a method's probabilities, by curves that were fitted to the other folds."""
    width, found = plan.fixed_bins.width, np.empty(events.shape)
    scores, tables = on_curve(method, plan.fixed_bins.scores(np.arange(width))), np.empty((FOLDS, width))
    for quantile, event in enumerate(events):
        column = columns[quantile % len(columns)]
        counts = np.bincount((fold * 2 + event) * width + column, weight, FOLDS * 2 * width)
        for out in range(FOLDS):
            others = np.delete(counts.reshape(FOLDS, 2, width), out, axis=0).sum(axis=0)
            used = others.any(axis=0)
            outcomes = Outcomes(scores[used], *others[:, used])
            if outcomes.two_classes:
                tables[out] = np.interp(scores, *calibration_line(outcomes))
            else:
                tables[out] = usual_rate(others[1].sum(), others.sum(), plan.study.quantiles[quantile])
        found[quantile] = tables[fold, column]
    return found
