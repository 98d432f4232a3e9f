"""The power mean with its own p at each lead, chosen on validation."""

import jax
import numpy as np

from distheat.methods.forecasts import Chunk, Exponents
from distheat.methods.method import Method
from distheat.methods.power import chunk_ratios, power_mean


def exponents(chosen: Exponents) -> np.ndarray:
    """The p that was best at each lead: (leads, quantiles)."""
    assert chosen.by_lead is not None, "each lead's p is chosen before the test period is scored"
    return chosen.by_lead


def score(chunk: Chunk) -> jax.Array:
    """The power mean of each case at its own lead's p: (quantiles, cases)."""
    by_lead = exponents(chunk.exponents).T
    powers = np.where(np.isnan(by_lead), 1, by_lead).astype(np.float32).take(chunk.lead, axis=1)
    return power_mean(chunk.once(chunk_ratios), chunk.summary, powers)


METHOD = Method(
    name="power_lead",
    label="Power mean, p per lead",
    description="The power mean, with the p that is best on validation at each lead.",
    score=score,
    kind="power",
    exponents=exponents,
    tuned_by_lead=True,
    style=("#882255", "x", "--"),
)
