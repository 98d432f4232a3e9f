"""Fits the fitted methods to validation's digests, in memory that does not grow with the period.

The pooled coefficients are fitted to a sample, and cross-validation on it gives the shifts and the blends.
Each site's own terms then come from sums over all of its cases.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from distheat.core.storage import Arrays
from distheat.methods.best import Trial, choose
from distheat.postprocess.regression import Sample
from distheat.verify.counting.digesting import Digested, blended
from distheat.verify.plan import Plan
from distheat.verify.postprocessing.cross_validation import CrossValidation, fit_method
from distheat.verify.postprocessing.fitted import (
    Fits,
    candidates,
    on_one_thread,
    regressions,
    stacked_predictors,
    trust_in,
)
from distheat.verify.postprocessing.sampling import Design


@on_one_thread
def fit_to_sample(plan: Plan, design: Design, sample: Digested, cases: np.ndarray) -> Fits:
    """All but the sites' own terms. `cases` counts the whole of validation at each lead."""
    methods, blends = regressions(plan.study), [method for method in plan.study.methods if method.blends]
    predictors = {method.name: stacked_predictors(method, sample.digest) for method in methods}
    shifts = {name: np.zeros((len(plan.study.leads), len(plan.study.thresholds))) for name in predictors}
    fits = Fits({name: [] for name in predictors}, shifts, {}, cases)
    trials: dict[str, list[Trial | None]] = {blend.name: [None] * len(plan.study.leads) for blend in blends}
    for lead in range(len(plan.study.leads)):
        own = {name: _cases(design, sample, *both, lead) for name, both in predictors.items()}
        for method in methods:
            fits.regressions[method.name].append(fit_method(method, own[method.name], design))
        if (folds := CrossValidation.of(plan, design, own[methods[0].name])) is None:
            continue
        forecasts: dict[str, np.ndarray] = {}
        for method in methods:
            forecasts[method.name], shifts[method.name][lead] = folds.of_regression(
                method, own[method.name], trust_in(cases[lead]), forecasts.get(method.fallback)
            )
        for method in blended(plan.study):
            columns = sample.digest.columns[method.name][:, :, lead][:, sample.valid[:, lead]]
            forecasts[method.name] = folds.of_curves(method, columns)
        for blend in blends:
            trials[blend.name][lead] = folds.trial(
                [forecasts[one.name] for one in candidates(plan.study, blend)]
            )
    for blend in blends:
        default = np.eye(len(candidates(plan.study, blend)))[0]
        fits.choices[blend.name] = choose(trials[blend.name], len(plan.study.thresholds), default)
    return fits


@on_one_thread
def site_sums(plan: Plan, design: Design, fits: Fits, batches: Iterable[Digested]) -> Arrays:
    """One shard's part of what the sites' own terms need: (leads, sums, folds, sites) for each regression."""
    sites, totals = plan.study.layout.sites, {}
    for batch in batches:
        for method in regressions(plan.study):
            both = stacked_predictors(method, batch.digest)
            for lead, fit in enumerate(fits.regressions[method.name]):
                sums = fit.sums(_cases(design, batch, *both, lead).complete(), sites)
                if method.name not in totals:
                    totals[method.name] = np.zeros((len(plan.study.leads), *sums.shape))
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
