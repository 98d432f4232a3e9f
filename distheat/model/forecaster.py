"""The sample step, from four days of fields to an ensemble, with its inputs and its random keys."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util

from distheat.core.storage import Arrays
from distheat.data.background import Background
from distheat.grids.cube import Cube
from distheat.grids.domain import Domain
from distheat.model.architecture import Architecture, Weights
from distheat.model.devices import chunk_size, even_chunk, gpu_memory
from distheat.settings.model import HALF_LIVES, HISTORY, ModelSettings
from distheat.settings.schema import Settings

TRAINING, VALIDATION, FORECAST = range(3)  # the independent streams of one seed
_LEAST_TENDENCY = 0.03  # smaller changes, such as those of the season, are not blown up to a size of 1
_NONE = Background()


def stream(seed: int | jax.Array, purpose: int) -> jax.Array:
    """The random key for one purpose: TRAINING, VALIDATION or FORECAST."""
    return jax.random.fold_in(jax.random.key(seed), purpose)


def member_keys(key: jax.Array, members: int) -> jax.Array:
    """A random key for each member. It does not depend on how many others there are."""
    return jax.vmap(partial(jax.random.fold_in, key))(jnp.arange(members))


def static_fields(domain: Domain, land: np.ndarray | None, settings: ModelSettings) -> np.ndarray:
    """Latitude, longitude and land (fields, cells), each within -1 and 1."""
    (north, east), turn = domain.position, np.deg2rad(domain.longitude)
    longitude = [np.cos(turn), np.sin(turn)] if settings.cyclic_longitude else [east]
    surface = np.zeros(domain.cells) if land is None else 2 * np.nan_to_num(land) - 1
    return np.array([north, *longitude, surface], np.float32)


def network_inputs(
    window: jax.Array,
    static: jax.Array,
    settings: ModelSettings,
    memory: jax.Array | np.ndarray | None = None,
) -> jax.Array:
    """The inputs (cells, channels), from a window (days, daily channels, cells) and the static fields.

    The days come first, oldest first, then their tendencies and the memory if asked for, and last the static
    fields. At the paper's size that is 4 × 16 + 3 = 67 channels.
    """
    days = jnp.concatenate([window, tendencies(window)]) if "tendencies" in settings.extra_inputs else window
    return jnp.concatenate(
        [days.reshape(-1, days.shape[-1]), *([] if memory is None else [memory]), static]
    ).T


def tendencies(window: jax.Array) -> jax.Array:
    """Each channel's changes from day to day, divided by their root mean square over the window.

    Sea temperature and soil water change by a tenth of their anomalies in a day, yet those changes tell of
    the heat flux and the rain. A network is slow to find so small a difference between two of its inputs.
    """
    changes = jnp.diff(window, axis=0)
    return changes * jax.lax.rsqrt(jnp.mean(changes**2, axis=(0, 2), keepdims=True) + _LEAST_TENDENCY**2)


def memory_channels(settings: ModelSettings, targets: int) -> int:
    """The channels of the memory that a network gets."""
    return targets * len(HALF_LIVES) if "memory" in settings.extra_inputs else 0


def input_channels(settings: ModelSettings, fields: int, targets: int = 1) -> int:
    """The channels that a network gets from `fields` daily fields besides the first target's anomaly."""
    days = 2 * HISTORY - 1 if "tendencies" in settings.extra_inputs else HISTORY
    return (
        days * (fields + 1) + memory_channels(settings, targets) + len(static_fields(Cube(1), None, settings))
    )


def forecast_keys(seed: jax.Array, start: jax.Array, members: int) -> jax.Array:
    """The members' random keys for the forecast from day number `start`."""
    return member_keys(jax.random.fold_in(stream(seed, FORECAST), start), members)


def sample_step(
    weights: Weights,
    window: jax.Array,
    static: jax.Array,
    seed: jax.Array,
    start: jax.Array,
    memory: jax.Array | None = None,
    *,
    architecture: Architecture,
    members: int,
    chunk: int,
    antithetic: bool = False,
) -> jax.Array:
    """The network's members (outputs, members, cells). Antithetic members 2k, 2k + 1 have opposite noise."""
    keys, signs = forecast_keys(seed, start, members), None
    if antithetic:
        numbers = jnp.arange(members)
        keys, signs = keys[numbers // 2], 1.0 - 2.0 * (numbers % 2)
    inputs = network_inputs(window, static, architecture.settings, memory)
    return jnp.swapaxes(architecture.ensemble(weights, inputs, keys, chunk, signs), 0, 1)


@lru_cache(maxsize=8)
def _compiled_sample_step(architecture: Architecture) -> Callable[..., jax.Array]:
    step = partial(sample_step, architecture=architecture)
    return architecture.compiled(step, static_argnames=("members", "chunk", "antithetic"))


@dataclass(frozen=True, eq=False)
class Forecaster:
    """A trained network on this process's device, which forecasts from standardised inputs."""

    settings: Settings
    architecture: Architecture
    weights: Weights
    static: jax.Array

    @classmethod
    def load(cls, settings: Settings, domain: Domain, arrays: Arrays, static: np.ndarray) -> "Forecaster":
        """A forecaster from the `arrays` of `read_weights`, and the `static` of `static_fields`."""
        return cls(
            settings,
            Architecture.of(settings, domain),
            jax.device_put(nested(arrays)),
            jax.device_put(static),
        )

    def members(
        self, window: np.ndarray, start: int, members: int, background: Background = _NONE
    ) -> jax.Array:
        """Anomalies (outputs, members, cells). A member's noise depends only on seed, start and its number.

        Args:
            window: Standardised inputs (days, daily channels, cells), oldest first.
            start: The day number of the window's last day.
            members: The size of the ensemble.
            background: That of this start.
        """
        settings = self.settings
        suited = chunk_size(members, window.shape[-1], settings.model.width, gpu_memory())
        anomalies = _compiled_sample_step(self.architecture)(
            self.weights,
            window,
            self.static,
            np.int32(settings.seed),
            np.int32(start),
            background.memory,
            members=members,
            chunk=even_chunk(members, settings.compute.chunk or suited),
            antithetic=settings.infer.mirrored,
        )
        if background.baseline is not None:
            anomalies += background.baseline[:, None]
        if (inflation := settings.infer.inflation) != (1,):
            more = np.repeat(np.subtract(inflation, 1), len(anomalies) // len(inflation)).astype(np.float32)
            anomalies += more[:, None, None] * (anomalies - anomalies.mean(axis=1, keepdims=True))
        # Further on, NaN would pass for a missing member.
        if self.architecture.code and not jnp.isfinite(anomalies).all():
            raise self.architecture.error(
                "returned NaN or infinity in a forecast. Guard the step that can overflow."
            )
        return anomalies

    def first_noise(
        self, window: np.ndarray, start: int, memory: np.ndarray | None = None
    ) -> tuple[tuple[int, ...], np.ndarray]:
        """The frequencies of the first member's Perlin noise, if it has any, and one field at each."""
        frequencies: list[int] = []
        shape = self.architecture.shape

        def noise(weights: Weights, window: jax.Array, seed: jax.Array, start: jax.Array) -> jax.Array:
            inputs = network_inputs(window, self.static, self.settings.model, memory)
            key = forecast_keys(seed, start, 1)[0]
            for octaves, drawn in self.architecture.noise(weights, inputs, key):
                if octaves and drawn.shape[1] == math.prod(shape):  # not what is drawn after pooling
                    frequencies.extend(octaves)
                    return self.architecture.on_domain(drawn[..., 0].T.reshape(*shape, -1)).T
            return jnp.zeros((0, len(inputs)))

        seed = np.int32(self.settings.seed)
        fields = self.architecture.compiled(noise)(self.weights, window, seed, np.int32(start))
        return tuple(frequencies), np.asarray(fields)


def flat(weights: Weights) -> Arrays:
    """Nested weights as NumPy arrays, under names such as ``decoder/kernel``."""
    return {name: np.asarray(array) for name, array in traverse_util.flatten_dict(weights, sep="/").items()}


def nested(arrays: Mapping[str, np.ndarray]) -> Weights:
    """Weights as Flax takes them: the inverse of `flat`."""
    return traverse_util.unflatten_dict(dict(arrays), sep="/")
