"""The chance of passing the threshold under a normal distribution with the members' mean and variance."""

import jax
import jax.numpy as jnp

from distheat.core.normal import LARGEST
from distheat.methods.forecasts import Chunk
from distheat.methods.kernels import Summary, kernel, variance
from distheat.methods.method import Method


@kernel
def gaussian(members: jax.Array, summary: Summary, thresholds: jax.Array) -> jax.Array:
    """The chance of passing each threshold as an anomaly, (mean − threshold) / deviation."""
    excess, deviation = summary.mean - thresholds[:, None], jnp.sqrt(variance(members, summary))
    return jnp.where(deviation > 0, excess / deviation, jnp.where(excess >= 0, LARGEST, -LARGEST))


def score(chunk: Chunk) -> jax.Array:
    """The fitted normal's score of each case: (thresholds, cases)."""
    return gaussian(chunk.members, chunk.summary, chunk.thresholds)


METHOD = Method(
    name="gaussian",
    label="Fitted normal",
    description="The chance of passing the threshold under a normal with the members' mean and variance.",
    score=score,
    phrase="a normal fitted to the members (gaussian)",
    style=("#56B4E9", "D", "--"),
)
