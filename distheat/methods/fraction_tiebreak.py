"""The count of members past the threshold, with ties broken by the ensemble mean.

For a rare event no member is past the threshold in most cases. `fraction` cannot order those cases, so any
continuous score beats it. This method orders cases by the count, and by the mean where counts tie. Where
members are missing, the count is scaled up to the whole ensemble and rounded to a whole member.
"""

import jax
import jax.numpy as jnp

from distheat.methods.fraction import members_past
from distheat.methods.kernels.chunks import kernel
from distheat.methods.kernels.summary import Summary
from distheat.methods.seam.forecasts import Chunk
from distheat.methods.seam.method import Method


@kernel
def count_then_mean(past: jax.Array, summary: Summary, thresholds: jax.Array, members: float) -> jax.Array:
    """One number that sorts by the count and then by the mean, spread evenly over the histograms' bins.

    Each count gets an interval of its own within (−1, 1), and the mean picks the place in it. The lowest
    quarter is for cases with no member past the threshold, and the highest for those with all.
    """
    size = jnp.maximum(summary.size, 1)
    count = jnp.floor((past * members + 0.25) / size + 0.5)  # the quarter rounds every exact half upward
    some = (count + 0.49 * _squashed(summary.mean - thresholds[:, None], 0.5)) / members - 0.5
    # The second term resolves forecasts that have nearly relaxed to the climatological mean.
    mean = 0.12 * (_squashed(summary.mean, 1.0) + _squashed(summary.mean, 0.05))
    order = jnp.where(past == 0, mean - 0.75, jnp.where(past == size, mean + 0.75, some))
    return 3 * order / (1 - jnp.abs(order))  # undoes the bins' crowding towards zero


def _squashed(x: jax.Array, width: float) -> jax.Array:
    """An increasing map onto (−1, 1), which reaches a half at `width`."""
    return x / (width + jnp.abs(x))


def score(chunk: Chunk) -> jax.Array:
    past = chunk.once(members_past)
    return count_then_mean(past, chunk.summary, chunk.thresholds, float(len(chunk.members)))


METHOD = Method(
    name="fraction_tiebreak",
    label="Fraction, ties by the mean",
    description="The count of members at or past the threshold, with ties broken by the ensemble mean.",
    score=score,
    phrase="the fraction of members with ties broken by the mean (fraction_tiebreak)",
    style=("#117733", "1", ":"),
)
