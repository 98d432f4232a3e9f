"""What can be shown of the GPU path without a GPU."""

import re
from unittest import mock

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

from distheat.core.errors import RunError
from distheat.grids.cube import Cube
from distheat.grids.region import Region
from distheat.model.architecture import Architecture
from distheat.model.devices import chunk_size, memory_explained
from distheat.model.forecaster import input_channels, sample_step
from distheat.model.training import BATCH, Samples, State, TrainingSteps, optimiser
from distheat.settings.model import NETWORKS, ModelSettings, TrainSettings
from distheat.settings.schema import Settings

CELLS, MEMORY = 6 * 48**2, int(0.75 * 16e9)  # JAX takes three quarters of a GPU


def like(*shape, kind=np.float32):
    return jax.ShapeDtypeStruct(shape, kind)


def paper_steps(precision="float32"):
    """The train and sample steps as a 16 GB GPU would run them, each with its arguments."""
    model, train = ModelSettings(precision=precision), TrainSettings()
    with mock.patch.object(jax, "default_backend", return_value="gpu"):
        architecture = Architecture.of(Settings(model=model), Cube(48))
    weights = architecture.initial_weights(0, 67)
    chunk = chunk_size(8, CELLS, 32, MEMORY, train.members)
    steps = TrainingSteps(architecture, train, Mesh(np.array(jax.devices()[:1]), (BATCH,)), chunk)
    state = State(weights, weights, jax.eval_shape(optimiser(train).init, weights))
    samples = Samples(like(8, 4, 16, CELLS), like(8, 12, CELLS), like(8, kind=np.int32))
    constants = like(3, CELLS), like(kind=np.int32), like(kind=np.int32)

    def sample(*arguments):
        return sample_step(
            *arguments, architecture=architecture, members=50, chunk=chunk_size(50, CELLS, 32, MEMORY)
        )

    return {
        "train": (jax.jit(steps.train), (state, samples, *constants)),
        "sample": (jax.jit(sample), (weights, like(4, 16, CELLS), *constants)),
    }


@pytest.mark.parametrize(("step", "precision"), [("train", "bfloat16"), ("sample", "float32")])
@pytest.mark.slow
def test_steps_lower_for_cuda(step, precision):
    function, arguments = paper_steps(precision)[step]
    exported = jax.export.export(function, platforms=["cuda"])(*arguments)
    convolutions = re.findall(r"stablehlo\.convolution.*-> tensor<[\dx]+x(\w+)>", exported.mlir_module())
    # Each of the 14 layers takes three calls to cuDNN: the equator's faces and each cap. Training adds the
    # gradients of the kernels, and those of the activations in all but the two layers that read the inputs.
    assert len(convolutions) == {"sample": 3 * 14, "train": 3 * (14 + 14 + 12)}[step]
    assert set(convolutions) == {{"bfloat16": "bf16", "float32": "f32"}[precision]}
    assert exported.out_avals[-1].dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("step", ["train", "sample"])
def test_the_paper_s_size_fits_16_gb(step):
    function, arguments = paper_steps()[step]
    memory = function.lower(*arguments).compile().memory_analysis()
    total = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    print(f"{step}: {total / 1e9:.2f} GB")
    # The chunks are sized on the assumption that a step takes at most half of the device.
    assert 1e8 < total < MEMORY / 2
    assert memory.temp_size_in_bytes > 4 * CELLS * 32 * {"train": 8 * 2, "sample": 50}[step]  # all at once


def scatters(function, *arguments):
    lowered = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    return len(re.findall(r"stablehlo\.(?:select_and_)?scatter.?\(", lowered))


DOMAINS = {
    "cube": Cube(8),
    "region": Region.of(np.arange(10.0), np.arange(13.0)),
    "band": Region.of(np.arange(6.0), np.arange(16) * 22.5),
}
EVERY_OPTION = {"members": 9, "optimiser": "muon", "difference_weight": 1}


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize(("domain", "options"), [("cube", EVERY_OPTION), ("region", {}), ("band", {})])
@pytest.mark.slow
def test_no_training_step_has_a_scatter(network, domain, options):
    """With deterministic operations, XLA would turn each into a loop over its indices."""
    domain, train = DOMAINS[domain], TrainSettings(**options)
    model = ModelSettings(network=network, width=4, noise_frequencies=(2,), extra_inputs=("tendencies",))
    architecture = Architecture(model, domain, tiled=False)
    weights = jax.eval_shape(lambda: initial(architecture, input_channels(model, 2)))
    steps = TrainingSteps(architecture, train, Mesh(np.array(jax.devices()[:1]), (BATCH,)), 2)
    state = State(weights, weights, jax.eval_shape(optimiser(train).init, weights))
    samples = Samples(like(4, 4, 3, domain.cells), like(4, 12, domain.cells), like(4, kind=np.int32))
    constants = like(3, domain.cells), like(kind=np.int32), like(kind=np.int32)
    assert scatters(steps.train, state, samples, *constants) == 0


def initial(architecture, channels):
    key, inputs = jax.random.key(0), jax.numpy.zeros((*architecture.shape, channels))
    with architecture.running():
        return architecture.module.init(key, inputs, key)["params"]


def test_the_gradient_of_indexing_counts_as_a_scatter():
    assert scatters(jax.grad(lambda x: x[np.array([0, 0, 1])].prod()), like(2)) == 1


def test_chunks_shrink_to_fit_the_device():
    assert [chunk_size(50, CELLS, 32, memory) for memory in (None, 10**6, 10**9, MEMORY)] == [1, 1, 10, 50]


def test_running_out_of_memory_names_the_remedy():
    with pytest.raises(RunError, match=r"compute\.chunk"), memory_explained():
        jax.numpy.zeros((2**20, 2**20, 2**10)).block_until_ready()
