"""Three-dimensional Perlin noise, sampled on the sphere so that it has no seam, and the draws behind it.

A frequency counts lattice cells across the domain: the diameter of the globe, or that of a region.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np

from distheat.core.normal import inverse_cdf
from distheat.grids.cube import Cube
from distheat.grids.domain import Canvas

_CORNERS = np.array(list(product((0, 1), repeat=3)))
# Perlin noise vanishes on its lattice's nodes. Unshifted, every even frequency has a node at the centre
# of each face, and no member would differ there. Multiples of this shift keep the lattices apart.
_SHIFT = np.sqrt([2.0, 3.0, 5.0])
# The constants of the generator Threefry-2x32, with 20 rounds (Salmon and others, 2011).
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def perlin_noise(
    key: jax.Array, surface: Cube | Canvas, channels: int, frequencies: tuple[int, ...], sigma: float
) -> jax.Array:
    """Independent fields (frequencies, cells, channels). `sigma` spreads the gradients' log lengths."""
    grids = lattices(surface, frequencies)
    ends = np.cumsum([grid.nodes for grid in grids])
    gradients = jnp.split(random_gradients(key, int(ends[-1]), channels, sigma), ends[:-1])
    # The barriers keep a CPU from fusing the octaves into one loop, which it would not vectorise.
    octaves = list(map(interpolate, grids, jax.lax.optimization_barrier(gradients)))
    return jnp.stack(jax.lax.optimization_barrier(octaves))


def perlin_deviations(surface: Cube | Canvas, frequencies: tuple[int, ...], sigma: float) -> np.ndarray:
    """The standard deviation (frequencies, cells) of `perlin_noise`, which dips near the nodes."""
    component = np.exp(2 * sigma**2) / 3  # the variance of one component of a gradient
    squares = [(grid.weights**2).sum(axis=(1, 2)) for grid in lattices(surface, frequencies)]
    return np.sqrt(component * np.array(squares)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Lattice:
    """One octave of Perlin noise at fixed points, as a sparse linear map of the gradients at the nodes."""

    nodes: int  # only those next to a point
    corners: np.ndarray  # (points, 8): the nodes around each point
    weights: np.ndarray  # (points, 8, 3): what each component of each corner's gradient adds


@cache
def lattices(surface: Cube | Canvas, frequencies: tuple[int, ...]) -> tuple[Lattice, ...]:
    """The lattice of each frequency, at the surface's cells."""
    points = surface.noise_points
    return tuple(lattice(points, f, (octave + 1) * _SHIFT % 1) for octave, f in enumerate(frequencies))


def lattice(points: np.ndarray, frequency: int, shift: np.ndarray) -> Lattice:
    """The map for points (points, 3), with `frequency` lattice cells from −1 to 1 along each axis."""
    position = (points + 1) / 2 * frequency + shift
    corners = np.floor(position).astype(int)[:, None] + _CORNERS
    offsets = position[:, None] - corners
    blend = np.prod(1 - fade(np.abs(offsets)), axis=-1, keepdims=True)
    counted = corners - corners.min()
    used, numbers = np.unique(counted @ (counted.max() + 1) ** np.arange(3), return_inverse=True)
    return Lattice(len(used), numbers.reshape(-1, 8).astype(np.int32), (blend * offsets).astype(np.float32))


def fade(t: np.ndarray) -> np.ndarray:
    """Perlin's quintic step from 0 to 1, whose first two derivatives vanish at both ends."""
    return 6 * t**5 - 15 * t**4 + 10 * t**3


def random_gradients(key: jax.Array, nodes: int, channels: int, sigma: float) -> jax.Array:
    """Gradients (nodes, 3, channels) of uniform direction and log-normal length."""
    draws = normal_draws(key, (4, nodes, channels))
    direction = draws[:3] * jax.lax.rsqrt(draws[0] ** 2 + draws[1] ** 2 + draws[2] ** 2 + 1e-30)
    return jnp.moveaxis(direction * jnp.exp(sigma * draws[3]), 0, 1)


def interpolate(grid: Lattice, gradients: jax.Array) -> jax.Array:
    """The noise (points, channels) that the gradients give."""
    # Written out, the 24 terms fuse into one loop; as an einsum they take twenty times as long on a CPU.
    terms = [
        grid.weights[:, corner, axis, None]
        * gradients[:, axis].at[grid.corners[:, corner]].get(mode="promise_in_bounds")
        for corner, axis in product(range(8), range(3))
    ]
    return sum(terms[1:], terms[0])


def normal_draws(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Standard normal numbers in float32: those of `jax.random.normal` within rounding, but faster on a CPU.

    There JAX runs its generator as a loop and takes a logarithm that XLA does not vectorise. For a small
    network, or one with cheap members, that is half of a forecast's time.
    """
    words = jax.random.key_data(key)
    if words.shape != (2,):  # the key of another generator
        return jax.random.normal(key, shape)
    # One flat axis vectorises best. The barriers keep XLA from computing a value again for each of its uses.
    bits = jax.lax.optimization_barrier(_threefry(words, int(np.prod(shape))))
    signed = (bits >> 9).astype(jnp.int32).astype(jnp.float32) * 2.0**-22 + np.nextafter(np.float32(-1), 0)
    lower = inverse_cdf((1 - jnp.abs(signed)) / 2)
    return jax.lax.optimization_barrier(jnp.where(signed > 0, -lower, lower)).reshape(shape)


def _threefry(key: jax.Array, count: int) -> jax.Array:
    """32 random bits for each number from 0 to `count` − 1."""
    words = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = words[0], words[1] + jnp.arange(count, dtype=jnp.uint32)
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            left = left + right
            right = left ^ (right << rotation | right >> (32 - rotation))
        left, right = left + words[(group + 1) % 3], right + words[(group + 2) % 3] + (group + 1)
    return left ^ right
