"""Standard normal random numbers: those of `jax.random.normal`, to within rounding, but faster on a CPU.

There JAX runs its generator as a loop and takes a logarithm that XLA does not vectorise. For a small network,
or one with cheap members, that is half of a forecast's time.
"""

import jax
import jax.numpy as jnp
import numpy as np

from distheat.core.normal import inverse_cdf

# The constants of the generator Threefry-2x32, with 20 rounds (Salmon and others, 2011).
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def normal_draws(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Independent numbers of that shape, in float32."""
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
