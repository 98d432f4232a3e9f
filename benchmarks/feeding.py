"""Training fed by Ray Data, beside the same steps on the same trainer fed from memory.

A small network takes its real steps. At the paper's size a stand-in takes as long as a GPU is thought to.
"""

import time
from itertools import cycle, islice
from unittest import mock

import numpy as np
import psutil

from benchmarks.archives import prepared_demo
from benchmarks.timing import row, seconds

STEP_SECONDS = 0.017
SMALL = ("data.face_size=16", "model.width=16", "data.levels=[500,700]", "splits.train=[2000,2002]")
PAPER = (  # faces of 48 and, with the season's two, as many daily fields as the paper has
    "data.face_size=48",
    "data.inputs=[2m_temperature,geopotential,u_component_of_wind,v_component_of_wind,wind_speed,vorticity,"
    "toa_incident_solar_radiation,volumetric_soil_water_layer_1]",
    "data.levels=[500,700]",
    "model.extra_inputs=[season]",
    "splits.train=[2000,2000]",
    "splits.validation=[2001-06-01,2001-06-30]",
    "splits.test=[2002-06-01,2002-06-30]",
)


def measure(quick=False):
    small = _fed_and_from_memory(SMALL, 2 if quick else 10, stand_in=False)
    paper = _fed_and_from_memory(SMALL if quick else PAPER, 2 if quick else 40, stand_in=True)
    fed = [
        row(work, "the same steps fed from memory", times["seconds_beside"] / times["seconds"], 0.9, **times)
        for work, times in [
            ("Training fed by Ray Data (faces of 16, width 16)", small),
            ("Steps of 17 ms fed by Ray Data (the paper's size)", paper),
        ]
    ]
    return [*fed, row("The same steps fed from memory", "17 ms", STEP_SECONDS / paper["step_seconds_beside"])]


def _fed_and_from_memory(sizes, rounds, stand_in):
    """Seconds for `rounds` rounds once the feed has begun, and the cores it would take to keep up."""
    with prepared_demo(*sizes) as (settings, prepared, _):
        from distheat.runtime.placement import Cluster
        from distheat.stages import train as stage
        from distheat.stages.feed import Feed

        feed = Feed(prepared.for_model(settings.model), settings.train.batch_size, 1, settings.compute)
        held = list(feed.rounds(0, 0, 4))
        with (
            mock.patch.object(stage, "Trainer", _stand_in(stage.Trainer) if stand_in else stage.Trainer),
            stage.trainers(Cluster.survey(settings.compute), settings, prepared, None) as (trainer,),
        ):

            def timed(source):
                legs = ((trainer.train.remote(32 * n, 32 * n + 32, *own),) for n, (own,) in enumerate(source))
                began, legs = _processor_seconds(), stage.ahead(legs)
                stage.gather(next(legs))
                taken = seconds(lambda: [stage.gather(leg) for leg in legs])
                return taken, (_processor_seconds() - began) * rounds / (rounds + 1)

            timed(held[:1])
            turns = [
                [*timed(feed.rounds(0, 0, rounds + 1)), *timed(islice(cycle(held), rounds + 1))]
                for _ in range(3)
            ]
    fed, processor, memory, _ = np.transpose(turns)
    times = {"seconds": fed, "seconds_beside": memory, "step_seconds_beside": memory / (32 * rounds)}
    return times | {"cores_to_keep_up": processor / memory}


def _processor_seconds():
    """Used so far by this process and by Ray's."""
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return sum(sum(process.cpu_times()[:4]) for process in family if process.is_running())


def _stand_in(trainer):
    """The trainer, with a device that works through its steps while the next batches are put together."""

    class Loss(float):
        """Its value is the time at which it is ready."""

        def block_until_ready(self):
            time.sleep(max(0, self - time.monotonic()))

    class Device:
        busy_until = 0.0

        def train(self, samples, step):
            self.busy_until = max(self.busy_until, time.monotonic()) + STEP_SECONDS
            return Loss(self.busy_until)

    class StandIn(trainer):
        def start(self, coordinator, saved):
            self.learner = Device()

        def train(self, *arguments):
            losses = super().train(*arguments)
            Loss(losses[-1]).block_until_ready()
            return losses

    return StandIn
