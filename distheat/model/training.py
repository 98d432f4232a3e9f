"""Training: the CRPS loss, the optimiser, the steps as pure functions, and the learner that takes them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from distheat.core.storage import Arrays
from distheat.grids.domain import Domain
from distheat.model.architecture import Architecture, Weights
from distheat.model.checkpoints import require_fit
from distheat.model.devices import chunk_size, even_chunk, gpu_memory
from distheat.model.forecaster import (
    TRAINING,
    VALIDATION,
    flat,
    input_channels,
    member_keys,
    nested,
    network_inputs,
    stream,
)
from distheat.settings.model import TrainSettings
from distheat.settings.samples import target_offsets
from distheat.settings.schema import Settings

BATCH = "batch"  # the axis of a batch, and of the devices that share it
REPLICATED, SHARDED = PartitionSpec(), PartitionSpec(BATCH)
VALIDATION_MEMBERS = 4
_MOST_FOR_PAIRS = 8  # members; the CRPS of more is taken by ranks


def crps(members: jax.Array, truth: jax.Array, fair: bool) -> jax.Array:
    """The continuous ranked probability score, E|X − x| − ½ E|X − X'|, of members (n, ...).

    The paper divides the sum over pairs by n². The `fair` estimator divides it by n(n − 1).
    """
    n = len(members)
    if n <= _MOST_FOR_PAIRS:
        # Written out, these sums fuse with the rest. Along an axis they are many times slower on a CPU.
        errors = reduce(jnp.add, [jnp.abs(members[j] - truth) for j in range(n)])
        pairs = sum(jnp.abs(members[j] - members[k]) for j in range(n) for k in range(j))
    else:
        # By ranks, since the gradient of a sort is a scatter, which a deterministic GPU is very slow at.
        ranks = jnp.argsort(jnp.argsort(jax.lax.stop_gradient(members), axis=0), axis=0)
        errors = jnp.abs(members - truth).sum(axis=0)
        pairs = ((2.0 * ranks - n + 1) * members).sum(axis=0)
    return errors / n - pairs / (n * (n - 1 if fair else n))


def mean_crps(
    members: jax.Array, truth: jax.Array, fair: bool, weights: np.ndarray | None = None
) -> jax.Array:
    """The mean CRPS of the cases whose truth is known, or 0 if none is. `weights` broadcast to the truth."""
    known = jnp.isfinite(truth)
    scores = crps(members, jnp.where(known, truth, 0), fair)
    if weights is None:
        return jnp.where(known, scores, 0).sum() / jnp.maximum(known.sum(), 1)
    counted = jnp.where(known, weights, 0)
    return (counted * scores).sum() / jnp.maximum(counted.sum(), 1e-9)


def difference_crps(
    members: jax.Array, truth: jax.Array, shape: tuple[int, int, int], fair: bool, targets: int = 1
) -> jax.Array:
    """The mean CRPS of differences between nearby cells, between consecutive leads and between targets.

    CRPS judges each cell and lead alone, so it cannot tell members that are too smooth or too rough from
    good ones. The CRPS of a difference can, and it is still least for the true distribution. Five kinds of
    difference count equally: from lead to lead, and along y and x over one cell and a quarter of a face.
    With several targets, each pair on the same day is one more.

    Args:
        members: Anomalies (members, outputs, cells).
        truth: Anomalies (outputs, cells). A difference with a missing value is left out.
        shape: The grid's (face, y, x). Differences are taken within faces.
        fair: Whether to use the fair estimator.
        targets: The number of targets among the outputs.
    """
    members, truth = (array.reshape(*array.shape[:-2], targets, -1, *shape) for array in (members, truth))
    steps = [(-4, 1), *((axis, step) for axis in (-2, -1) for step in (1, max(1, shape[axis] // 4)))]
    steps += [(-5, step) for step in range(1, targets)]
    scores = [mean_crps(_difference(members, *step), _difference(truth, *step), fair) for step in steps]
    return jnp.mean(jnp.stack(scores))


def _difference(array: jax.Array, axis: int, step: int) -> jax.Array:
    later = jax.lax.slice_in_dim(array, step, None, axis=array.ndim + axis)
    return later - jax.lax.slice_in_dim(array, 0, -step, axis=array.ndim + axis)


def optimiser(settings: TrainSettings) -> optax.GradientTransformation:
    """The optimiser: Adam, as in the paper, unless a schedule, weight decay or Muon is set."""
    rate: Any = settings.learning_rate
    if settings.schedule == "cosine":
        rise = settings.max_steps // 25
        rate = optax.warmup_cosine_decay_schedule(rate / 25, rate, rise, settings.max_steps, rate / 50)
    # Biases, slopes and the scales of normalisation do not decay.
    kernels = partial(jax.tree.map_with_path, lambda path, array: path[-1].key == "kernel" or array.ndim > 2)
    if settings.optimiser == "adam":
        return optax.adamw(rate, weight_decay=settings.weight_decay, mask=kernels)
    # Muon's steps are scaled to the usual size of Adam's, so one learning rate serves both kinds of weight.
    matrices = optax.chain(
        optax.contrib.scale_by_muon(beta=0.9, weight_dimension_numbers=partial(jax.tree.map, _as_matrix)),
        optax.stateless_with_tree_map(lambda step, _: 0.2 * _longer_side(step) ** 0.5 * step),
    )
    kinds = partial(jax.tree.map_with_path, lambda path, array: "muon" if _is_matrix(path, array) else "adam")
    return optax.chain(
        optax.partition({"muon": matrices, "adam": optax.scale_by_adam(b2=0.99)}, kinds),
        optax.add_decayed_weights(settings.weight_decay, kernels),
        optax.scale_by_learning_rate(rate),
    )


def _is_matrix(path: tuple, weight: jax.Array) -> bool:
    """Whether Muon trains a weight: the kernels of hidden layers. The `decoder` does better under Adam."""
    return path[-1].key == "kernel" and weight.ndim > 1 and "decoder" not in [part.key for part in path]


def _as_matrix(kernel: jax.Array) -> optax.contrib.MuonDimensionNumbers:
    """A kernel maps all its other axes to its last. The two of a halo convolution are separate matrices."""
    first = 1 if kernel.ndim == 5 else 0
    return optax.contrib.MuonDimensionNumbers(tuple(range(first, kernel.ndim - 1)), kernel.ndim - 1)


def _longer_side(kernel: jax.Array) -> int:
    return max(math.prod(kernel.shape[1 if kernel.ndim == 5 else 0 : -1]), kernel.shape[-1])


class State(NamedTuple):
    """All that a training step changes."""

    weights: Weights
    average: Weights  # the running average of the weights, which is what is validated and kept
    optimiser: Any


class Samples(NamedTuple):
    """A batch of standardised inputs, with the anomalies that followed them."""

    windows: Any  # (batch, history, channels, cells)
    truth: Any  # (batch, outputs, cells), less any baseline
    labels: Any  # (batch,), from which the noise follows: the slot in training, the start in validation
    memory: Any = None  # (batch, channels, cells), if it is an input


@dataclass(frozen=True)
class TrainingSteps:
    """The training and validation steps of one architecture, over a mesh of devices."""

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
                of_sample = partial(self._training_loss, weights, static, key)
                return _over_chunk(of_sample, chunk).sum() / settings.batch_size

            def add(total: Any, chunk: Samples) -> tuple[Any, None]:
                return jax.tree.map(jnp.add, total, jax.value_and_grad(loss)(weights, chunk)), None

            zero = jnp.zeros(()), jax.tree.map(jnp.zeros_like, weights)
            return jax.lax.psum(jax.lax.scan(add, zero, self._chunks(samples))[0], BATCH)

        return self._on_all_devices(on_device, weights, samples, static, seed, step)

    def train(
        self, state: State, samples: Samples, static: jax.Array, seed: jax.Array, step: jax.Array
    ) -> tuple[State, jax.Array]:
        """The state after step number `step`, and the global batch's loss before it."""
        loss, gradient = self.gradient(state.weights, samples, static, seed, step)
        updates, moments = optimiser(self.settings).update(gradient, state.optimiser, state.weights)
        weights = optax.apply_updates(state.weights, updates)
        keep = jnp.minimum(self.settings.averaging, step / (step + 10))  # the random start is soon forgotten
        return State(weights, optax.incremental_update(weights, state.average, 1 - keep), moments), loss

    def validate(self, weights: Weights, samples: Samples, static: jax.Array, seed: jax.Array) -> jax.Array:
        """The sum of the samples' fair CRPS. The noise is the same each time, so that losses compare."""

        def on_device(weights: Weights, samples: Samples, static: jax.Array, seed: jax.Array) -> jax.Array:
            of_sample = partial(self._validation_loss, weights, static, stream(seed, VALIDATION))
            return jax.lax.psum(
                jax.lax.map(partial(_over_chunk, of_sample), self._chunks(samples)).sum(), BATCH
            )

        return self._on_all_devices(on_device, weights, samples, static, seed)

    def _on_all_devices(self, step: Callable, weights: Weights, samples: Samples, *constants: Any) -> Any:
        """The result of `step`, where each device gets its share of the samples and a copy of the rest."""
        specs = (REPLICATED, SHARDED, *[REPLICATED] * len(constants))
        sharded = jax.shard_map(step, mesh=self.mesh, in_specs=specs, out_specs=REPLICATED, check_vma=False)
        return sharded(weights, samples, *constants)

    @property
    def _case_weights(self) -> np.ndarray | None:
        """What each output and cell counts for in the loss; None if all count the same."""
        cells = self.architecture.domain.weights
        if not self.settings.lead_decay:
            return cells
        days = np.tile(target_offsets(self.architecture.settings.leads), self.architecture.targets)
        leads = days[:, None] ** -self.settings.lead_decay
        return leads if cells is None else leads * cells

    def _training_loss(
        self, weights: Weights, static: jax.Array, key: jax.Array, sample: Samples
    ) -> jax.Array:
        settings, fair = self.settings, self.settings.loss == "fair"
        members = self._members(weights, static, key, settings.members, sample)
        loss = mean_crps(members, sample.truth, fair, self._case_weights)
        if not settings.difference_weight:
            return loss
        shape, targets = self.architecture.domain.shape, self.architecture.targets
        differences = difference_crps(members, sample.truth, shape, fair, targets)
        # Only its gradient is added, so that the loss that is logged compares with the one on validation.
        return loss + settings.difference_weight * (differences - jax.lax.stop_gradient(differences))

    def _validation_loss(
        self, weights: Weights, static: jax.Array, key: jax.Array, sample: Samples
    ) -> jax.Array:
        members = self._members(weights, static, key, VALIDATION_MEMBERS, sample)
        return mean_crps(members, sample.truth, True, self._case_weights)

    def _members(
        self, weights: Weights, static: jax.Array, key: jax.Array, count: int, sample: Samples
    ) -> jax.Array:
        keys = member_keys(jax.random.fold_in(key, sample.labels), count)
        inputs = network_inputs(sample.windows, static, self.architecture.settings, sample.memory)
        return self.architecture.training_ensemble(weights, inputs, keys)

    def _chunks(self, samples: Samples) -> Samples:
        return jax.tree.map(lambda array: array.reshape(-1, self.chunk, *array.shape[1:]), samples)


def _over_chunk(loss: Callable[[Samples], jax.Array], chunk: Samples) -> jax.Array:
    """`jax.vmap`, but a chunk of one gets no batch axis, which would slow a CPU's matrix products."""
    if len(chunk.labels) == 1:
        return loss(jax.tree.map(lambda array: array[0], chunk))
    return jax.vmap(loss)(chunk)


class Learner:
    """The state of training on this process's devices, with the compiled steps that advance it.

    Each process passes its own slots of a batch, and all must make the same calls in the same order.

    Args:
        static: The result of `static_fields`.
        fields: The number of daily input fields, besides the first target's anomaly.
        saved: The `arrays` of a state to resume from, or None to begin anew. Trained weights alone, under
            their own names, are begun from.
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

        channels = input_channels(settings.model, fields, architecture.targets)
        weights = architecture.initial_weights(settings.seed, channels)
        if saved is not None and not any(name.startswith("optimiser/") for name in saved):
            require_fit(saved, flat(weights), str(settings.train.initial_weights))
            weights, saved = nested(saved), None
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
