"""The scores of an ensemble: functions of members (members, cases) in which NaN marks a missing one.

A score s in [0, 1] is returned as the anomaly Φ⁻¹(s). That ranks cases as s does, and does not saturate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from distheat.methods.chunks import kernel
from distheat.methods.normal import LARGEST, exp2m1, from_log_cdf, log1p, log_cdf

POWERS_AT_ONCE = 8  # lists of powers are padded to a multiple of this, so that few shapes are compiled


class Summary(NamedTuple):
    """What every score needs of a case's members. Each has shape (cases,)."""

    size: jax.Array
    lowest: jax.Array
    highest: jax.Array
    mean: jax.Array


def fold(step: Callable[[Any, jax.Array], Any], start: Any, members: jax.Array) -> Any:
    """A reduction over members. As a loop it is several times faster than XLA's own on CPUs."""
    return jax.lax.scan(lambda total, member: (step(total, member), None), start, members)[0]


@kernel
def summarise(members: jax.Array) -> Summary:
    def step(so_far: Summary, member: jax.Array) -> Summary:
        present, value = ~jnp.isnan(member), jnp.clip(member, -LARGEST, LARGEST)
        return Summary(
            so_far.size + present,
            jnp.where(value < so_far.lowest, value, so_far.lowest),
            jnp.where(value > so_far.highest, value, so_far.highest),
            so_far.mean + jnp.where(present, value, 0),
        )

    zero = jnp.zeros(members.shape[1], jnp.float32)
    size, lowest, highest, total = fold(step, Summary(zero, zero + LARGEST, zero - LARGEST, zero), members)
    # Clipping makes every score of identical members equal, to the last bit.
    return Summary(size, lowest, highest, jnp.clip(total / jnp.maximum(size, 1), lowest, highest))


def variance(members: jax.Array, summary: Summary) -> jax.Array:
    """With n − 1; zero for a single member."""
    squares = jnp.where(jnp.isnan(members), 0, jnp.clip(members, -LARGEST, LARGEST) - summary.mean) ** 2
    return squares.sum(axis=0) / jnp.maximum(summary.size - 1, 1)


@kernel
def log_ratios(members: jax.Array, summary: Summary) -> jax.Array:
    """log₂(Φ(xᵢ) / Φ(max x)), which all powers share. A missing member gets 0."""
    ratios = (log_cdf(members) - log_cdf(summary.highest)) / np.log(2)
    return jnp.where(members < summary.highest, jnp.where(ratios < 0, ratios, 0), 0)


@kernel
def power_mean(ratios: jax.Array, summary: Summary, powers: jax.Array) -> jax.Array:
    """s = (mean Φ(xᵢ)ᵖ)^(1/p), for powers (k, 1) or (k, cases).

    With rᵢ = Φ(xᵢ) / Φ(max x), ln s = ln Φ(max x) + ln(1 + mean(rᵢᵖ − 1)) / p. The largest member keeps
    the mean from underflowing, and subtracting 1 keeps the digits of members whose Φ is nearly 1.
    """
    zeros = jnp.zeros((len(powers), ratios.shape[1]), jnp.float32)
    total = fold(lambda total, ratio: total + exp2m1(powers * ratio), zeros, ratios)
    log_score = log_cdf(summary.highest) + log1p(total / jnp.maximum(summary.size, 1)) / powers
    return jnp.clip(from_log_cdf(log_score), summary.lowest, summary.highest)


@kernel
def fraction(members: jax.Array, summary: Summary, thresholds: jax.Array) -> jax.Array:
    """The share of members at or past each threshold: (thresholds, cases)."""
    zeros = jnp.zeros((len(thresholds), members.shape[1]), jnp.float32)
    past = fold(lambda total, member: total + (member >= thresholds[:, None]), zeros, members)
    # The barrier keeps a true division, so that 1 of 2 ties with 25 of 50.
    size = jax.lax.optimization_barrier(jnp.broadcast_to(jnp.maximum(summary.size, 1), past.shape))
    inside = from_log_cdf(log1p(past / size - 1))
    return jnp.where(past == 0, -LARGEST, jnp.where(past == size, LARGEST, inside))


@kernel
def gaussian(members: jax.Array, summary: Summary, thresholds: jax.Array) -> jax.Array:
    """The chance of passing each threshold under a normal fitted to the members: (thresholds, cases)."""
    excess, deviation = summary.mean - thresholds[:, None], jnp.sqrt(variance(members, summary))
    return jnp.where(deviation > 0, excess / deviation, jnp.where(excess >= 0, LARGEST, -LARGEST))


@kernel
def first_members(members: jax.Array, size: jax.Array) -> jax.Array:
    """The first `size` members that are present; the others become missing."""

    def step(seen: jax.Array, member: jax.Array) -> tuple[jax.Array, jax.Array]:
        return seen + ~jnp.isnan(member), jnp.where(seen < size, member, jnp.nan)

    return jax.lax.scan(step, jnp.zeros(members.shape[1], jnp.int32), members)[1]


def padded_powers(powers: Any) -> np.ndarray:
    """Powers as the column that `power_mean` takes. An undefined one becomes 1; the caller drops its rows."""
    column = np.nan_to_num(np.asarray(powers, np.float32), nan=1)[:, None]
    return np.pad(column, ((0, -len(column) % POWERS_AT_ONCE), (0, 0)), constant_values=1)
