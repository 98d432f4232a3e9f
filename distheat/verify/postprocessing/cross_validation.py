"""At one lead, each method forecasts every stretch of validation from a fit to the other stretches."""

from dataclasses import dataclass

import numpy as np

from distheat.methods.best import Trial
from distheat.methods.fitted.shifts import Groups, fit_shifts
from distheat.methods.method import Method
from distheat.postprocess.regression import FOLDS, FULL, PLAIN, UNFITTED, Regression, Sample, fit_regression
from distheat.verify.calibration import Outcomes, calibration_line
from distheat.verify.plan import Plan
from distheat.verify.postprocessing.curves import on_curve, usual_rate
from distheat.verify.postprocessing.fitted import Normal, normal_probabilities
from distheat.verify.postprocessing.sampling import Design


def fit_method(method: Method, cases: Sample, design: Design) -> Regression:
    """A method that has a fallback needs no simpler form of its own."""
    return fit_regression(cases.complete(), len(design.sites), (FULL,) if method.fallback else (FULL, PLAIN))


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The sample's cases at one lead, in order of time. Forecasts of them are (quantiles, cases)."""

    plan: Plan
    design: Design
    events: np.ndarray  # (quantiles, cases)
    weight: np.ndarray
    groups: Groups

    @classmethod
    def of(cls, plan: Plan, design: Design, cases: Sample) -> "CrossValidation | None":
        """None if the cases are too few."""
        if not cases.supports(FULL) or len(np.unique(cases.fold)) < 2:
            return None
        weights = (
            np.ones(len(design.sites)) if plan.weights is None else plan.weights[design.sites] / plan.unit
        )
        groups = Groups(cases.fold, plan.blocks.of(cases.start), cases.site, design.unsampled)
        return cls(plan, design, cases.truth >= plan.study.thresholds[:, None], weights[cases.site], groups)

    def of_regression(
        self, method: Method, cases: Sample, trust: np.ndarray, fallback: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its forecasts, and the shifts (quantiles,) that they call for over all of validation."""
        (mean, deviation), is_own = np.empty((2, len(cases.truth))), np.ones(len(cases.truth), bool)
        for fold in np.unique(cases.fold):
            out = cases.fold == fold
            fit = fit_method(method, cases.take(~out), self.design)
            mean[out], deviation[out] = fit.normal(cases.mean[:, out], cases.spread[:, out], cases.site[out])
            is_own[out] = fallback is None or ~np.isnan(mean[out]) & (fit.form != UNFITTED)
        scores, weight = (
            np.nan_to_num((mean - self.plan.study.thresholds[:, None]) / deviation),
            self.weight * is_own,
        )
        shifts = np.array(
            [fit_shifts(*pair, weight, self.groups) for pair in zip(scores, self.events, strict=True)]
        )
        normal = Normal(mean, deviation, is_own)
        return normal_probabilities(self.plan, normal, shifts[:, cases.fold], trust, fallback), shifts[:, -1]

    def of_curves(self, method: Method, columns: np.ndarray) -> np.ndarray:
        """The forecasts of a method that is calibrated by an isotonic curve, from the bins of its scores."""
        bins, fold, found = self.plan.fixed_bins, self.groups.fold, np.empty(self.events.shape)
        scores, tables = on_curve(method, bins.scores(np.arange(bins.width))), np.empty((FOLDS, bins.width))
        for place, (quantile, event) in enumerate(zip(self.plan.study.quantiles, self.events, strict=True)):
            column = columns[place % len(columns)]
            counts = np.bincount(
                (fold * 2 + event) * bins.width + column, self.weight, FOLDS * 2 * bins.width
            )
            for out in range(FOLDS):
                others = np.delete(counts.reshape(FOLDS, 2, -1), out, axis=0).sum(axis=0)
                used = others.any(axis=0)
                outcomes = Outcomes(scores[used], *others[:, used])
                if outcomes.two_classes:
                    tables[out] = np.interp(scores, *calibration_line(outcomes))
                else:
                    tables[out] = usual_rate(others[1].sum(), others.sum(), quantile)
            found[place] = tables[fold, column]
        return found

    def trial(self, forecasts: list[np.ndarray]) -> Trial:
        """How these candidates did in each block of time."""
        errors = np.stack(forecasts, axis=1) - self.events[:, None].astype(float)
        firsts = np.unique(self.groups.block, return_index=True)[1]
        parts = zip(np.split(errors, firsts[1:], axis=-1), np.split(self.weight, firsts[1:]), strict=True)
        products = np.array([(part * weight) @ part.swapaxes(1, 2) for part, weight in parts])
        classes = np.add.reduceat(np.array([~self.events, self.events], int), firsts, axis=-1).T
        return Trial(products, np.add.reduceat(self.weight, firsts), classes)
