"""The threshold-weighted CRPS, ∫ (F(x) − 1[y ≤ x])² dx from a threshold upward.

It is the plain CRPS once every value below the threshold has been raised to it. Results are (thresholds,
cases).
"""

import jax
import jax.numpy as jnp
import numpy as np

from distheat.core.normal import cdf, density
from distheat.methods.kernels.chunks import kernel
from distheat.methods.kernels.summary import Summary, fold, in_order


def of_members(members: jax.Array, summary: Summary, truth: jax.Array, thresholds: np.ndarray) -> jax.Array:
    """By the paper's estimator, which takes the members (members, cases) as the whole distribution."""
    return _of_ordered(in_order(members), summary.size, truth, thresholds)


@kernel
def _of_ordered(ordered: jax.Array, size: jax.Array, truth: jax.Array, thresholds: jax.Array) -> jax.Array:
    """Twice the mean quantile loss of the sorted members, the i-th at the level (i − ½) / n."""
    floor, size = thresholds[:, None], jnp.maximum(size, 1)
    observed = jnp.maximum(truth, floor)

    def add(so_far: tuple[jax.Array, jax.Array], member: jax.Array) -> tuple[jax.Array, jax.Array]:
        total, rank = so_far
        excess = jnp.where(jnp.isnan(member), 0, jnp.maximum(member, floor) - observed)
        return total + ((excess > 0) - rank / size) * excess, rank + 1

    return 2 * fold(add, (jnp.zeros_like(observed), jnp.float32(0.5)), ordered.T)[0] / size


@kernel
def of_normal(mean: jax.Array, deviation: jax.Array, truth: jax.Array, thresholds: jax.Array) -> jax.Array:
    """In closed form: ∫ Φ² from the threshold up to the observation, and ∫ (1 − Φ)² beyond."""
    floor, observed = (thresholds[:, None] - mean) / deviation, (truth - mean) / deviation
    # ∫ (1 − Φ)² from x upward is `_area(−x)`.
    passed = _area(observed) - _area(floor) + _area(-observed)
    return deviation * jnp.maximum(jnp.where(observed > floor, passed, _area(-floor)), 0)


def _area(x: jax.Array) -> jax.Array:
    """∫ Φ² from −∞ to x."""
    below = cdf(x)
    return below * (x * below + 2 * density(x)) - cdf(np.sqrt(2) * x) / np.sqrt(np.pi)
