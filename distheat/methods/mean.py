"""The ensemble mean, against which the paper measures the relative improvement (RI)."""

import jax

from distheat.methods.forecasts import Chunk
from distheat.methods.method import Method


def score(chunk: Chunk) -> jax.Array:
    """The ensemble mean of each case: (cases,)."""
    return chunk.summary.mean


METHOD = Method(
    name="mean",
    label="Ensemble mean",
    description="The mean of the members' anomalies.",
    score=score,
    phrase="the ensemble mean",
    style=("#0072B2", "s", "-"),
)
