"""Rewrites cold extremes, spells and empirical thresholds as the paper's event: one value ≥ Φ⁻¹(q)."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from distheat.settings.verify import EventSettings


def thresholds(quantiles: Sequence[float] | np.ndarray) -> np.ndarray:
    """The least float32 that reaches each Φ⁻¹(q), so that float32 comparisons agree with exact ones."""
    exact = ndtri(np.asarray(quantiles, float))
    near = exact.astype(np.float32)
    return np.where(near < exact, np.nextafter(near, np.float32(np.inf)), near)


def bands(truth: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """How many of the ascending thresholds each truth reaches."""
    return (truth >= levels.reshape(-1, *[1] * truth.ndim)).sum(axis=0)


def find_lead(leads: Sequence[float], lead: float) -> int | None:
    found = np.flatnonzero(np.isclose(leads, lead, rtol=0, atol=1e-6, equal_nan=True))
    return int(found[0]) if found.size else None


def spell_windows(leads: Sequence[float], days: int) -> np.ndarray:
    """For each lead at which a whole spell can begin, the positions of its days: (spells, days)."""
    if days == 1:
        return np.arange(len(leads))[:, None]
    windows = [[find_lead(leads, lead + day) for day in range(days)] for lead in leads if not np.isnan(lead)]
    return np.array([window for window in windows if None not in window], int).reshape(-1, days)


def as_event(
    values: Any,
    event: EventSettings,
    windows: np.ndarray,
    local_quantiles: np.ndarray | None,
    levels: np.ndarray | None,
) -> Any:
    """Anomalies (starts, leads, members, sites) as values (starts, spells, members, sites) of the event.

    Empirical thresholds replace an anomaly by its normal score, cold changes the sign, and a spell takes
    its mildest day: each day passes the threshold exactly when that one does.
    """
    if event.thresholds == "normal":
        local_quantiles = levels = None
        if event.tail == "hot" and windows.shape == (values.shape[1], 1):
            return values
    elif local_quantiles is None or levels is None:
        raise ValueError("Empirical thresholds need the local quantiles, and these cases have none.")
    return _as_event(values, windows, local_quantiles, levels, event.tail == "cold")


@partial(jax.jit, static_argnums=4)
def _as_event(
    values: jax.Array, windows: jax.Array, local_quantiles: Any, levels: Any, cold: bool
) -> jax.Array:
    if local_quantiles is not None:
        values = _through(values, list(jnp.moveaxis(local_quantiles, -1, 0)[..., None, :]), list(levels))
    values = -values if cold else values
    return reduce(jnp.minimum, [values[:, day] for day in windows.T])


def event_thresholds(
    quantiles: Sequence[float],
    event: EventSettings,
    local_quantiles: np.ndarray | None,
    levels: np.ndarray | None,
) -> np.ndarray:
    """The anomaly at which each event begins: (quantiles, 1, 1), or (quantiles, leads, sites) if local."""
    normal = ndtri(np.asarray(quantiles))[:, None, None] * (-1 if event.tail == "cold" else 1)
    if event.thresholds == "normal" or local_quantiles is None or levels is None:
        return normal
    return np.asarray(jax.jit(_through)(normal, list(levels), list(np.moveaxis(local_quantiles, -1, 0))))


def _through(x: Any, xs: list, ys: list) -> jax.Array:
    """The broken line through the points (xs, ys), continued at its mean slope. NaN stays NaN."""
    slope = (ys[-1] - ys[0]) / (xs[-1] - xs[0])
    y = ys[0] + (x - xs[0]) * slope
    for left, right, low, high in zip(xs, xs[1:], ys, ys[1:], strict=False):
        y = jnp.where(x >= left, low + (x - left) * ((high - low) / (right - left)), y)
    return jnp.where(x >= xs[-1], ys[-1] + (x - xs[-1]) * slope, y)
