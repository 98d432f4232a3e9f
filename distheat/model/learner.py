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
from distheat.model.training import BATCH, EVERYWHERE, SHARED_OUT, Samples, State, Steps, optimiser
from distheat.settings.schema import Settings


class Learner:
    """Each process passes its own slots of a batch, and all must make the same calls in the same order."""

    def __init__(
        self,
        settings: Settings,
        domain: Domain,
        static: np.ndarray,
        fields: int,
        saved: Arrays | None,
    ) -> None:
        """From `fields` daily input fields. `saved` is the state to resume from."""
        train, memory = settings.train, gpu_memory()
        mesh = Mesh(np.array(jax.devices()), (BATCH,))
        slots = train.batch_size // mesh.size
        suited = chunk_size(slots, static.shape[1], settings.model.width, memory, train.members)
        chunk = even_chunk(slots, settings.compute.chunk or suited)
        architecture = Architecture.of(settings, domain)
        self.steps = Steps(architecture, train, mesh, chunk)
        self._train = architecture.compiled(self.steps.train, donate_argnums=0)
        self._validate = architecture.compiled(self.steps.validate)
        self._everywhere, self._shared_out = NamedSharding(mesh, EVERYWHERE), NamedSharding(mesh, SHARED_OUT)

        weights = architecture.initial_weights(settings.seed, input_channels(settings.model, fields))
        state = State(weights, weights, jax.device_get(jax.jit(optimiser(train).init)(weights)))
        if saved is not None:
            state = jax.tree.map_with_path(lambda path, _: saved[_name(path)], state)
        self.state: State = self._put(state, self._everywhere)
        self._constants = self._put((static, np.int32(settings.seed)), self._everywhere)

    def train(self, samples: Samples, step: int) -> jax.Array:
        """Take step number `step`, counted from 0. The loss is returned before it is ready."""
        batch = self._put(samples, self._shared_out)
        self.state, loss = self._train(self.state, batch, *self._constants, np.int32(step))
        return loss

    def gradient(self, samples: Samples, step: int) -> Arrays:
        batch = self._put(samples, self._shared_out)
        gradient = self.steps.architecture.compiled(self.steps.gradient)
        return _named(gradient(self.state.weights, batch, *self._constants, np.int32(step))[1])

    def validate(self, samples: Samples) -> float:
        batch = self._put(samples, self._shared_out)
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
