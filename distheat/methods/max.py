"""The most extreme member, which the power mean approaches as p grows."""

import jax

from distheat.methods.forecasts import Chunk
from distheat.methods.method import Method


def score(chunk: Chunk) -> jax.Array:
    """The anomaly of each case's most extreme member: (cases,)."""
    return chunk.summary.highest


METHOD = Method(
    name="max",
    label="Most extreme member",
    description="The anomaly of the most extreme member.",
    score=score,
    style=("#CC79A7", "v", "-."),
)
