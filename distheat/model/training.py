"""One step of Adam under CRPS, on any number of devices, as pure functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh, PartitionSpec

from distheat.model.architecture import Architecture, Weights
from distheat.model.forecaster import (
    TRAINING,
    VALIDATION,
    member_keys,
    network_inputs,
    stream,
)
from distheat.model.loss import mean_crps
from distheat.settings.model import TrainSettings

BATCH = "batch"  # the axis of a batch, and of the devices that share it
EVERYWHERE, SHARED_OUT = PartitionSpec(), PartitionSpec(BATCH)
VALIDATION_MEMBERS = 4


class State(NamedTuple):
    weights: Weights
    average: Weights  # the running average of the weights, which is what is validated and kept
    optimiser: Any


class Samples(NamedTuple):
    windows: Any  # (batch, history, channels, cells)
    truth: Any  # (batch, leads, cells)
    labels: Any  # (batch,), from which the noise follows: the slot in training, the start in validation


def optimiser(settings: TrainSettings) -> optax.GradientTransformation:
    """Adam, as in the paper, unless a schedule or weight decay is set."""
    rate: Any = settings.learning_rate
    if settings.schedule == "cosine":
        rise = settings.max_steps // 25
        rate = optax.warmup_cosine_decay_schedule(rate / 25, rate, rise, settings.max_steps, rate / 50)
    # Biases, slopes and the scales of normalisation do not decay.
    kernels = partial(jax.tree.map_with_path, lambda path, array: path[-1].key == "kernel" or array.ndim > 2)
    return optax.adamw(rate, weight_decay=settings.weight_decay, mask=kernels)


@dataclass(frozen=True)
class Steps:
    architecture: Architecture
    settings: TrainSettings
    mesh: Mesh
    chunk: int  # samples that a device takes at once

    def gradient(
        self, weights: Weights, samples: Samples, static: jax.Array, seed: jax.Array, step: jax.Array
    ) -> tuple[jax.Array, Weights]:
        """The loss of the global batch and its gradient, all-reduced."""
        settings = self.settings

        def on_device(
            weights: Weights, samples: Samples, static: jax.Array, seed: jax.Array, step: jax.Array
        ) -> tuple[jax.Array, Weights]:
            key = jax.random.fold_in(stream(seed, TRAINING), step)

            def loss(weights: Weights, chunk: Samples) -> jax.Array:
                one = partial(self._loss, weights, static, key, settings.members, settings.loss == "fair")
                return _over(one, chunk).sum() / settings.batch_size

            def add(total: Any, chunk: Samples) -> tuple[Any, None]:
                return jax.tree.map(jnp.add, total, jax.value_and_grad(loss)(weights, chunk)), None

            zero = jnp.zeros(()), jax.tree.map(jnp.zeros_like, weights)
            return jax.lax.psum(jax.lax.scan(add, zero, self._chunks(samples))[0], BATCH)

        specs = (EVERYWHERE, SHARED_OUT, EVERYWHERE, EVERYWHERE, EVERYWHERE)
        spread = jax.shard_map(
            on_device, mesh=self.mesh, in_specs=specs, out_specs=EVERYWHERE, check_vma=False
        )
        return spread(weights, samples, static, seed, step)

    def train(
        self, state: State, samples: Samples, static: jax.Array, seed: jax.Array, step: jax.Array
    ) -> tuple[State, jax.Array]:
        loss, gradient = self.gradient(state.weights, samples, static, seed, step)
        updates, moments = optimiser(self.settings).update(gradient, state.optimiser, state.weights)
        weights = optax.apply_updates(state.weights, updates)
        keep = jnp.minimum(self.settings.averaging, step / (step + 10))  # the random start is soon forgotten
        return State(weights, optax.incremental_update(weights, state.average, 1 - keep), moments), loss

    def validate(self, weights: Weights, samples: Samples, static: jax.Array, seed: jax.Array) -> jax.Array:
        """The sum of the samples' fair CRPS. The noise is the same each time, so that losses compare."""

        def on_device(weights: Weights, samples: Samples, static: jax.Array, seed: jax.Array) -> jax.Array:
            one = partial(self._loss, weights, static, stream(seed, VALIDATION), VALIDATION_MEMBERS, True)
            return jax.lax.psum(jax.lax.map(partial(_over, one), self._chunks(samples)).sum(), BATCH)

        specs = (EVERYWHERE, SHARED_OUT, EVERYWHERE, EVERYWHERE)
        spread = jax.shard_map(
            on_device, mesh=self.mesh, in_specs=specs, out_specs=EVERYWHERE, check_vma=False
        )
        return spread(weights, samples, static, seed)

    def _loss(
        self, weights: Weights, static: jax.Array, key: jax.Array, members: int, fair: bool, sample: Samples
    ) -> jax.Array:
        keys = member_keys(jax.random.fold_in(key, sample.labels), members)
        inputs = network_inputs(sample.windows, static)
        forecast = self.architecture.ensemble(
            weights, inputs, keys, 1 if self.architecture.tiled else members
        )
        return mean_crps(forecast, sample.truth, fair)

    def _chunks(self, samples: Samples) -> Samples:
        return jax.tree.map(lambda array: array.reshape(-1, self.chunk, *array.shape[1:]), samples)


def _over(one: Callable[[Samples], jax.Array], chunk: Samples) -> jax.Array:
    """`jax.vmap`, but a chunk of one gets no batch axis, which would slow a CPU's matrix products."""
    return (
        one(jax.tree.map(lambda array: array[0], chunk)) if len(chunk.labels) == 1 else jax.vmap(one)(chunk)
    )
