"""Inference and a training step at the paper's size, on one core or one GPU."""

import os

import numpy as np

from benchmarks.timing import has_gpu, row, side_by_side
from distheat.grids.cube import Cube
from distheat.model.devices import Device, use_device
from distheat.settings.model import LEADS
from distheat.settings.schema import Settings

CHANNELS, STATICS, MEMBERS = 16, 3, 50


def useful_operations(weights, cells):
    """Two for each multiplication: in the first layers, in all shared ones, and in a member's own."""
    from distheat.model.forecaster import flat

    coarser = dict(enumerate([4, 4, 16, 16, 16, 4, 4, 4]))  # of the U-Net's layers, by number
    first = shared = member = 0
    for name, kernel in flat(weights).items():
        if name.endswith("kernel"):
            block, layer = name.split("/")[:2]
            operations = kernel.size * cells / (coarser.get(int(layer[5:]), 1) if block == "unet" else 1)
            if block in ("encoder", "modulator"):
                shared += operations
                first += operations * (layer == "Conv_0")
            else:
                member += operations
    return first, shared, member


def plain_steps(settings, shape, static):
    """As one would first write them: XLA's convolution, and the whole network mapped over members."""
    import jax
    import jax.numpy as jnp
    import optax

    from distheat.model.forecaster import network_inputs
    from distheat.model.layers import LayerContext
    from distheat.model.networks.paper import Network
    from distheat.model.training import mean_crps

    network, adam = Network(settings.model), optax.adam(1e-3)

    def sample(weights, window, key, members):
        inputs = network_inputs(window, static, settings.model).reshape(*shape, -1)
        copies = jnp.broadcast_to(inputs, (members, *inputs.shape))
        with LayerContext(tiled=False).active():
            outputs = jax.vmap(network.apply, (None, 0, 0))(
                {"params": weights}, copies, jax.random.split(key, members)
            )
        return jnp.swapaxes(outputs.reshape(members, -1, LEADS), 1, 2)

    def train(weights, moments, windows, truth, key):
        def loss(weights):
            def of_sample(window, truth, key):
                return mean_crps(sample(weights, window, key, settings.train.members), truth, fair=True)

            return jax.vmap(of_sample)(windows, truth, jax.random.split(key, len(truth))).mean()

        updates, moments = adam.update(jax.grad(loss)(weights), moments)
        return optax.apply_updates(weights, updates), moments

    return jax.jit(sample, static_argnums=3), jax.jit(train), adam


def measure(quick=False):
    gpu = has_gpu()
    if not gpu and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    use_device(Device(gpu=gpu))
    import jax

    from distheat.model.architecture import Architecture
    from distheat.model.forecaster import Forecaster, flat
    from distheat.model.training import Learner, Samples

    settings, random, ready = Settings(), np.random.default_rng(0), jax.block_until_ready
    cube = Cube(12 if quick else 48)
    cells, batch, repeats = cube.cells, settings.train.batch_size, 3
    static, windows, truth, square = (
        random.standard_normal(shape, np.float32)
        for shape in [
            (STATICS, cells),
            (batch, 4, CHANNELS, cells),
            (batch, LEADS, cells),
            (8192 if gpu else 2048,) * 2,
        ]
    )
    weights = Architecture.of(settings, cube).initial_weights(0, 4 * CHANNELS + STATICS)
    weights, key = jax.device_put(weights), jax.random.key(0)
    forecaster = Forecaster.load(settings, cube, flat(weights), static)
    learner, samples = (
        Learner(settings, cube, static, CHANNELS - 1, None),
        Samples(windows, truth, np.arange(batch, dtype="i4")),
    )
    plain_sample, plain_train, adam = plain_steps(settings, cube.shape, static)
    moments, square, product = adam.init(weights), jax.device_put(square), jax.jit(lambda a: a @ a)

    *products, sampling, plain_sampling, training, plain_training = side_by_side(
        repeats,
        *[lambda: ready(product(square))] * 12,
        lambda: ready(forecaster.members(windows[0], 0, MEMBERS)),
        lambda: ready(plain_sample(weights, windows[0], key, MEMBERS)),
        lambda: ready(learner.train(samples, 0)),
        lambda: ready(plain_train(weights, moments, windows, truth, key)),
    )
    rate = 2 * len(square) ** 3 / np.min(products, axis=0)  # the machine at its best
    first, shared, member = useful_operations(weights, cells)
    to_sample = shared + MEMBERS * member
    to_train = batch * (3 * (shared + settings.train.members * member) - first)  # inputs need no gradient
    rows = []
    for work, ours, plain, operations, times, share in [
        ("50-member inference", sampling, plain_sampling, to_sample, 3, 0.85),
        ("A training step", training, plain_training, to_train, 2, 0.6),
    ]:
        speeds = {"gflop": operations / 1e9, "matrix_gflops": rate / 1e9}
        rows += [
            row(work, "the plain version", plain / ours, at_least=times, seconds=ours, seconds_beside=plain),
            row(work, "the matrix-product rate", operations / ours / rate, at_least=share, **speeds),
        ]
    return rows
