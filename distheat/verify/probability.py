"""Scores of the calibrated probabilities on the test period, from its histograms."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from distheat.verify.calibration import COST_LOSS, Calibration, Outcomes, power_outcomes
from distheat.verify.encoding import table
from distheat.verify.plan import Plan
from distheat.verify.roc import ratio
from distheat.verify.statistics import Totals

RELIABILITY_BINS = 10


def brier(outcomes: Outcomes, probabilities: np.ndarray) -> float:
    squares = outcomes.events @ (1 - probabilities) ** 2 + outcomes.others @ probabilities**2
    return float(ratio(squares, outcomes.events.sum() + outcomes.others.sum()))


def base_rate(outcomes: Outcomes) -> float:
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


def economic_value(hit: np.ndarray, false: np.ndarray, base: float, cost_loss: np.ndarray) -> np.ndarray:
    """The share of a perfect forecast's saving over the better of always and never acting."""
    expense = cost_loss * (hit * base + false * (1 - base)) + (1 - hit) * base
    climate = np.minimum(cost_loss, base)
    return ratio(climate - expense, climate - cost_loss * base)


def reliability(outcomes: Outcomes, probabilities: np.ndarray) -> dict[str, np.ndarray]:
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


def probability_tables(plan: Plan, calibration: Calibration, totals: Totals) -> dict[str, pd.DataFrame]:
    scores, curves, values = [], [], []
    for q, lead in np.ndindex(len(plan.study.thresholds), len(plan.study.leads)):
        where = {"quantile": plan.study.quantiles[q], "lead": plan.study.leads[lead]}
        outcomes, cuts = power_outcomes(plan, totals, lead, q), calibration.cuts[lead, q]
        base, probabilities = base_rate(outcomes), calibration.probability(lead, q, outcomes.scores)
        calibrated = not np.isnan(cuts[0])
        judged = calibrated and outcomes.two_classes
        error = brier(outcomes, probabilities)
        scores.append(
            where
            | {
                "brier": error,
                "brier_skill": 1 - error / (base * (1 - base)) if judged else np.nan,
                "average_precision": average_precision(outcomes, not plan.bins.exact) if judged else np.nan,
                "sedi": sedi(*rates(outcomes, np.array(calibration.alarms[lead, q]))) if judged else np.nan,
                "base_rate": base,
            }
        )
        if calibrated:
            curves.append(table(**where, **reliability(outcomes, probabilities)))
        worth = economic_value(*rates(outcomes, cuts), base, COST_LOSS) if judged else np.nan
        threshold = np.where(np.isinf(cuts), ndtr(cuts), calibration.probability(lead, q, cuts))
        values.append(
            table(**where, cost_loss=COST_LOSS, value=worth, threshold=threshold, score_threshold=ndtr(cuts))
        )
    none = table(**dict.fromkeys(("quantile", "lead", "bin", "forecast", "observed", "cases"), ()))
    return {
        "probability": pd.DataFrame(scores),
        "reliability": pd.concat(curves or [none], ignore_index=True),
        "value": pd.concat(values, ignore_index=True),
    }
