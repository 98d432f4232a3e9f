"""The paper's exponential law: a straight line through ln p_opt against q."""

from typing import Any

import numpy as np

from distheat.core import limits
from distheat.verify.counting.roc import ratio


def fit_line(quantiles: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Slope, intercept and r² of ln p on q, for powers (..., quantiles). NaN with fewer than two."""
    if len(quantiles) < 2:
        return np.full((*powers.shape[:-1], 3), np.nan)
    logs = np.log(powers)
    x, y = quantiles - quantiles.mean(), logs - logs[..., :1]  # exactly zero where all powers are equal
    y = y - y.mean(axis=-1, keepdims=True)
    slope = y @ x / (x @ x)
    r2 = np.minimum(ratio(slope**2 * (x @ x), (y**2).sum(axis=-1)), 1)
    return np.stack([slope, logs.mean(axis=-1) - slope * quantiles.mean(), r2], axis=-1)


def fitted_powers(line: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    return np.clip(np.exp(line[1] + line[0] * quantiles), 1, limits.LARGEST_POWER)


def fit_note(quantiles: np.ndarray, powers: np.ndarray, flags: np.ndarray) -> str:
    """What a reader must know before trusting the line."""
    used = np.count_nonzero(flags != "undefined")
    if used < 2:
        return "There is no fit of ln p_opt on q: it takes two quantiles with a p_opt."
    reasons = {
        "edge": "p_opt is on the edge of the grid",
        "flat": "AUC is too flat in p to locate p_opt",
        "undefined": "there is no p_opt",
    }
    doubts = [
        f"{reason} at {at_quantiles(quantiles[flags == flag])}"
        for flag, reason in reasons.items()
        if flag in flags
    ]
    if np.nanmin(powers) == np.nanmax(powers):
        doubts.append("p_opt is the same at every quantile")
    elif used == 2:
        doubts.append("any two points lie on a line")
    return f"The fit of ln p_opt on q is unreliable: {'; '.join(doubts)}." if doubts else ""


def at_quantiles(quantiles: Any) -> str:
    return "q = " + ", ".join(f"{quantile:.10g}" for quantile in quantiles)
