"""The fraction of members at or past the threshold: the usual ensemble probability."""

import jax
import jax.numpy as jnp

from distheat.core.normal import LARGEST, from_log_cdf, log1p
from distheat.methods.forecasts import Chunk
from distheat.methods.kernels import Summary, fold, kernel
from distheat.methods.method import Method


def members_past(chunk: Chunk) -> jax.Array:
    """The number of members at or past each threshold: (thresholds, cases)."""
    return _count(chunk.members, chunk.thresholds)


@kernel
def _count(members: jax.Array, thresholds: jax.Array) -> jax.Array:
    zeros = jnp.zeros((len(thresholds), members.shape[1]), jnp.float32)
    return fold(lambda total, member: total + (member >= thresholds[:, None]), zeros, members)


@kernel
def fraction(past: jax.Array, summary: Summary) -> jax.Array:
    """The fraction f of the members present, as the anomaly Φ⁻¹(f)."""
    # The barrier keeps a true division, so that 1 of 2 ties with 25 of 50.
    size = jax.lax.optimization_barrier(jnp.broadcast_to(jnp.maximum(summary.size, 1), past.shape))
    inside = from_log_cdf(log1p(past / size - 1))
    return jnp.where(past == 0, -LARGEST, jnp.where(past == size, LARGEST, inside))


def score(chunk: Chunk) -> jax.Array:
    """The fraction of members past each threshold, as an anomaly: (thresholds, cases)."""
    return fraction(chunk.once(members_past), chunk.summary)


METHOD = Method(
    name="fraction",
    label="Fraction of members",
    description="The fraction of members at or past the threshold.",
    score=score,
    phrase="the fraction of members (fraction)",
    style=("#009E73", "^", "-"),
)
