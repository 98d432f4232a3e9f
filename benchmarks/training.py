"""Training as the `train` stage runs it on all cores, feeding and validation included, on a small cube."""

import time

import numpy as np

from benchmarks.archives import prepared_demo
from benchmarks.network import useful_operations
from benchmarks.timing import row, seconds
from distheat.model.checkpoints import Checkpoint
from distheat.model.forecaster import nested

LEG = 256  # steps from one validation to the next. The first leg, which compiles, is not timed.
# The sizes of jobs/slab-paper.yaml.
SIZES = ("data.face_size=16", "model.width=16", "model.noise_frequencies=[2,4,8]", "splits.train=[2000,2002]")


def matrix_rate():
    """Operations a second in the best of twelve products, on all cores."""
    import jax

    square, product = jax.numpy.ones((2048, 2048)), jax.jit(lambda a: a @ a)
    return 2 * 2048**3 / min(seconds(lambda: product(square).block_until_ready()) for _ in range(13))


def measure(quick=False):
    leg, legs = (32, 2) if quick else (LEG, 4)
    steps = [f"train.max_steps={leg * legs}", f"train.validate_every={leg}", "train.validation_samples=176"]
    with prepared_demo(*SIZES, *steps, "model.extra_inputs=[]", "train.difference_weight=0") as demo:
        from distheat.runtime.placement import Cluster
        from distheat.stages.train import training

        settings, prepared, out = demo
        rates, ends, folder = [matrix_rate()], [], out / "train"
        cluster, checkpoint = Cluster.survey(settings.compute), Checkpoint.latest(folder, print)
        for now in training(cluster, settings, prepared, folder, checkpoint, print):
            if now.step % leg == 0:
                ends.append(time.perf_counter())
        rates.append(matrix_rate())
        first, shared, member = useful_operations(nested(checkpoint.best), prepared.cube.grid.cells)
    operations = settings.train.batch_size * (3 * (shared + settings.train.members * member) - first)
    each, rate = np.diff(ends) / leg, np.mean(rates)
    facts = {"seconds": each, "gflop": operations / 1e9, "matrix_gflops": rate / 1e9}
    work = "A step of `train` at faces of 16, width 16"
    return [row(work, "the matrix-product rate of all cores", operations / each / rate, 0.45, **facts)]
