"""Turns the members of a new forecast into calibrated probabilities."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.special import ndtr

from distheat.cases.batch import LocalClimate
from distheat.methods.kernels import by_case, over_chunks, summarise
from distheat.methods.power import log_ratios, padded_powers, power_mean
from distheat.postprocess.study import Study
from distheat.verify.calibration import Calibration
from distheat.verify.paper.tuning import Tuning
from distheat.verify.plan import Plan


@dataclass(frozen=True, eq=False)
class Prediction:
    """Arrays are (quantiles, leads, sites). For a spell, a lead is its first day."""

    leads: tuple[float, ...]
    probability: np.ndarray  # NaN at a quantile that could not be calibrated
    score: np.ndarray  # the power mean at p_opt, in [0, 1]
    threshold: np.ndarray  # as an anomaly
    mean: np.ndarray  # (leads, sites), as an anomaly


def predict(
    study: Study,
    tuning: Tuning,
    calibration: Calibration,
    members: Any,
    climatology: LocalClimate | None = None,
) -> Prediction:
    """The probabilities from anomalies (leads, members, sites).

    Empirical thresholds also need the local quantiles (leads, sites, levels).
    """
    plan, powers = Plan(study, "validation"), padded_powers(tuning.p_opt)
    days = plan.study.windows[:, 0]
    shape = (len(study.quantiles), len(days), members.shape[-1])

    def scores(chunk: jax.Array) -> tuple[jax.Array, jax.Array]:
        summary = summarise(chunk)
        return summary.size, power_mean(log_ratios(chunk, summary), summary, powers)

    unbiased = members if tuning.bias is None else members - tuning.bias[:, None]
    values = study.event.margins(unbiased[None], climatology, study.windows)
    size, found = over_chunks(scores, by_case(values))
    known = (size > 0) & np.isfinite(tuning.p_opt)[:, None]
    score = np.where(known, found[: shape[0]], np.nan).astype(float).reshape(shape)
    probability = np.empty(shape)
    for quantile, lead in np.ndindex(shape[:2]):
        probability[quantile, lead] = calibration.probability(lead, quantile, score[quantile, lead])
    # Each quantile is calibrated alone, but a rarer event cannot be likelier.
    probability = np.where(np.isnan(probability), np.nan, np.fmin.accumulate(probability, axis=0))
    threshold = np.broadcast_to(
        study.event.onset(study.quantiles, climatology)[:, 0], (shape[0], *members.shape[::2])
    )[:, days]
    mean = np.ma.masked_invalid(np.asarray(members, float)[days]).mean(axis=1).filled(np.nan)
    return Prediction(
        plan.study.leads, probability, ndtr(score), np.broadcast_to(threshold, shape).copy(), mean
    )
