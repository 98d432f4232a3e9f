"""The power mean with p from the paper's exponential law, fitted to p_opt over all quantiles."""

import jax
import numpy as np

from distheat.methods.forecasts import Chunk, Exponents
from distheat.methods.method import Method
from distheat.methods.power import shared_power_means


def exponents(chosen: Exponents) -> np.ndarray:
    """The p that the exponential law gives at each quantile."""
    return chosen.p_fit


def score(chunk: Chunk) -> jax.Array:
    """The power mean of each case at the fitted p: (quantiles, cases)."""
    return shared_power_means(chunk, exponents(chunk.exponents))


METHOD = Method(
    name="power_fit",
    label="Power mean, p from the fit",
    description="The power mean, with p from the straight line fitted to ln p_opt against q.",
    score=score,
    kind="power",
    exponents=exponents,
    optional=True,
    style=("#E69F00", "+", ":"),
)
