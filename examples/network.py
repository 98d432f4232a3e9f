"""A network of your own, to copy and change:

    distheat run demo model.network=examples/network.py:ResidualNetwork --out runs/residual

Its fields can be set from the settings, such as `model.options.blocks=4`.
"""

import flax.linen as nn
import jax.numpy as jnp

import distheat


class ResidualNetwork(nn.Module):
    """Residual blocks of ever wider convolutions, on the inputs and a few fields of Perlin noise."""

    width: int = 16
    blocks: int = 2

    @nn.compact
    def __call__(self, inputs, key):
        """From inputs (face, y, x, channels) and one member's random key to (face, y, x, 12)."""
        noise = distheat.PerlinNoise(channels=2, frequencies=(2, 8))(key, inputs)
        x = nn.Dense(self.width)(jnp.concatenate([inputs, noise], axis=-1))
        for block in range(self.blocks):
            x = x + distheat.HaloConv(self.width, dilation=2**block)(nn.gelu(nn.LayerNorm()(x)))
        return nn.Dense(12, kernel_init=nn.initializers.normal(0.02))(x)
