"""The paper's exponential law: a straight line through ln p_opt against q.

There are two fits. `fit_line` is the paper's regression, which takes every p_opt for a measurement. But a
p_opt on the first or last power tried says only that the optimum lies there or beyond, and such points
flatten the line. `fit_clipped_line` allows for that, and is the one by which the law is judged.
"""

from itertools import combinations

import numpy as np

from distheat.core import limits
from distheat.events.event import at_quantiles
from distheat.verify.roc import ratio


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
    """The p that a line (slope, intercept, ...) gives at each quantile, kept within the allowed powers."""
    return np.clip(np.exp(line[1] + line[0] * quantiles), 1, limits.LARGEST_POWER)


def fit_clipped_line(quantiles: np.ndarray, powers: np.ndarray, floor: float, ceiling: float) -> np.ndarray:
    """Slope, intercept and r² of the least-squares fit of p = clip(exp(intercept + slope q), floor, ceiling).

    `powers` is (..., quantiles), and errors are those of ln p. The best line lies between floor and ceiling
    over one run of neighbouring quantiles, and is the ordinary regression on that run. So every run is tried.
    Of lines that fit equally well, the one from the longest run is taken, which is the least steep.
    """
    logs, bounds = np.log(powers), np.log([floor, ceiling])
    best, least = np.full((*logs.shape[:-1], 2), np.nan), np.full(logs.shape[:-1], np.inf)
    for first, last in sorted(combinations(range(len(quantiles)), 2), key=lambda run: run[0] - run[1]):
        line = fit_line(quantiles[first : last + 1], powers[..., first : last + 1])[..., :2]
        error = ((np.clip(line[..., 1:] + line[..., :1] * quantiles, *bounds) - logs) ** 2).sum(axis=-1)
        better = error < least - 1e-12
        best, least = np.where(better[..., None], line, best), np.where(better, error, least)
    if len(quantiles) < 2:
        return np.full((*logs.shape[:-1], 3), np.nan)
    spread = np.var(logs - logs[..., :1], axis=-1) * len(quantiles)
    return np.concatenate([best, 1 - ratio(least, spread)[..., None]], axis=-1)


def pins_slope(quantiles: np.ndarray, line: np.ndarray, floor: float, ceiling: float) -> np.ndarray:
    """Whether a clipped line is off the floor and ceiling at two quantiles, and so has a unique slope."""
    logs = line[..., 1:2] + line[..., :1] * quantiles
    return ((logs > np.log(floor) + 1e-9) & (logs < np.log(ceiling) - 1e-9)).sum(axis=-1) >= 2


def clipped_slope_interval(
    quantiles: np.ndarray, resampled: np.ndarray, floor: float, ceiling: float, level: float
) -> np.ndarray:
    """Percentiles of the clipped line's slope over resampled p_opt (resamples, quantiles).

    An end is infinite where too many resamples would be fitted as well by any steeper line.
    """
    if len(quantiles) < 2 or np.isnan(resampled).any():
        return np.full(2, np.nan)
    lines = fit_clipped_line(quantiles, resampled, floor, ceiling)
    slopes, free = lines[:, 0], ~pins_slope(quantiles, lines, floor, ceiling)
    low = np.quantile(np.where(free & (slopes <= 0), -np.inf, slopes), (1 - level) / 2, method="lower")
    high = np.quantile(np.where(free & (slopes >= 0), np.inf, slopes), (1 + level) / 2, method="higher")
    return np.array([low, high])


def joint_bands(powers: np.ndarray, resampled: np.ndarray, p_opt: np.ndarray, level: float) -> np.ndarray:
    """Ranges of p (quantiles, 2) that hold the resampled p_opt of all quantiles at once, in `level` of cases.

    The true optimum may lie between the powers tried, so each range reaches on to the next of those.
    A quantile that could not be resampled has NaN.
    """
    bands, known = np.full((len(p_opt), 2), np.nan), np.isfinite(resampled).all(axis=0)
    if not known.any():
        return bands
    values = resampled[:, known]
    ordered = np.sort(values, axis=0)
    # A resample's depth is how many can be trimmed from both ends of every range before it falls outside.
    depths = [
        np.minimum(column.searchsorted(own, "right"), len(column) - column.searchsorted(own, "left")) - 1
        for column, own in zip(ordered.T, values.T, strict=True)
    ]
    trimmed = int(np.quantile(np.min(depths, axis=0), 1 - level, method="lower"))
    ends = [np.minimum(ordered[trimmed], p_opt[known]), np.maximum(ordered[-1 - trimmed], p_opt[known])]
    bands[known] = powers.take(powers.searchsorted(np.transpose(ends)) + np.array([-1, 1]), mode="clip")
    return bands


def some_line_passes(quantiles: np.ndarray, bands: np.ndarray, floor: float, ceiling: float) -> bool:
    """Whether any exponential law, clipped to floor and ceiling, runs through all the ranges of p.

    Every two quantiles bound the slope from below and from above. A line exists if those bounds agree.
    """
    low = np.where(bands[:, 0] > floor, np.log(bands[:, 0]), -np.inf)
    high = np.where(bands[:, 1] < ceiling, np.log(bands[:, 1]), np.inf)
    earlier, later = np.triu_indices(len(quantiles), 1)
    apart = quantiles[later] - quantiles[earlier]
    least, most = (low[later] - high[earlier]) / apart, (high[later] - low[earlier]) / apart
    return bool(least.max(initial=-np.inf) <= most.min(initial=np.inf) + 1e-9)


def fit_note(quantiles: np.ndarray, powers: np.ndarray, flags: np.ndarray) -> str:
    """A sentence on why the paper's regression should not be trusted here. Empty if there is no reason."""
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
    return f"The plain fit of ln p_opt on q is unreliable: {'; '.join(doubts)}." if doubts else ""
