"""The threshold-weighted CRPS, ∫ (F(x) − 1[y ≤ x])² dx from a threshold upward, and its sums.

It is the plain CRPS once every value below the threshold has been raised to it. Scores are (thresholds,
cases).
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from distheat.core.normal import cdf, density
from distheat.core.storage import Arrays
from distheat.methods.kernels import Summary, fold, in_order, kernel
from distheat.verify.plan import Plan
from distheat.verify.roc import ratio


def of_members(members: jax.Array, summary: Summary, truth: jax.Array, thresholds: np.ndarray) -> jax.Array:
    """The score of members (members, cases), which the paper's estimator takes as the whole distribution."""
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
    """The score of a normal: ∫ Φ² from the threshold up to the observation, and ∫ (1 − Φ)² beyond."""
    floor, observed = (thresholds[:, None] - mean) / deviation, (truth - mean) / deviation
    # ∫ (1 − Φ)² from x upward is `_area(−x)`.
    passed = _area(observed) - _area(floor) + _area(-observed)
    return deviation * jnp.maximum(jnp.where(observed > floor, passed, _area(-floor)), 0)


def _area(x: jax.Array) -> jax.Array:
    """∫ Φ² from −∞ to x."""
    below = cdf(x)
    return below * (x * below + 2 * density(x)) - cdf(np.sqrt(2) * x) / np.sqrt(np.pi)


def of_deterministic(forecast: np.ndarray, truth: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The score of a deterministic forecast: its absolute error, after both are raised to the threshold."""
    floor = thresholds.reshape(-1, *[1] * truth.ndim)
    return np.abs(np.maximum(forecast, floor) - np.maximum(truth, floor))


def tail_sums(plan: Plan, scores: Mapping[str, np.ndarray], valid: np.ndarray) -> Arrays:
    """The sums by lead of some methods' scores, each (quantiles, starts, leads, sites)."""
    weights = valid * (1.0 if plan.weights is None else plan.weights / plan.unit)
    sums = {}
    for name, values in scores.items():
        values = values if valid.all() else np.where(valid, values, 0)
        sums[f"tail/{name}"] = np.einsum("qslc,slc->lq", values, weights)
        sums[f"tail_cases/{name}"] = np.array([weights.sum(axis=(0, 2)), valid.sum(axis=(0, 2))])
    return sums


def mean_tail_score(sums: Arrays, name: str, cases: np.ndarray) -> np.ndarray | float:
    """A method's mean score (leads, quantiles). NaN unless its sums cover all `cases` (leads,)."""
    if f"tail/{name}" not in sums or not np.array_equal(sums[f"tail_cases/{name}"][1], cases):
        return np.nan
    return ratio(sums[f"tail/{name}"], sums[f"tail_cases/{name}"][0][:, None])
