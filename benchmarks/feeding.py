"""Training fed by Ray Data, beside the same steps on the same trainer fed from memory."""

import numpy as np

from benchmarks.archives import prepared_demo
from benchmarks.timing import row, seconds


def measure(quick=False):
    rounds = 2 if quick else 20  # more than one pass of Ray Data holds
    sizes = ["data.face_size=16", "model.width=16", "data.levels=[500,700]", "splits.train=[2000,2002]"]
    steps = [f"train.max_steps={32 * (rounds + 1)}", "train.validate_every=100000"]
    with prepared_demo(*sizes, *steps) as (settings, prepared, _):
        from distheat.runtime.placement import Cluster
        from distheat.stages.train import ahead, gather, trainers
        from distheat.stages.training.feed import Feed

        feed = Feed(prepared, settings.train.batch_size, 1, 0)
        held = list(feed.rounds(0, 0, rounds))
        with trainers(Cluster.survey(settings.compute), settings, prepared, None) as (trainer,):

            def train(source):
                legs = ((trainer.train.remote(32 * n, 32 * n + 32, *own),) for n, (own,) in enumerate(source))
                for leg in ahead(legs):
                    gather(leg)

            train(held[:1])
            works = (lambda: train(feed.rounds(0, 0, rounds)), lambda: train(held))
            fed, memory = np.array([[seconds(work) for work in works] for _ in range(3)]).T
    work = "Training fed by Ray Data (faces of 16, width 16)"
    return [
        row(
            work,
            "the same steps fed from memory",
            memory / fed,
            at_least=0.9,
            seconds=fed,
            seconds_beside=memory,
        )
    ]
