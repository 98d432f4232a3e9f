"""A gated residual U-Net that runs once for a forecast, and members that cost little more than their noise.

The paper's network adds noise near its input, so every member pays for the whole U-Net. Here the U-Net is
deterministic. For each cell and lead it predicts the anomaly's mean, spread and skewness, and how its error
is correlated in space, from lead to lead and between targets. A member is noise with those properties.
"""

import math
from functools import reduce
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from distheat.core.errors import UserError
from distheat.grids.noise import perlin_deviations
from distheat.model.layers import HaloConv, concat, grid_of, output_shape
from distheat.model.noise import NormalNoise, perlin_octaves
from distheat.settings.model import ModelSettings

LEVELS = 3  # of resolution: whole faces, halves and quarters
LEAST_SPREAD = 0.02  # in local standard deviations
_LARGEST_INPUT = 8.0  # inputs are squeezed smoothly to within this many standard deviations
_MEAN_HYPOTENUSE = 1.3545  # the mean of √(1 + z²) for a standard normal z
# Learned fields are stored this many times smaller than they are used. Adam's steps have a fixed size, and a
# value that belongs to one cell has further to go than a weight that all cells share.
_FIELD_SCALE = 5.0
# The first standard deviation of a layer's output for inputs of 1, by its name; 1 for any other.
_FIRST_GAINS = {"from_fields": 0.5, "residual": 0.3, "up": 0.5, "decoder": 0.1}


class Distribution(NamedTuple):
    """What the members of a forecast have in common. Its fields end in (outputs, cells)."""

    mean: jax.Array
    spread: jax.Array
    skew: jax.Array  # between -1 and 1
    memory: jax.Array  # the correlation of the noise with that of the lead before
    amplitudes: jax.Array  # (scales, outputs, cells), of the noise at each scale; their squares add up to 1
    ties: jax.Array  # the weight of each earlier target's fresh noise in each later one's, whose own is 1
    grid: jax.Array  # (face, y, x, 0): it holds no values, and tells how the cells lie


class GatedBlock(nn.Module):
    """A residual step in which half of a convolution's channels multiply the other half.

    Products let it express advection, a wind times a gradient. The learned fields shift both halves, so the
    same kernel can act differently in each place.
    """

    filters: int

    @nn.compact
    def __call__(self, x: jax.Array, fields: jax.Array | None) -> jax.Array:
        """The features after the step."""
        normalised = x * jax.lax.rsqrt(jnp.mean(x * x, axis=-1, keepdims=True) + 1e-3)
        both = HaloConv(self.filters, name="convolution")(normalised)
        if fields is not None:
            both += _dense(fields, self.filters, "from_fields")
        value, gate = jnp.split(both, 2, axis=-1)
        return x + _dense(value * nn.hard_swish(gate + 1), x.shape[-1], "residual")


class GatedUNet(nn.Module):
    """The deterministic U-Net: `outputs` numbers for each cell. See `Network` for the options."""

    width: int
    levels: tuple[int, ...]
    learned_fields: int
    outputs: int

    @nn.compact
    def __call__(self, inputs: jax.Array) -> jax.Array:
        """The outputs of each cell, from the inputs (face, y, x, channels)."""
        widths = [self.width, 3 * self.width // 2, 3 * self.width // 2]
        fields = [self._fields(level, inputs) for level in range(max(self.levels) + 1)]

        def with_fields(x: jax.Array) -> jax.Array:
            return x if fields[0] is None else concat(x, fields[0])

        x = _dense(
            with_fields(inputs * jax.lax.rsqrt(1 + (inputs / _LARGEST_INPUT) ** 2)), widths[0], "encoder"
        )
        finer: list[jax.Array] = []  # what was left behind at each finer level on the way down
        for number, level in enumerate((*self.levels, 0)):
            while len(finer) < level:
                finer.append(x)
                x = _dense(_fold(x), widths[len(finer)], f"down-{number}-{len(finer)}")
            while len(finer) > level:
                x = _unfold(_dense(x, 4 * widths[len(finer) - 1], f"up-{number}-{len(finer)}")) + finer.pop()
            if number < len(self.levels):
                filters = 2 * widths[level] if level else widths[0]  # the finest level has most of the cells
                x = GatedBlock(filters, name=f"block-{number}")(x, fields[level])
        x = concat(x, nn.hard_swish(_dense(with_fields(x), widths[0], "hidden")))
        return _dense(x.astype(jnp.float32), self.outputs, "decoder")

    @nn.nowrap
    def _fields(self, level: int, inputs: jax.Array) -> jax.Array | None:
        if not self.learned_fields:
            return None
        faces, height, width, _ = inputs.shape
        shape = (faces, height >> level, width >> level, self.learned_fields)
        stored = self.param(f"fields-{level}", nn.initializers.normal(0.3 / _FIELD_SCALE), shape)
        return (_FIELD_SCALE * stored).astype(inputs.dtype)


class Network(nn.Module):
    """Inputs (face, y, x, channels) and a member's random key give its anomalies (face, y, x, outputs).

    Attributes:
        settings: It follows `width`, `noise_frequencies`, `noise_sigma` and `precision`.
        levels: The resolution of each block, in order: 0 for whole faces, 1 for halves, 2 for quarters.
        learned_fields: How many numbers each cell learns for itself, at each resolution. They stand for
            what the inputs do not say about a place, such as its mountains and its prevailing wind.
        mean_scale: Multiplies the predicted mean. Below 1, a network that departs from `model.baseline`
            begins closer to it, and the noise of its training moves it less.
    """

    settings: ModelSettings
    levels: tuple[int, ...] = (0, 1, 1, 2, 1, 1, 0)
    learned_fields: int = 0
    mean_scale: float = 1.0

    def __post_init__(self) -> None:
        levels = self.levels if isinstance(self.levels, tuple) else ()
        if not levels or not all(type(level) is int and 0 <= level < LEVELS for level in levels):
            raise UserError(
                "model.options.levels lists the resolution of each block as 0, 1 or 2, such as [0, 1, 0], "
                f"and cannot be {self.levels!r}."
            )
        if type(self.learned_fields) is not int or not 0 <= self.learned_fields <= 256:
            raise UserError(
                f"model.options.learned_fields is a whole number from 0 to 256, not {self.learned_fields!r}."
            )
        if type(self.mean_scale) not in (int, float) or not 0 <= self.mean_scale <= 10:
            raise UserError(f"model.options.mean_scale is a number from 0 to 10, not {self.mean_scale!r}.")
        super().__post_init__()

    def setup(self) -> None:
        """Make the U-Net, and each lead's weights of the noise's scales."""
        scales = len(self.settings.noise_frequencies) + 1  # the last is noise that differs in every cell
        targets, leads = output_shape()
        outputs = 4 * targets * leads + scales + math.comb(targets, 2) * leads
        self.unet = GatedUNet(self.settings.width, self.levels, self.learned_fields, outputs)
        self.scales_by_lead = self.param("scales_by_lead", nn.initializers.zeros, (scales, targets * leads))

    def share(self, inputs: jax.Array) -> Distribution:
        """The distribution that the U-Net predicts, which all members share."""
        outputs = self.unet(inputs.astype(self.settings.precision))
        outputs = outputs.reshape(-1, outputs.shape[-1]).T
        scales, size = self.scales_by_lead.shape
        mean, spread, skew, memory, by_cell, ties = jnp.split(outputs, np.cumsum([*[size] * 4, scales]))
        amplitudes = nn.sigmoid(by_cell)[:, None] * nn.sigmoid(self.scales_by_lead)[..., None]
        amplitudes *= jax.lax.rsqrt(sum(amplitudes**2) + 1e-12)
        spread = nn.softplus(spread + 0.3) + LEAST_SPREAD
        memory = 0.99 * jnp.tanh(memory + 0.8)
        return Distribution(
            self.mean_scale * mean, spread, jnp.tanh(skew), memory, amplitudes, ties, inputs[..., :0]
        )

    def member(self, shared: Distribution, key: jax.Array) -> jax.Array:
        """One member's anomalies: its own noise, given the shared distribution's properties."""
        fresh = reduce(jnp.add, shared.amplitudes * self._unit_noise(key, shared.grid))
        by_target = _tied(jnp.split(fresh, output_shape()[0]), shared.ties)
        noise = jnp.concatenate(
            list(map(_autoregression, by_target, jnp.split(shared.memory, len(by_target))))
        )
        # This stretches one tail and shortens the other. It keeps the order of members, and their mean.
        skewed = noise + shared.skew * (jnp.sqrt(1 + noise**2) - _MEAN_HYPOTENUSE)
        return (shared.mean + shared.spread * skewed).T.reshape(*shared.grid.shape[:-1], -1)

    def __call__(self, inputs: jax.Array, key: jax.Array) -> jax.Array:
        """One member's anomalies."""
        return self.member(self.share(inputs), key)

    @nn.nowrap
    def _unit_noise(self, key: jax.Array, like: jax.Array) -> jax.Array:
        """Independent fields (scales, outputs, cells), with a variance of 1 in every cell."""
        frequencies, sigma = self.settings.noise_frequencies, self.settings.noise_sigma
        smooth_key, rough_key = jax.random.split(key)
        outputs = math.prod(output_shape())
        smooth = perlin_octaves(smooth_key, like, outputs, frequencies, sigma)
        # Fused with its neighbours, the noise is several times slower on a CPU.
        smooth = jax.lax.optimization_barrier(smooth).reshape(len(frequencies), -1, outputs)
        smooth = jnp.swapaxes(smooth, 1, 2) / perlin_deviations(grid_of(like), frequencies, sigma)[:, None]
        rough = NormalNoise(parent=None)(rough_key, (1, *smooth.shape[1:]))
        return jax.lax.optimization_barrier(jnp.concatenate([smooth, rough]))

    @staticmethod
    def draw_initial(
        path: tuple[str, ...], shape: tuple[int, ...], random: np.random.Generator
    ) -> np.ndarray | None:
        """Kernels and learned fields, from NumPy: XLA takes many seconds to compile Flax's draws."""
        if path[-1].startswith("fields"):
            deviation = 0.3 / _FIELD_SCALE
        elif path[-1] == "kernel":
            fan_in = np.prod(shape[1:-1]) if len(shape) == 5 else shape[0]
            deviation = _FIRST_GAINS.get(path[-2].partition("-")[0], 1.0) / np.sqrt(fan_in)
        else:
            return None
        return random.normal(0, deviation, shape).astype(np.float32)


def _tied(fresh: list[jax.Array], ties: jax.Array) -> list[jax.Array]:
    """Each target's noise (leads, cells) with shares of the earlier targets', still with a variance of 1."""
    tied, weights = fresh[:1], iter(ties.reshape(-1, *fresh[0].shape))
    for own in fresh[1:]:
        pairs = list(zip(fresh[: len(tied)], weights, strict=False))
        total = own + sum(earlier * weight for earlier, weight in pairs)
        tied.append(total * jax.lax.rsqrt(1 + sum(weight**2 for _, weight in pairs)))
    return tied


def _autoregression(fresh: jax.Array, memory: jax.Array) -> jax.Array:
    """Noise (leads, cells) that follows the lead before by the correlation `memory`, with a variance of 1."""
    fresh = jnp.concatenate([fresh[:1], fresh[1:] * jnp.sqrt(1 - memory[1:] ** 2)])
    return jax.lax.scan(_remember, jnp.zeros_like(fresh[0]), (memory, fresh))[1]


def _remember(before: jax.Array, lead: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
    memory, fresh = lead
    now = memory * before + fresh
    return now, now


def _dense(x: jax.Array, features: int, name: str) -> jax.Array:
    """Mixes the channels of each cell. With the cells as one axis, a CPU's matrix product is faster."""
    mixed = nn.Dense(features, dtype=x.dtype, name=name)(x.reshape(-1, x.shape[-1]))
    return mixed.reshape(*x.shape[:-1], features)


def _fold(x: jax.Array) -> jax.Array:
    """Each 2 × 2 block of cells as one cell with four times the channels. Nothing is lost."""
    faces, height, width, channels = x.shape
    blocks = jnp.swapaxes(x.reshape(-1, 2, width // 2, 2 * channels), 1, 2)
    return blocks.reshape(faces, height // 2, width // 2, 4 * channels)


def _unfold(x: jax.Array) -> jax.Array:
    """The inverse of `_fold`."""
    faces, height, width, channels = x.shape
    blocks = jnp.swapaxes(x.reshape(-1, width, 2, channels // 2), 1, 2)
    return blocks.reshape(faces, 2 * height, 2 * width, channels // 4)
