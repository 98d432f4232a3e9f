"""The paper's network. Each block follows its table, with `width` in place of 32."""

from functools import reduce
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from distheat.grids.noise import perlin_noise
from distheat.model.convolution import face_size
from distheat.model.layers import Conv, PReLU, concat, max_pooling, up_sampling
from distheat.settings.model import LEADS, ModelSettings


class Block(nn.Module):
    width: int
    tiled: bool

    @nn.nowrap
    def conv_prelu(self, x: jax.Array, filters: int, kernel: int = 3, dilation: int = 1) -> jax.Array:
        return PReLU()(Conv(filters, kernel, dilation, self.tiled)(x))


class Encoder(Block):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = self.conv_prelu(x, self.width)
        return self.conv_prelu(x, self.width)


class NoiseModulator(Block):
    """The amplitudes (frequencies, cells, width / 2) by which the Perlin noise is multiplied."""

    frequencies: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = self.conv_prelu(x, self.width // 2 * self.frequencies)
        return jnp.swapaxes(x.reshape(len(x), self.frequencies, -1), 0, 1)


class NoiseMixer(Block):
    @nn.compact
    def __call__(self, encoded: jax.Array, noise: jax.Array) -> jax.Array:
        return self.conv_prelu(concat(encoded, noise), self.width, kernel=1)


class UNet(Block):
    @nn.compact
    def __call__(self, full: jax.Array) -> jax.Array:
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
    """Inputs (cells, channels) and a member's random key give its anomalies (leads, cells)."""

    settings: ModelSettings
    tiled: bool = True  # the convolution's form; the weights are the same for both

    def setup(self) -> None:
        width = self.settings.width
        self.encoder = Encoder(width, self.tiled)
        self.modulator = NoiseModulator(width, self.tiled, len(self.settings.noise_frequencies))
        self.mixer = NoiseMixer(width, self.tiled)
        self.unet = UNet(width, self.tiled)
        self.decoder = Conv(LEADS, kernel=1)

    def share(self, inputs: jax.Array) -> Shared:
        inputs = inputs.astype(self.settings.precision)
        return Shared(self.encoder(inputs), self.modulator(inputs))

    def member(self, shared: Shared, key: jax.Array) -> jax.Array:
        settings = self.settings
        perlin = perlin_noise(
            key,
            face_size(shared.encoded),
            settings.width // 2,
            settings.noise_frequencies,
            settings.noise_sigma,
        )
        # Fused with its neighbours, or summed as an axis, the noise is several times slower on a CPU.
        perlin = jax.lax.optimization_barrier(perlin.astype(settings.precision))
        noise = jax.lax.optimization_barrier(reduce(jnp.add, map(jnp.multiply, shared.amplitudes, perlin)))
        features = self.unet(self.mixer(shared.encoded, noise))
        return self.decoder(features.astype(jnp.float32)).T

    def __call__(self, inputs: jax.Array, key: jax.Array) -> jax.Array:
        return self.member(self.share(inputs), key)
