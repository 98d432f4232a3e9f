"""ECMWF's Extreme Forecast Index: how far the members' distribution lies from the climate's.

EFI = (2/π) ∫ (p − F(p)) / √(p(1 − p)) dp, where F(p) is the share of members below the climate's p-quantile.
The climate of a standardised anomaly is the standard normal, and then the integral is the members' mean of
(4/π) arcsin √Φ(x) − 1. It runs from −1 to 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from distheat.core.normal import polynomial
from distheat.methods.forecasts import Chunk
from distheat.methods.kernels import Summary, fold, kernel
from distheat.methods.method import Method

_SATURATED = 8.0  # beyond this anomaly, a member's term is ±1 in float32
# A member's term is tanh(x · stretch(|x|)), which XLA vectorises where it would not an arcsine.
_stretch = polynomial(
    lambda x: np.arctanh(1 - 4 / np.pi * np.arcsin(np.sqrt(ndtr(-x)))) / x, 12, 0, _SATURATED
)


@kernel
def extreme_forecast_index(members: jax.Array, summary: Summary) -> jax.Array:
    """The index of each case, from members (members, cases) in which NaN marks a missing one."""

    def add(total: jax.Array, member: jax.Array) -> jax.Array:
        x = jnp.clip(jnp.where(jnp.isnan(member), 0, member), -_SATURATED, _SATURATED)
        return total + jnp.tanh(x * _stretch(jnp.abs(x)))

    return fold(add, jnp.zeros(members.shape[1], jnp.float32), members) / jnp.maximum(summary.size, 1)


@kernel
def _spread_out(index: jax.Array) -> jax.Array:
    """The index in the same order, stretched over the histograms' bins, which are made for anomalies."""
    return 2 * index / jnp.sqrt(jnp.maximum((1 - index) * (1 + index), 1e-7))


def _score(chunk: Chunk) -> jax.Array:
    return _spread_out(extreme_forecast_index(chunk.members, chunk.summary))


def score(chunk: Chunk) -> jax.Array:
    """The index of each case on the scale of anomalies: (cases,). It is computed once for a chunk."""
    return chunk.once(_score)


METHOD = Method(
    name="efi",
    label="Extreme Forecast Index",
    description="ECMWF's Extreme Forecast Index, against the climatology of the observations.",
    score=score,
    style=("#999933", "2", "-."),
)
