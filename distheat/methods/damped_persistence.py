"""Damped persistence: the baseline in which the last observed anomaly fades with the lead."""

import jax

from distheat.methods.forecasts import Chunk
from distheat.methods.method import Method


def score(chunk: Chunk) -> jax.Array:
    """The damped anomaly of each case, which the source of the cases makes from observations."""
    return chunk.baseline(METHOD.name)


METHOD = Method(
    name="damped_persistence",
    label="Damped persistence",
    description="The last known anomaly, times a regression slope for each site and lead.",
    score=score,
    kind="baseline",
    style=("#555555", ">", "-."),
)
