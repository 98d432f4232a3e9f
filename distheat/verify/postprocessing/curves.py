"""The curves that turn each method's score into a probability, fitted to validation's histograms."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr

from distheat.core.storage import Arrays
from distheat.methods.forecasts import Exponents
from distheat.methods.method import Method
from distheat.postprocess.ranking import Ranking, ranks_of_columns
from distheat.verify import statistics
from distheat.verify.calibration import Outcomes, calibration_line, stacked_lines
from distheat.verify.paper.tuning import Tuning
from distheat.verify.plan import Plan
from distheat.verify.statistics import Totals

_LEAST_PROBABILITY = 1e-12


@dataclass(frozen=True, eq=False)
class Curves:
    """An isotonic regression for each method, lead and quantile. A fitted method needs none."""

    lines: dict[str, np.ndarray]  # (2, leads, quantiles, points): scores and probabilities; NaN if unfitted
    rates: np.ndarray  # (leads, quantiles): the probability that stands in where there is no line
    rankings: Mapping[str, Ranking] = field(default_factory=dict)  # validation's, for scores of any scale

    def probability(self, method: Method, lead: int, quantile: int, scores: np.ndarray) -> np.ndarray:
        """Never 0 or 1."""
        if method.kind == "fitted":
            return np.clip(ndtr(np.asarray(scores, float)), _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        points, probabilities = self.lines[method.name][:, lead, quantile]
        if np.isnan(points[0]):
            return np.full(np.shape(scores), self.rates[lead, quantile])
        if method.any_scale:
            scores = self.rankings[method.name].ranks(scores, lead, quantile)
        return np.interp(on_curve(method, scores), points, probabilities)

    def is_constant(self, name: str) -> np.ndarray:
        """(leads, quantiles): whether validation had only events or none, and so gave the method no line."""
        return np.isnan(self.lines[name][0, ..., 0])

    def to_arrays(self, names: tuple[str, ...]) -> Arrays:
        """Only the named methods are stored, and none of them may have a ranking."""
        lines = {f"lines/{name}": line for name, line in self.lines.items() if name in names}
        return lines | {"rates": self.rates}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Curves":
        lines = {key.partition("/")[2]: arrays[key] for key in arrays if key.startswith("lines/")}
        return cls(lines, arrays["rates"])


def on_curve(method: Method, scores: np.ndarray) -> np.ndarray:
    """Scores on the scale over which a curve runs straight.

    Some methods give a huge score when no member passes the threshold, or all do, so theirs are drawn in.
    """
    scores = np.asarray(scores, float)
    return scores if method.any_scale or method.kind == "power" else scores / (3 + np.abs(scores))


def usual_rate(events: Any, cases: Any, quantile: Any) -> np.ndarray:
    """The rate of events, with one more case in which the climate's rate held, so that it is not 0 or 1."""
    return np.asarray((events + (1 - quantile)) / (cases + 1))


def fit_curves(
    plan: Plan, tuning: Tuning, exponents: Exponents, totals: Totals, rankings: Mapping[str, Ranking]
) -> Curves:
    """From the totals of validation. The power mean's curves are those of `probability.csv`."""
    study, bins, shape = plan.study, plan.bins, (len(plan.study.leads), len(plan.study.thresholds))
    names, lines = statistics.methods(study, "validation"), {}
    candidates, bands = statistics.lead_candidates(study, tuning), shape[1] + 1

    def counts(method: Method, lead: int, quantile: int) -> tuple[np.ndarray, np.ndarray]:
        """The histogram's columns in use, and their non-events and events."""
        if not method.tuned_by_lead:
            row = 2 * (names.index(method.name) * shape[1] + quantile)
            return totals.table(statistics.lead_table(lead)).take(row, 2).dense(2)
        assert exponents.by_lead is not None
        row = int(np.searchsorted(candidates, exponents.by_lead[lead, quantile])) * bands
        columns, by_band = totals.table(statistics.grid_table(lead)).take(row, bands).dense(bands)
        return columns, np.add.reduceat(by_band, [0, quantile + 1])

    for method in (one for one in study.methods if one.score is not None):
        has_p, found = np.isfinite(method.exponents(exponents)) if method.exponents else True, {}
        for lead, quantile in np.argwhere(np.broadcast_to(has_p, shape)).tolist():
            columns, weights = counts(method, lead, quantile)
            if weights.any(axis=1).all():
                used = weights.any(axis=0)
                scores = ranks_of_columns(columns, bins) if method.any_scale else bins.scores(columns)
                outcomes = Outcomes(on_curve(method, scores[used]), *weights[:, used] / plan.unit)
                found[lead, quantile] = calibration_line(outcomes)
        lines[method.name] = stacked_lines(found, shape)
    events = np.array([totals.events(statistics.lead_table(lead))[0] for lead in range(shape[0])])
    rates = usual_rate(events, totals.cases(shape[0])[:, None], np.array(study.quantiles))
    return Curves(lines, rates, rankings)
