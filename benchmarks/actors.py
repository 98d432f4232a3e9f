"""Inference on two actors, each with one core or one GPU, beside one."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.archives import prepared_demo
from benchmarks.timing import row, side_by_side
from distheat.runtime.progress import Display


def measure(quick=False):
    sizes = ["data.face_size=16", "model.width=16", "splits.train=[2000,2000]"]
    with prepared_demo(*sizes) as (settings, prepared, out):
        from distheat.cases.network import RunCases
        from distheat.data.ensemble import EnsembleStore
        from distheat.model.architecture import Architecture
        from distheat.model.checkpoints import write_weights
        from distheat.model.forecaster import flat, input_channels
        from distheat.runs.ledger import Ledger
        from distheat.runs.outputs import run_study
        from distheat.runtime.placement import Cluster
        from distheat.runtime.pool import Pool
        from distheat.stages.infer import InferTask

        channels = input_channels(settings.model, len(prepared.cube.channels))
        write_weights(out, flat(Architecture.of(settings, prepared.cube.grid).initial_weights(0, channels)))
        starts = prepared.starts["validation"][: 16 if quick else 96]
        cases = RunCases(settings, prepared, run_study(settings, prepared).layout, out.url)
        store = EnsembleStore.create(out / "members.zarr", prepared.cube, starts, [7], settings.infer.members)
        task, cluster = (
            InferTask(cases, [store], Ledger(out / "ledger", "ensemble")),
            Cluster.survey(settings.compute),
        )
        if cluster.gpus < 3:  # both pools live at once
            cluster = replace(cluster, gpus=0)
        with (
            Pool(replace(cluster, cores=(1,)), 1, Display()) as single,
            Pool(replace(cluster, cores=(2,)), 2, Display()) as pair,
        ):
            works = (
                partial(pool.run, task, np.array_split(starts, 4), lambda _: None) for pool in (single, pair)
            )
            alone, together = side_by_side(3, *works)
    work = f"Inference on two {'GPU' if cluster.gpus else 'one-core'} actors"
    return [row(work, "one", alone / together, at_least=1.7, seconds=together, seconds_beside=alone)]
