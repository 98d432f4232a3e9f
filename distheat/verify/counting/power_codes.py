"""The ensemble mean and power means of a chunk of cases, as the columns of a histogram."""

import jax
import numpy as np

from distheat.methods.kernels.summary import summarise
from distheat.methods.power import log_ratios, power_mean
from distheat.verify.counting.bins import Bins


def mean_and_powers(members: jax.Array, powers: np.ndarray, bins: Bins) -> tuple[jax.Array, ...]:
    """For one chunk: the members present, and the codes of the mean and of each padded power."""
    summary = summarise(members)
    scores = power_mean(log_ratios(members, summary), summary, powers)
    return summary.size, bins.codes(summary.mean), bins.codes(scores)
