"""A day past an empirical local quantile, for weather that is far from normal."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from distheat.cases.batch import LocalClimate
from distheat.events.extreme import Extreme


class EmpiricalExtreme(Extreme):
    """One day in a tail of the local climate. Each anomaly is first replaced by its normal score there."""

    @property
    def is_anomaly(self) -> bool:
        """False, since normal scores take the place of anomalies."""
        return False

    def margins(self, anomalies: Any, climatology: LocalClimate | None, windows: np.ndarray) -> Any:
        """The normal scores of the anomalies in their local climate, negated for cold."""
        local, levels = _knots(climatology)
        return super().margins(_interpolator()(anomalies, local[..., None, :], levels), climatology, windows)

    def onset(self, quantiles: Sequence[float], climatology: LocalClimate | None) -> np.ndarray:
        """The local quantile of the anomalies at which the event begins."""
        local, levels = _knots(climatology)
        return np.asarray(_interpolator()(super().onset(quantiles, climatology), levels, local))


def local_quantile(quantile: float, climatology: LocalClimate) -> np.ndarray:
    """The anomaly at a local quantile: the empirical one if the climatology has those, and else Φ⁻¹(q)."""
    if climatology.quantiles is None:
        return np.asarray(ndtri(quantile))
    local, levels = _knots(climatology)
    return _broken_line(np.asarray(ndtri(quantile)), levels, local)


def _knots(climatology: LocalClimate | None) -> tuple[np.ndarray, np.ndarray]:
    """The local quantiles (levels, starts, leads, sites), and their normal scores (levels,)."""
    if climatology is None or climatology.quantiles is None or climatology.levels is None:
        raise ValueError("Empirical thresholds need the local quantiles, and these cases have none.")
    return np.moveaxis(climatology.quantiles, -1, 0), climatology.levels


@cache
def _interpolator() -> Callable:
    """`_broken_line`, compiled. Only this loads JAX, so that an event can be named without it."""
    import jax

    return jax.jit(_broken_line)


def _broken_line(x: Any, xs: Any, ys: Any) -> Any:
    """The line through the points (xs, ys) along axis 0, continued at its mean slope. NaN stays NaN."""
    where, slope = x.__array_namespace__().where, (ys[-1] - ys[0]) / (xs[-1] - xs[0])
    y = ys[0] + (x - xs[0]) * slope
    for left, right, low, high in zip(xs, xs[1:], ys, ys[1:], strict=False):
        y = where(x >= left, low + (x - left) * ((high - low) / (right - left)), y)
    return where(x >= xs[-1], ys[-1] + (x - xs[-1]) * slope, y)
