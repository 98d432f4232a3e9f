"""From four days of fields to an ensemble."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util

from distheat.core.storage import Arrays
from distheat.grids.cube import Cube
from distheat.grids.noise import perlin_noise
from distheat.model.devices import chunk_size, even_chunk, gpu_memory
from distheat.model.layers import initial_value
from distheat.model.networks.paper import Network
from distheat.settings.model import HISTORY, ModelSettings

Weights = dict[str, Any]
TRAINING, VALIDATION, FORECAST = range(3)  # the independent streams of one seed


def stream(seed: int | jax.Array, purpose: int) -> jax.Array:
    return jax.random.fold_in(jax.random.key(seed), purpose)


def member_keys(key: jax.Array, members: int) -> jax.Array:
    """A member's key does not depend on how many others there are."""
    return jax.vmap(partial(jax.random.fold_in, key))(jnp.arange(members))


def forecast_keys(seed: jax.Array, start: jax.Array, members: int) -> jax.Array:
    return member_keys(jax.random.fold_in(stream(seed, FORECAST), start), members)


def static_fields(cube: Cube, land: np.ndarray | None, settings: ModelSettings) -> np.ndarray:
    """Latitude, longitude and land (fields, cells), each within -1 and 1."""
    turn = np.deg2rad(cube.longitude)
    longitude = [np.cos(turn), np.sin(turn)] if settings.cyclic_longitude else [turn / np.pi - 1]
    surface = np.zeros(cube.cells) if land is None else 2 * np.nan_to_num(land) - 1
    return np.array([cube.latitude / 90, *longitude, surface], np.float32)


def network_inputs(window: jax.Array, static: jax.Array) -> jax.Array:
    """(cells, 67) at the paper's size, from a window (4, 16, cells) and static fields (3, cells)."""
    return jnp.concatenate([window.reshape(-1, window.shape[-1]), static]).T


def initial_weights(settings: ModelSettings, seed: int, channels: int, statics: int) -> Weights:
    """They do not depend on the size of the faces, so the smallest cube serves."""
    key, inputs = jax.eval_shape(jax.random.key, 0), np.zeros((Cube(4).cells, HISTORY * channels + statics))
    shapes = traverse_util.flatten_dict(jax.eval_shape(Network(settings).init, key, inputs, key)["params"])
    random = np.random.default_rng(seed)
    values = {path: initial_value(path, shapes[path].shape, random) for path in sorted(shapes)}
    return traverse_util.unflatten_dict(values)


def ensemble(network: Network, weights: Weights, inputs: jax.Array, keys: jax.Array, chunk: int) -> jax.Array:
    """Anomalies (members, leads, cells). What the members share is computed once."""
    bound = partial(network.apply, {"params": weights})
    shared = bound(inputs, method=Network.share)
    member = partial(bound, shared, method=Network.member)
    return jax.lax.map(member, keys, batch_size=chunk if chunk > 1 else None)


@partial(jax.jit, static_argnames=("network", "members", "chunk"))
def sample_step(
    weights: Weights,
    window: jax.Array,
    static: jax.Array,
    seed: jax.Array,
    start: jax.Array,
    *,
    network: Network,
    members: int,
    chunk: int,
) -> jax.Array:
    keys = forecast_keys(seed, start, members)
    return jnp.swapaxes(ensemble(network, weights, network_inputs(window, static), keys, chunk), 0, 1)


def first_noise(settings: ModelSettings, face_size: int, seed: int, start: int) -> np.ndarray:
    """The first channel (frequencies, cells) of the noise of a forecast's first member."""

    def noise(seed: jax.Array, start: jax.Array) -> jax.Array:
        key, channels = forecast_keys(seed, start, 1)[0], settings.width // 2
        return perlin_noise(key, face_size, channels, settings.noise_frequencies, settings.noise_sigma)[
            ..., 0
        ]

    return np.asarray(jax.jit(noise)(np.int32(seed), np.int32(start)))


@dataclass(frozen=True, eq=False)
class Forecaster:
    """Trained weights on this process's device."""

    settings: ModelSettings
    weights: Weights
    static: jax.Array
    seed: int
    chunk: int | None = None  # None: what suits the device

    @classmethod
    def load(
        cls, settings: ModelSettings, arrays: Arrays, static: np.ndarray, seed: int, chunk: int | None = None
    ) -> "Forecaster":
        return cls(settings, jax.device_put(nested(arrays)), jax.device_put(static), seed, chunk)

    def members(self, window: np.ndarray, start: int, members: int) -> jax.Array:
        """Anomalies (leads, members, cells). A member's noise depends only on seed, start and its number."""
        memory = gpu_memory()
        suited = chunk_size(members, window.shape[-1], self.settings.width, memory)
        return sample_step(
            self.weights,
            window,
            self.static,
            np.int32(self.seed),
            np.int32(start),
            network=Network(self.settings, tiled=memory is None),
            members=members,
            chunk=even_chunk(members, self.chunk or suited),
        )


def flat(weights: Weights) -> Arrays:
    return {name: np.asarray(array) for name, array in traverse_util.flatten_dict(weights, sep="/").items()}


def nested(arrays: Mapping[str, np.ndarray]) -> Weights:
    return traverse_util.unflatten_dict(dict(arrays), sep="/")
