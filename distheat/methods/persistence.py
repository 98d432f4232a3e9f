"""Persistence: the baseline that forecasts no change in the standardised anomaly."""

import jax

from distheat.methods.forecasts import Chunk
from distheat.methods.method import Method


def score(chunk: Chunk) -> jax.Array:
    """The last anomaly that was known at each case's start, which the source of the cases supplies."""
    return chunk.baseline(METHOD.name)


METHOD = Method(
    name="persistence",
    label="Persistence",
    description="The last standardised anomaly that was known at the forecast's start.",
    score=score,
    kind="baseline",
    style=("#999999", "<", "--"),
)
