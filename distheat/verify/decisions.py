"""What each method's probabilities are worth to someone who has to warn.

The tables are `contingency.csv`, `reliability_by_method.csv` and `value_by_method.csv`. The test period's
part in them is a histogram of the issued probabilities, from `case_sums`.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from distheat.methods.method import Method
from distheat.postprocess.fitting import Fits
from distheat.postprocess.study import Study
from distheat.verify.auc import SplitScores
from distheat.verify.case_sums import STEPS, key
from distheat.verify.encoding import table
from distheat.verify.probability import COST_LOSS, RELIABILITY_BINS, economic_value, validation_outcomes
from distheat.verify.roc import ratio
from distheat.verify.statistics import Totals

_TENTHS = np.arange(1, 10)


def cost_losses(study: Study) -> np.ndarray:
    """The usual ratios of cost to loss, and `evaluate.cost_loss`."""
    return np.union1d(COST_LOSS, [study.evaluate.cost_loss or COST_LOSS[0]])


def warning_steps(fits: Fits, method: Method, candidates: np.ndarray, validation: SplitScores) -> np.ndarray:
    """The per cent from which to warn, chosen on validation: (quantiles, leads, ratios). 100 is never.

    For a calibrated probability that is the ratio of cost to loss itself. So of the rules that cost no more
    than one missed event beyond the cheapest, the nearest to that ratio is taken.
    """
    study, ratios = fits.study, cost_losses(fits.study)[:, None]
    chosen = np.empty((*study.shape[::-1], len(ratios)), int)
    distance = np.abs(np.arange(STEPS + 1) - STEPS * ratios)
    for lead, quantile in np.ndindex(study.shape):
        outcomes = validation_outcomes(
            validation.plan, validation.totals, method, lead, quantile, candidates, fits.exponents.by_lead
        )
        probability = fits.curves.of_outcomes(method, lead, quantile, outcomes.scores)
        steps = np.minimum((probability * STEPS).astype(int), STEPS - 1)
        false, hits = (
            _from_each_step(np.bincount(steps, own, STEPS)) for own in (outcomes.others, outcomes.events)
        )
        saving = hits - ratios * (hits + false)
        as_good = saving >= saving.max(axis=1, keepdims=True) - 1
        chosen[quantile, lead] = np.where(as_good, distance, np.inf).argmin(axis=1)
    return chosen


def _from_each_step(histogram: np.ndarray) -> np.ndarray:
    """The sums of a histogram (..., steps) from each step upward, and last 0."""
    sums = histogram[..., ::-1].cumsum(axis=-1)[..., ::-1]
    return np.concatenate([sums, 0 * sums[..., :1]], axis=-1)


def decision_tables(
    study: Study, methods: Sequence[Method], steps: np.ndarray, test: Totals
) -> dict[str, pd.DataFrame]:
    """The three tables. `steps` holds the `warning_steps` of each of the methods."""
    names = ("counts", "counts" if study.layout.weights is None else "weights", "forecast")
    counts, weights, forecast = (
        np.stack([test.sums[key(name, own)] for own in methods], 1) for name in names
    )
    where = {
        "event": study.event_keys[:, None, None, None],
        "method": np.array([method.name for method in methods], object)[:, None, None],
        "lead": np.array(study.leads)[:, None],
    }

    false, hits = _from_each_step(np.moveaxis(counts, -1, 0))
    warned = _TENTHS * STEPS // 10
    contingency = table(
        **where,
        probability=_TENTHS / 10,
        hits=hits[..., warned],
        misses=hits[..., :1] - hits[..., warned],
        false_alarms=false[..., warned],
        correct_negatives=false[..., :1] - false[..., warned],
    )

    def in_bins(values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], RELIABILITY_BINS, -1).sum(axis=-1)

    weight = in_bins(weights.sum(axis=-1))
    reliability = table(
        **where,
        bin=np.arange(RELIABILITY_BINS),
        forecast=ratio(in_bins(forecast), weight),
        observed=ratio(in_bins(weights[..., 1]), weight),
        cases=in_bins(counts.sum(axis=-1)),
    )

    false, hits = _from_each_step(np.moveaxis(weights, -1, 0))
    steps, base = steps.swapaxes(0, 1), ratio(hits[..., :1], (hits + false)[..., :1])
    rates = [ratio(np.take_along_axis(own, steps, axis=-1), own[..., :1]) for own in (hits, false)]
    value = table(
        **where,
        cost_loss=cost_losses(study),
        warn_at=steps / STEPS,
        value=economic_value(rates[0], rates[1], base, cost_losses(study)),
        hit_rate=rates[0],
        false_alarm_rate=rates[1],
    )
    return {
        "contingency": contingency,
        "reliability_by_method": reliability[reliability["cases"] > 0].reset_index(drop=True),
        "value_by_method": value,
    }
