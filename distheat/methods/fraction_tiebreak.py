"""The count of members past the threshold, with ties broken by the ensemble mean.

For a rare event no member is past the threshold in most cases. `fraction` cannot order those cases, so any
continuous score beats it. This method orders cases by the count, and by the mean where counts tie. Where
members are missing, the count is scaled up to the whole ensemble and rounded to a whole member.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from distheat.methods.forecasts import Chunk
from distheat.methods.fraction import members_past
from distheat.methods.kernels import Summary, kernel
from distheat.methods.method import Method


@kernel
def count_then_mean(past: jax.Array, summary: Summary, thresholds: jax.Array, members: float) -> jax.Array:
    """One number that sorts by the count and then by the mean, spread over the histograms' bins.

    Each count gets an interval of its own within (−1, 1), and the mean picks the place in it. Most cases
    have a count near zero or near all members, so the intervals there are the widest.
    """
    count, excess = whole_count(past, summary, members), summary.mean - thresholds[:, None]
    # Means crowd around the threshold where the spread is small, and around zero where the skill is.
    place = (squashed(excess, 0.5) + 2 * squashed(summary.mean, 0.7)) / 3
    count = jnp.where(past == 0, -1, jnp.where(past == summary.size, members + 1, count))
    low, high = (_edge(count + side, members) for side in (-0.5, 0.5))
    return undoing_bins((low + high) / 2 + 0.49 * (high - low) * place)


def _edge(count: jax.Array, members: float) -> jax.Array:
    """The point in [−1, 1] where the intervals of two neighbouring counts meet.

    No member past the threshold counts as −1, and all members as one more than their number. Those two counts
    get the outer 15% at each end.
    """
    reach = jnp.sqrt(jnp.maximum(count + 0.5, 0)) - jnp.sqrt(jnp.maximum(members + 0.5 - count, 0))
    inner = 0.85 * reach / jnp.sqrt(members + 1)
    return jnp.where(count < -1, -1, jnp.where(count > members + 1, 1, inner))


def whole_count(past: jax.Array, summary: Summary, members: float) -> jax.Array:
    """The count, scaled up to the whole ensemble. The quarter rounds every exact half upward."""
    return jnp.floor((past * members + 0.25) / jnp.maximum(summary.size, 1) + 0.5)


def squashed(x: jax.Array, width: float) -> jax.Array:
    """An increasing map onto (−1, 1), which reaches a half at `width`."""
    return x / (width + jnp.abs(x))


def undoing_bins(order: jax.Array) -> jax.Array:
    """An increasing map from (−1, 1) to anomalies, under which equal steps span about as many bins."""
    return 3 * order / (1 - jnp.abs(order))


def score(chunk: Chunk, scale: Callable[..., jax.Array] = count_then_mean) -> jax.Array:
    """The count and the mean of each case, as one number on that `scale`."""
    return scale(chunk.once(members_past), chunk.summary, chunk.thresholds, float(len(chunk.members)))


METHOD = Method(
    name="fraction_tiebreak",
    label="Fraction, ties by the mean",
    description="The count of members at or past the threshold, with ties broken by the ensemble mean.",
    score=score,
    scale=2,
    phrase="the fraction of members with ties broken by the mean (fraction_tiebreak)",
    style=("#117733", "1", ":"),
)
