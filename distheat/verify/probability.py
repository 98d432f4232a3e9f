"""Probabilities from histograms: calibration curves fitted on validation, and their scores in the test."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import ndtr

from distheat.methods.method import Method
from distheat.postprocess.calibration import (
    Curves,
    Outcomes,
    calibration_line,
    on_curve,
    stacked_lines,
    usual_rate,
)
from distheat.postprocess.fitting import Fits
from distheat.postprocess.ranking import Ranking, ranks_of_columns
from distheat.verify import statistics
from distheat.verify.encoding import table
from distheat.verify.paper.tuning import best_by_lead
from distheat.verify.plan import Plan
from distheat.verify.roc import ratio
from distheat.verify.statistics import Totals

SomeFits = TypeVar("SomeFits", bound=Fits)
COST_LOSS = np.array([0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])
RELIABILITY_BINS = 10


def calibrated(fits: SomeFits, totals: Totals, rankings: Mapping[str, Ranking]) -> SomeFits:
    """The fits with each lead's own p and every method's calibration curves added.

    Args:
        fits: The fits so far, whose `exponents.candidates` are the powers among which each lead chooses.
        totals: The sum of the validation period's shards.
        rankings: That period's bins for each method whose scores may have any scale.
    """
    study, plan, candidates = fits.study, Plan(fits.study, "validation"), fits.exponents.candidates
    by_lead, lines = best_by_lead(study, candidates, totals)[0], {}
    exponents = replace(fits.exponents, by_lead=by_lead, candidates=np.zeros(0))

    for method in (method for method in study.methods if method.is_calibrated):
        has_p, method_lines = np.isfinite(method.exponents(exponents)) if method.exponents else True, {}
        for lead, quantile in np.argwhere(np.broadcast_to(has_p, study.shape)).tolist():
            outcomes = validation_outcomes(plan, totals, method, lead, quantile, candidates, by_lead)
            if outcomes.two_classes:
                scores = on_curve(method, outcomes.scores)
                method_lines[lead, quantile] = calibration_line(outcomes._replace(scores=scores))
        lines[method.name] = stacked_lines(method_lines, study.shape)
    events = np.array([totals.events(statistics.lead_table(lead))[0] for lead in range(len(study.leads))])
    cases = totals.cases(len(study.leads))
    priors = np.array([study.event.prior_rate(q) for q in study.quantiles])
    curves = Curves(lines, usual_rate(events, cases[:, None], priors), rankings)
    return replace(fits, exponents=exponents, curves=curves, cases=cases)


def validation_outcomes(
    plan: Plan,
    totals: Totals,
    method: Method,
    lead: int,
    quantile: int,
    candidates: np.ndarray,
    by_lead: Any,
) -> Outcomes:
    """`outcomes_of` validation. A method that is tuned `by_lead` is read from the grid of `candidates`."""
    bands = len(plan.study.quantiles) + 1
    if not method.tuned_by_lead:
        return outcomes_of(plan, totals, method, lead, quantile)
    row = int(np.searchsorted(candidates, by_lead[lead, quantile])) * bands
    columns, by_band = totals.table(statistics.grid_table(lead)).take(row, bands).dense(bands)
    return _outcomes(plan, method, columns, np.add.reduceat(by_band, [0, quantile + 1]))


def outcomes_of(plan: Plan, totals: Totals, method: Method, lead: int, quantile: int) -> Outcomes:
    """A method's histogram of events and non-events at one lead and quantile, given as positions."""
    place = statistics.methods(plan.study, plan.split).index(method.name)
    row = 2 * (place * len(plan.study.quantiles) + quantile)
    return _outcomes(plan, method, *totals.table(statistics.lead_table(lead)).take(row, 2).dense(2))


def _outcomes(plan: Plan, method: Method, columns: np.ndarray, weights: np.ndarray) -> Outcomes:
    used = weights.any(axis=0)
    scores = (
        ranks_of_columns(columns[used], plan.bins) if method.any_scale else plan.bins.scores(columns[used])
    )
    return Outcomes(scores, *(weights[:, used] / plan.unit))


def warning_cuts(fits: Fits, method: Method, totals: Totals) -> np.ndarray:
    """The scores from which to act, chosen on validation: (leads, quantiles, cost/loss ratios + 1).

    Each ratio of `COST_LOSS` gets the cut with the least expense. The last cut gives as many warnings as
    there were events. All are NaN where the method has no curve.
    """
    plan, chosen = Plan(fits.study, "validation"), np.full((*fits.study.shape, len(COST_LOSS) + 1), np.nan)
    for lead, quantile in np.argwhere(~fits.curves.is_constant(method.name)).tolist():
        outcomes = outcomes_of(plan, totals, method, lead, quantile)
        cuts, hits, actions = _every_cut(outcomes.cautious())
        chosen[lead, quantile, :-1] = cuts[(hits - COST_LOSS[:, None] * actions).argmax(axis=1)]
        cuts, hits, actions = _every_cut(outcomes)
        chosen[lead, quantile, -1] = cuts[np.abs(actions - hits[0]).argmin()]
    return chosen


def _every_cut(outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cuts midway between scores, with the events and the cases above each. −inf acts always, inf never."""
    cuts = np.concatenate([[-np.inf], (outcomes.scores[1:] + outcomes.scores[:-1]) / 2, [np.inf]])
    hits, actions = (
        np.append(weights[::-1].cumsum()[::-1], 0)
        for weights in (outcomes.events, outcomes.events + outcomes.others)
    )
    return cuts, hits, actions


def brier(outcomes: Outcomes, probabilities: np.ndarray) -> float:
    """The Brier score of giving each score its probability."""
    squares = outcomes.events @ (1 - probabilities) ** 2 + outcomes.others @ probabilities**2
    return float(ratio(squares, outcomes.events.sum() + outcomes.others.sum()))


def base_rate(outcomes: Outcomes) -> float:
    """The share of the cases that are events."""
    return float(ratio(outcomes.events.sum(), outcomes.events.sum() + outcomes.others.sum()))


def average_precision(outcomes: Outcomes, binned: bool) -> float:
    """The mean, over events, of the precision down to their score. Those of a bin lie, on average, midway."""
    events, cases = outcomes.events[::-1], (outcomes.events + outcomes.others)[::-1]
    hits, warnings = events.cumsum(), cases.cumsum()
    if binned:
        later = np.maximum(cases - 1, 0) / 2
        hits = hits - later * np.maximum(events - 1, 0) / np.maximum(cases - 1, 1)
        warnings = warnings - later
    return float(events @ (hits / warnings) / events.sum())


def rates(outcomes: Outcomes, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The hit rate and the false-alarm rate of acting from each cut on."""
    acting = outcomes.scores >= cuts[..., None]
    hit, false = (
        ratio(acting @ weights, acting @ weights + ~acting @ weights)
        for weights in (outcomes.events, outcomes.others)
    )
    return hit, false


def sedi(hit: np.ndarray, false: np.ndarray) -> float:
    """The symmetric extremal dependence index; undefined where either rate is 0 or 1."""
    if not (0 < hit < 1 and 0 < false < 1):
        return np.nan
    logs = np.log([false, hit, 1 - false, 1 - hit])
    return float(logs @ [1, -1, -1, 1] / logs.sum())


def economic_value(hit: np.ndarray, false: np.ndarray, base: Any, cost_loss: np.ndarray) -> np.ndarray:
    """The share of a perfect forecast's saving over the better of always and never acting."""
    expense = cost_loss * (hit * base + false * (1 - base)) + (1 - hit) * base
    climate = np.minimum(cost_loss, base)
    return ratio(climate - expense, climate - cost_loss * base)


def reliability(outcomes: Outcomes, probabilities: np.ndarray) -> dict[str, np.ndarray]:
    """A reliability diagram: the mean forecast and the event rate in each bin that has cases."""
    bins = np.minimum((probabilities * RELIABILITY_BINS).astype(int), RELIABILITY_BINS - 1)
    weights = outcomes.events + outcomes.others
    cases, forecast, observed = (
        np.bincount(bins, part, RELIABILITY_BINS)
        for part in (weights, weights * probabilities, outcomes.events)
    )
    used = np.flatnonzero(cases)
    return {
        "bin": used,
        "forecast": forecast[used] / cases[used],
        "observed": observed[used] / cases[used],
        "cases": np.rint(cases[used]).astype(np.int64),
    }


def probability_tables(
    fits: Fits, method: Method, warnings: np.ndarray, totals: Totals
) -> dict[str, pd.DataFrame]:
    """The tables `probability.csv`, `reliability.csv` and `value.csv` of a method in the test period.

    `warnings` are its `warning_cuts`. Where it has no curve, its rows are empty.
    """
    study, plan, scores, curves, values = fits.study, Plan(fits.study, "test"), [], [], []
    for q, lead in np.ndindex(study.shape[::-1]):
        where = {"quantile": study.quantiles[q], "lead": study.leads[lead]}
        outcomes = outcomes_of(plan, totals, method, lead, q)
        cuts, alarm = warnings[lead, q, :-1], warnings[lead, q, -1]
        base, probabilities = base_rate(outcomes), fits.curves.probability(method, lead, q, outcomes.scores)
        has_curve = not np.isnan(alarm)
        judged = has_curve and outcomes.two_classes
        error = brier(outcomes, probabilities) if has_curve else np.nan
        scores.append(
            where
            | {
                "brier": error,
                "brier_skill": 1 - error / (base * (1 - base)) if judged else np.nan,
                "average_precision": average_precision(outcomes, not plan.bins.exact) if judged else np.nan,
                "sedi": sedi(*rates(outcomes, np.array(alarm))) if judged else np.nan,
                "base_rate": base,
            }
        )
        if has_curve:
            curves.append(table(**where, **reliability(outcomes, probabilities)))
        worth = economic_value(*rates(outcomes, cuts), base, COST_LOSS) if judged else np.nan
        threshold = np.where(np.isfinite(cuts), fits.curves.probability(method, lead, q, cuts), ndtr(cuts))
        values.append(
            table(**where, cost_loss=COST_LOSS, value=worth, threshold=threshold, score_threshold=ndtr(cuts))
        )
    none = table(**dict.fromkeys(("quantile", "lead", "bin", "forecast", "observed", "cases"), ()))
    return {
        "probability": pd.DataFrame(scores),
        "reliability": pd.concat(curves or [none], ignore_index=True),
        "value": pd.concat(values, ignore_index=True),
    }
