"""Noise as layers. What a network draws through them changes sign for the second of an antithetic pair."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from distheat.grids.noise import normal_draws, perlin_noise
from distheat.model.layers import current_context, grid_of


def _for_this_member(noise: jax.Array, frequencies: tuple[int, ...] = ()) -> jax.Array:
    context = current_context()
    context.drawn.append((frequencies, noise))
    return noise if context.sign is None else context.sign * noise


def perlin_octaves(
    key: jax.Array, like: jax.Array, channels: int, frequencies: tuple[int, ...], sigma: float
) -> jax.Array:
    """Independent Perlin fields (frequencies, face, y, x, channels) on the grid of the activations `like`."""
    noise = _for_this_member(perlin_noise(key, grid_of(like), channels, frequencies, sigma), frequencies)
    return noise.reshape(len(frequencies), *like.shape[:-1], channels)


class PerlinNoise(nn.Module):
    """The paper's noise: smooth random fields on the sphere, with no seam. It has no weights.

    Call it with a random key and any activations `(face, y, x, ...)`, which give the grid. It returns
    `(face, y, x, len(frequencies) * channels)`, the channels of the first frequency first.

    Attributes:
        channels: The number of independent fields at each frequency.
        frequencies: The number of lattice cells across the domain, which is the globe or a region. Higher
            ones give finer noise.
        sigma: The spread of the logarithm of the gradients' lengths. 0 gives classic Perlin noise.

    Example:
        >>> import distheat, jax, numpy as np
        >>> fields = np.ones((6, 4, 4, 3), np.float32)
        >>> distheat.PerlinNoise(2, frequencies=(2, 4)).apply({}, jax.random.key(0), fields).shape
        (6, 4, 4, 4)
    """

    channels: int = 1
    frequencies: tuple[int, ...] = (2, 4, 8, 16)
    sigma: float = 0.5

    def __call__(self, key: jax.Array, like: jax.Array) -> jax.Array:
        """One member's noise at each frequency, on the grid of the features `like`."""
        octaves = perlin_octaves(key, like, self.channels, tuple(self.frequencies), self.sigma)
        return jnp.concatenate(list(octaves), axis=-1)


class NormalNoise(nn.Module):
    """Independent standard normal numbers, as from `jax.random.normal`, but fit for antithetic members.

    Call it with a random key and a shape. It returns an array of that shape, and has no weights.

    Example:
        >>> import distheat, jax
        >>> distheat.NormalNoise().apply({}, jax.random.key(0), (32,)).shape
        (32,)
    """

    def __call__(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        """One member's numbers, in an array of that shape."""
        return _for_this_member(normal_draws(key, shape))
