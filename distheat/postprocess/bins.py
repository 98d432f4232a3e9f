"""Turns scores on the scale of anomalies into the columns of a histogram, keeping their order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from distheat.methods.kernels import kernel

BINS = 2048
OFFSET_BITS = 5
_EXACT_CASES = 8192  # at each lead, or
_EXACT_TOTAL = 65_536  # over all leads
_FINEST, _WIDEST = np.float32(0.01), np.float32(1e4)


def is_small(cases: int, leads: int = 1) -> bool:
    """Whether a sample is small enough to keep each distinct score."""
    return cases <= _EXACT_CASES or cases * leads <= _EXACT_TOTAL


@dataclass(frozen=True, eq=False)
class Bins:
    """The columns of a histogram of scores.

    For a small sample they are `exact`: each float32 has its own. Otherwise there are about 2,000 fixed
    bins, and each threshold is an edge between two.
    """

    thresholds: np.ndarray
    exact: bool

    @property
    def width(self) -> int:
        """The number of bins."""
        return 2**32 if self.exact else BINS + len(self.thresholds)

    def codes(self, scores: Any) -> jax.Array:
        """The column of each score. Unless exact, `OFFSET_BITS` more bits say where in the bin it lies."""
        return _ordinals(scores) if self.exact else _binned(scores, self._thresholds)

    def scores(self, columns: np.ndarray) -> np.ndarray:
        """The score in the middle of each column."""
        return _from_ordinals(columns).astype(float) if self.exact else self._middles[columns]

    @cached_property
    def _thresholds(self) -> jax.Array:
        return jnp.asarray(self.thresholds)

    @cached_property
    def _middles(self) -> np.ndarray:
        """Each column's lower edge is found by bisection over the float32 numbers."""
        wanted = np.arange(self.width + 1)
        low, high = (
            np.asarray(_ordinals(np.full(wanted.shape, end)), np.int64) for end in (-_WIDEST, _WIDEST)
        )
        for _ in range(32):
            middle = (low + high) // 2
            reached = np.asarray(self.codes(_from_ordinals(middle))) >> OFFSET_BITS >= wanted
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        edges = _from_ordinals(high).astype(float)
        return (edges[1:] + edges[:-1]) / 2


@kernel
def _ordinals(scores: jax.Array) -> jax.Array:
    bits = jax.lax.bitcast_convert_type(jnp.where(scores == 0, 0, scores), jnp.uint32)
    return jnp.where(bits >> 31 == 1, ~bits, bits | np.uint32(2**31))


def _from_ordinals(ordinals: np.ndarray) -> np.ndarray:
    ordinals = ordinals.astype(np.uint32)
    return np.where(ordinals >> 31 == 1, ordinals ^ np.uint32(2**31), ~ordinals).view(np.float32)


@kernel
def _binned(scores: jax.Array, thresholds: jax.Array) -> jax.Array:
    """Most bins lie evenly over ordinary anomalies. The rest are even in the logarithm (a float's bits),
    which resolves both forecasts that have nearly relaxed to zero and very large scores."""
    size = jnp.where(jnp.abs(scores) < _WIDEST, jnp.abs(scores), _WIDEST)
    first, last = int(_FINEST.view(np.int32)), int(_WIDEST.view(np.int32))
    logarithm = (jax.lax.bitcast_convert_type(size + _FINEST, jnp.int32) - first) / (last - first)
    half = BINS // 2 << OFFSET_BITS
    steps = jnp.minimum((half * (0.6 * (1 - 3 / (3 + size)) + 0.4 * logarithm)).astype(jnp.int32), half - 1)
    codes = jnp.where(scores < 0, half - 1 - steps, half + steps)
    for threshold in thresholds:
        codes += (scores >= threshold) * 2**OFFSET_BITS
    return codes.astype(jnp.uint32)
