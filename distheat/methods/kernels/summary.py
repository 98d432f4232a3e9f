"""The size, extremes, mean and variance of an ensemble.

Members have shape (members, cases), and NaN marks a missing one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from distheat.core.normal import LARGEST, log_cdf
from distheat.methods.kernels.chunks import kernel, on_accelerator


class Summary(NamedTuple):
    """The number of members present, and their minimum, maximum and mean. Each has shape (cases,)."""

    size: jax.Array
    lowest: jax.Array
    highest: jax.Array
    mean: jax.Array
    log_highest: jax.Array  # ln Φ(highest). Anywhere else, XLA would compute it again for each member.


def fold(step: Callable[[Any, jax.Array], Any], start: Any, members: jax.Array) -> Any:
    """A reduction over members. As a loop it is several times faster than XLA's own on CPUs."""
    return jax.lax.scan(lambda total, member: (step(total, member), None), start, members)[0]


@kernel
def summarise(members: jax.Array) -> Summary:
    """The summary of each case, in one pass over its members."""

    def step(so_far: tuple[jax.Array, ...], member: jax.Array) -> tuple[jax.Array, ...]:
        size, lowest, highest, total = so_far
        present, value = ~jnp.isnan(member), jnp.clip(member, -LARGEST, LARGEST)
        return (
            size + present,
            jnp.where(value < lowest, value, lowest),
            jnp.where(value > highest, value, highest),
            total + jnp.where(present, value, 0),
        )

    zero = jnp.zeros(members.shape[1], jnp.float32)
    size, lowest, highest, total = fold(step, (zero, zero + LARGEST, zero - LARGEST, zero), members)
    # Clipping makes every score of identical members equal, to the last bit.
    mean = jnp.clip(total / jnp.maximum(size, 1), lowest, highest)
    return Summary(size, lowest, highest, mean, log_cdf(highest))


def size_and_mean(members: jax.Array) -> tuple[jax.Array, jax.Array]:
    summary = summarise(members)
    return summary.size, summary.mean


def variance(members: jax.Array, summary: Summary) -> jax.Array:
    """The members' sample variance, which divides by n − 1. It is zero for a single member."""

    def add(total: jax.Array, member: jax.Array) -> jax.Array:
        return (
            total + jnp.where(jnp.isnan(member), 0, jnp.clip(member, -LARGEST, LARGEST) - summary.mean) ** 2
        )

    return fold(add, jnp.zeros_like(summary.mean), members) / jnp.maximum(summary.size - 1, 1)


def in_order(members: Any) -> Any:
    """The members as (cases, members), each case sorted, with the missing ones last."""
    if on_accelerator(members):
        return jnp.sort(members.T, axis=-1)
    ordered = np.array(members.T, order="C")
    ordered.sort()  # on a CPU, NumPy sorts many times faster than XLA
    return ordered


@kernel
def first_members(members: jax.Array, size: jax.Array) -> jax.Array:
    """The first `size` members that are present; the others become missing."""

    def step(seen: jax.Array, member: jax.Array) -> tuple[jax.Array, jax.Array]:
        return seen + ~jnp.isnan(member), jnp.where(seen < size, member, jnp.nan)

    return jax.lax.scan(step, jnp.zeros(members.shape[1], jnp.int32), members)[1]
