"""Every wait for Ray ends, with a message that names its setting."""

import socket
import time
from contextlib import ExitStack

import numpy as np
import pytest

from distheat.core.errors import RunError, UserError
from distheat.runtime import session
from distheat.runtime.progress import Display
from distheat.settings.compute import ComputeSettings

IMPATIENT = ComputeSettings(stall_seconds=0.5)
STALLED = r"no progress within compute\.stall_seconds \(0\.5\)"
pytestmark = pytest.mark.usefixtures("ray_running")


def test_a_head_that_is_not_there(monkeypatch):
    monkeypatch.setattr(session, "_SECONDS_TO_JOIN", 0)
    with socket.socket() as closed, pytest.raises(UserError, match=r"Could not join.*nothing answered"):
        closed.bind(("127.0.0.1", 0))
        session._join(ExitStack(), f"127.0.0.1:{closed.getsockname()[1]}")


def test_trainers_that_hang():
    import ray

    from distheat.stages.train import gather

    hanging = ray.remote(lambda: time.sleep(3600)).remote()
    with pytest.raises(RunError, match=STALLED):
        gather([ray.put("done"), hanging], 0.5)
    ray.cancel(hanging, force=True)


def test_a_shard_that_hangs_is_told_from_one_that_is_slow():
    from distheat.runtime.placement import Cluster
    from distheat.runtime.pool import Pool

    def slow(shard, advance):
        for _ in shard:
            advance(1)
            time.sleep(0.1)

    reports = []
    with Pool(Cluster.survey(ComputeSettings(stall_seconds=4)), 1, Display()) as pool:
        pool.run(slow, [np.arange(50)], reports.append)
        assert reports[-1] == 50
        with pytest.raises(RunError, match="no progress"):
            pool.run(lambda *_: time.sleep(3600), [np.arange(1)], reports.append)


def test_a_trial_that_hangs():
    from ray import tune

    from distheat.runtime.trials import run_trials

    with pytest.raises(RunError, match=STALLED):
        run_trials(lambda _: time.sleep(3600), IMPATIENT, tune.Callback())
