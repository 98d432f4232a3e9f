"""The paper's network. Each block follows its table, with `width` in place of 32."""

import math
from functools import reduce
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from distheat.model.layers import HE_GAIN, HaloConv, PReLU, concat, max_pooling, output_shape, up_sampling
from distheat.model.noise import perlin_octaves
from distheat.settings.model import ModelSettings


class Conv(HaloConv):
    """Conv(filters, kernel × kernel, dilation) of the paper's tables. Stored weights carry this name."""


class Block(nn.Module):
    """The base of the blocks, whose numbers of filters are multiples of `width`."""

    width: int

    @nn.nowrap
    def conv_prelu(self, x: jax.Array, filters: int, kernel: int = 3, dilation: int = 1) -> jax.Array:
        """A convolution followed by a PReLU: one row of the paper's tables."""
        return PReLU()(Conv(filters, kernel, dilation)(x))


class Encoder(Block):
    """Two convolutions that turn the inputs into `width` features."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        """The encoded inputs (face, y, x, width)."""
        x = self.conv_prelu(x, self.width)
        return self.conv_prelu(x, self.width)


class NoiseModulator(Block):
    """The amplitudes (frequencies, face, y, x, width / 2) by which the Perlin noise is multiplied."""

    frequencies: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        """The amplitudes for these encoded inputs."""
        x = self.conv_prelu(x, self.width // 2 * self.frequencies)
        return jnp.moveaxis(x.reshape(*x.shape[:-1], self.frequencies, -1), -2, 0)


class NoiseMixer(Block):
    """A 1 × 1 convolution that mixes the modulated noise into the encoded inputs."""

    @nn.compact
    def __call__(self, encoded: jax.Array, noise: jax.Array) -> jax.Array:
        """The features of one member."""
        return self.conv_prelu(concat(encoded, noise), self.width, kernel=1)


class UNet(Block):
    """The U-Net of dilated convolutions, at full, half and quarter resolution."""

    @nn.compact
    def __call__(self, full: jax.Array) -> jax.Array:
        """One member's last features (face, y, x, width), from its first at full resolution."""
        w = self.width

        x = max_pooling(full)
        x = self.conv_prelu(x, 2 * w)
        half = self.conv_prelu(x, 2 * w, dilation=2)

        x = max_pooling(half)
        x = self.conv_prelu(x, 4 * w)
        x = self.conv_prelu(x, 4 * w, dilation=4)
        x = self.conv_prelu(x, 2 * w, dilation=8)

        x = concat(half, up_sampling(x))
        x = self.conv_prelu(x, 2 * w)
        x = self.conv_prelu(x, 2 * w, dilation=2)
        x = self.conv_prelu(x, w, dilation=4)

        x = concat(full, up_sampling(x))
        x = self.conv_prelu(x, w)
        x = self.conv_prelu(x, w, dilation=2)
        return self.conv_prelu(x, w)


class Shared(NamedTuple):
    """What all members of a forecast have in common."""

    encoded: jax.Array
    amplitudes: jax.Array


class Network(nn.Module):
    """Inputs (face, y, x, channels) and a member's random key give its anomalies (face, y, x, outputs)."""

    settings: ModelSettings

    def setup(self) -> None:
        """Make the five blocks. Stored weights carry these names."""
        width = self.settings.width
        self.encoder = Encoder(width)
        self.modulator = NoiseModulator(width, len(self.settings.noise_frequencies))
        self.mixer = NoiseMixer(width)
        self.unet = UNet(width)
        self.decoder = Conv(math.prod(output_shape()), kernel=1)

    def share(self, inputs: jax.Array) -> Shared:
        """The encoded inputs and the noise's amplitudes, which no member's noise affects."""
        inputs = inputs.astype(self.settings.precision)
        return Shared(self.encoder(inputs), self.modulator(inputs))

    def member(self, shared: Shared, key: jax.Array) -> jax.Array:
        """One member's anomalies: its modulated Perlin noise, through mixer, U-Net and decoder."""
        settings = self.settings
        perlin = perlin_octaves(
            key, shared.encoded, settings.width // 2, settings.noise_frequencies, settings.noise_sigma
        )
        # Fused with its neighbours, or summed as an axis, the noise is several times slower on a CPU.
        perlin = jax.lax.optimization_barrier(perlin.astype(settings.precision))
        noise = jax.lax.optimization_barrier(reduce(jnp.add, map(jnp.multiply, shared.amplitudes, perlin)))
        features = self.unet(self.mixer(shared.encoded, noise))
        return self.decoder(features.astype(jnp.float32))

    def __call__(self, inputs: jax.Array, key: jax.Array) -> jax.Array:
        """One member's anomalies."""
        return self.member(self.share(inputs), key)

    @staticmethod
    def draw_initial(
        path: tuple[str, ...], shape: tuple[int, ...], random: np.random.Generator
    ) -> np.ndarray | None:
        """The convolutions' kernels, with He's variance; XLA takes many seconds to compile Flax's draws.

        The decoder starts small, so that training starts near climatology.
        """
        if path[-1] != "kernel" or len(shape) != 5:
            return None
        gain = 0.1 if path[0] == "decoder" else HE_GAIN
        return random.normal(0, np.sqrt(gain / np.prod(shape[1:-1])), shape).astype(np.float32)
