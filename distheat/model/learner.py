"""A network in training, on all the devices that JAX has joined."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from distheat.core.storage import Arrays
from distheat.grids.domain import Domain
from distheat.model.architecture import Architecture
from distheat.model.devices import chunk_size, even_chunk, gpu_memory
from distheat.model.forecaster import input_channels
from distheat.model.training import BATCH, REPLICATED, SHARDED, Samples, State, TrainingSteps, optimiser
from distheat.settings.schema import Settings


class Learner:
    """The state of training on this process's devices, with the compiled steps that advance it.

    Each process passes its own slots of a batch, and all must make the same calls in the same order.

    Args:
        static: The result of `static_fields`.
        fields: The number of daily input fields, besides the target's anomaly.
        saved: The `arrays` of a state to resume from, or None to begin anew.
    """

    def __init__(
        self, settings: Settings, domain: Domain, static: np.ndarray, fields: int, saved: Arrays | None
    ) -> None:
        train, memory = settings.train, gpu_memory()
        mesh = Mesh(np.array(jax.devices()), (BATCH,))
        slots = train.batch_size // mesh.size
        suited = chunk_size(slots, static.shape[1], settings.model.width, memory, train.members)
        chunk = even_chunk(slots, settings.compute.chunk or suited)
        architecture = Architecture.of(settings, domain)
        self.steps = TrainingSteps(architecture, train, mesh, chunk)
        self._train = architecture.compiled(self.steps.train, donate_argnums=0)
        self._validate = architecture.compiled(self.steps.validate)
        self._replicated, self._sharded = NamedSharding(mesh, REPLICATED), NamedSharding(mesh, SHARDED)

        weights = architecture.initial_weights(settings.seed, input_channels(settings.model, fields))
        state = State(weights, weights, jax.device_get(jax.jit(optimiser(train).init)(weights)))
        if saved is not None:
            state = jax.tree.map_with_path(lambda path, _: saved[_name(path)], state)
        self.state: State = self._put(state, self._replicated)
        self._constants = self._put((static, np.int32(settings.seed)), self._replicated)

    def train(self, samples: Samples, step: int) -> jax.Array:
        """Take step number `step`, counted from 0. The loss is returned before it is ready."""
        batch = self._put(samples, self._sharded)
        self.state, loss = self._train(self.state, batch, *self._constants, np.int32(step))
        return loss

    def gradient(self, samples: Samples, step: int) -> Arrays:
        """The gradient of the global batch's loss, by name, without taking a step."""
        batch = self._put(samples, self._sharded)
        gradient = self.steps.architecture.compiled(self.steps.gradient)
        return _named(gradient(self.state.weights, batch, *self._constants, np.int32(step))[1])

    def validate(self, samples: Samples) -> float:
        """The sum of the fair CRPS over the global batch, with the averaged weights."""
        batch = self._put(samples, self._sharded)
        return float(self._validate(self.state.average, batch, *self._constants))

    def arrays(self) -> Arrays:
        """The whole state under names such as ``average/decoder/kernel``."""
        return _named(self.state)

    @staticmethod
    def _put(tree: Any, sharding: NamedSharding) -> Any:
        return jax.tree.map(lambda array: jax.make_array_from_process_local_data(sharding, array), tree)


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _named(tree: Any) -> Arrays:
    return {_name(path): np.array(array) for path, array in jax.tree.leaves_with_path(tree)}
