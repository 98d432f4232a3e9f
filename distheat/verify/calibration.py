"""What the validation period decides for each lead: probabilities, when to act, and the lead's own p."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from distheat.core.storage import Arrays
from distheat.postprocess.study import Study
from distheat.verify import statistics
from distheat.verify.encoding import Stored
from distheat.verify.paper.tuning import Tuning
from distheat.verify.plan import Plan
from distheat.verify.roc import by_band
from distheat.verify.statistics import Totals

COST_LOSS = np.array([0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])


class Outcomes(NamedTuple):
    """The distinct scores of some cases, ascending, with the cases at each. An average site weighs 1."""

    scores: np.ndarray
    others: np.ndarray
    events: np.ndarray

    @property
    def two_classes(self) -> bool:
        return bool(self.events.any() and self.others.any())


def power_outcomes(plan: Plan, totals: Totals, lead: int, quantile: int) -> Outcomes:
    """The power mean's histogram of events and non-events, at one lead and quantile."""
    method = statistics.methods(plan.study, plan.split).index("power")
    row = 2 * (method * len(plan.study.thresholds) + quantile)
    columns, weights = totals.table(statistics.lead_table(lead)).take(row, 2).dense(2)
    used = weights.any(axis=0)
    return Outcomes(plan.bins.scores(columns[used]), *(weights[:, used] / plan.unit))


@dataclass(frozen=True, eq=False)
class Calibration(Stored):
    """Each array begins with (leads, quantiles), and is NaN where validation had one class only.

    Scores are the power mean's at p_opt, as anomalies.
    """

    kind: ClassVar[str] = "calibration"

    scores: np.ndarray  # (..., points) of the line from score to probability; the last point may repeat
    probabilities: np.ndarray
    cuts: np.ndarray  # (..., COST_LOSS): acting from this score on cost the least
    alarms: np.ndarray  # warnings from this score on were as frequent as events
    lead_powers: np.ndarray

    def probability(self, lead: int, quantile: int, scores: np.ndarray) -> np.ndarray:
        if np.isnan(self.scores[lead, quantile, 0]):
            return np.full(np.shape(scores), np.nan)
        return np.interp(scores, self.scores[lead, quantile], self.probabilities[lead, quantile])


def fit_calibration(study: Study, tuning: Tuning, shards: Iterable[Arrays]) -> Calibration:
    """Fits the power mean's probabilities and warning thresholds, and each lead's p, to validation shards."""
    return calibration_of(Plan(study, "validation"), tuning, Totals.of(shards))


def calibration_of(plan: Plan, tuning: Tuning, totals: Totals) -> Calibration:
    """The same, from the sum of those shards."""
    shape = (len(plan.study.leads), len(plan.study.thresholds))
    cuts, alarms = np.full((*shape, len(COST_LOSS)), np.nan), np.full(shape, np.nan)
    lines = {}
    for lead, quantile in np.ndindex(shape):
        outcomes = power_outcomes(plan, totals, lead, quantile)
        if outcomes.two_classes and np.isfinite(tuning.p_opt[quantile]):
            lines[lead, quantile] = calibration_line(outcomes)
            cuts[lead, quantile] = _cheapest_cuts(_cautious(outcomes))
            alarms[lead, quantile] = _unbiased_cut(outcomes)
    points = stacked_lines(lines, shape)
    return Calibration(points[0], points[1], cuts, alarms, best_by_lead(plan, tuning, totals)[0])


def calibration_line(outcomes: Outcomes) -> np.ndarray:
    """The scores and the probabilities (2, points) between which probability is interpolated."""
    return _isotonic(_cautious(outcomes))


def stacked_lines(lines: dict[tuple[int, int], np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """(2, leads, quantiles, points). A short line repeats its last point, and one that is absent is NaN."""
    points = np.full((2, *shape, max((line.shape[1] for line in lines.values()), default=1)), np.nan)
    for (lead, quantile), line in lines.items():
        points[:, lead, quantile] = line[:, -1:]
        points[:, lead, quantile, : line.shape[1]] = line
    return points


def best_by_lead(plan: Plan, tuning: Tuning, totals: Totals) -> tuple[np.ndarray, np.ndarray]:
    """Each lead's best power, and its validation AUC: (leads, quantiles)."""
    candidates = statistics.lead_candidates(plan.study, tuning)
    tables = (totals.table(statistics.grid_table(lead)) for lead in range(len(plan.study.leads)))
    aucs = np.array([by_band(table, len(candidates), 1, len(plan.study.thresholds)).auc for table in tables])
    best = aucs.max(axis=1)
    return np.where(np.isnan(best), np.nan, candidates[aucs.argmax(axis=1)]), best


def _cautious(outcomes: Outcomes) -> Outcomes:
    """Adds an event at the lowest score and a non-event at the highest, so no probability is 0 or 1."""
    others, events = outcomes.others.copy(), outcomes.events.copy()
    others[-1] += 1
    events[0] += 1
    return Outcomes(outcomes.scores, others, events)


def _isotonic(outcomes: Outcomes) -> np.ndarray:
    """The mean score and the event rate of each step of an isotonic regression: (2, steps)."""
    cases = outcomes.events + outcomes.others
    fitted = isotonic_regression(outcomes.events / cases, weights=cases)
    firsts = fitted.blocks[:-1]
    return np.array([np.add.reduceat(outcomes.scores * cases, firsts) / fitted.weights, fitted.x[firsts]])


def _cheapest_cuts(outcomes: Outcomes) -> np.ndarray:
    """For each cost/loss ratio, the score above which taking action would have cost the least."""
    cuts, hits, actions = _every_cut(outcomes)
    return cuts[(hits - COST_LOSS[:, None] * actions).argmax(axis=1)]


def _unbiased_cut(outcomes: Outcomes) -> float:
    """The score above which there would have been as many warnings as events."""
    cuts, hits, actions = _every_cut(outcomes)
    return cuts[np.abs(actions - hits[0]).argmin()]


def _every_cut(outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cuts midway between scores, with the events and the cases above each. −inf acts always, inf never."""
    cuts = np.concatenate([[-np.inf], (outcomes.scores[1:] + outcomes.scores[:-1]) / 2, [np.inf]])
    hits, actions = (
        np.append(weights[::-1].cumsum()[::-1], 0)
        for weights in (outcomes.events, outcomes.events + outcomes.others)
    )
    return cuts, hits, actions
