import json
import subprocess
import sys

import pytest

from distheat.core.errors import UserError
from distheat.runtime.placement import Cluster
from distheat.settings.compute import ComputeSettings
from tests.running import TINY, command

LOGICAL_GPUS = """
import json, os, sys
from distheat.runtime.session import ray_session
with ray_session(num_cpus=2, num_gpus=2):
    import pyarrow, ray
    from distheat.cli import main
    from distheat.settings.compute import ComputeSettings
    from distheat.runtime.placement import Cluster
    from distheat.runtime.streams import stream

    class Probe:
        def gpus(self):
            return os.environ["CUDA_VISIBLE_DEVICES"]

    def seen_by_data(_):
        return pyarrow.table({"gpus": [len(ray.get_gpu_ids())], "jax": [os.environ["JAX_PLATFORMS"]]})

    cluster, found = Cluster.survey(ComputeSettings()), {}
    for turn in ("first", "second"):
        probe = ray.remote(Probe).options(**cluster.actor_options(2))
        actors = [probe.remote() for _ in range(cluster.pool_size(None))]
        found[turn] = sorted(ray.get([actor.gpus.remote() for actor in actors]))
        found["data"] = ray.get(list(stream(seen_by_data, 1, cpus=1, retries=0)))[0].to_pylist()
        for actor in actors:
            ray.kill(actor)
    print(json.dumps(found), flush=True)
    main(sys.argv[1:])
"""


@pytest.mark.parametrize("cores", [(1,), (2,), (3,), (64,), (1, 1), (2, 16)])
@pytest.mark.parametrize("actors", [1, 2, 3, 4])
def test_cpu_actors_always_leave_room_for_ray_data(cores, actors):
    reserved = Cluster(ComputeSettings(), 0, cores).reservation(actors)["num_cpus"]
    assert 0 < actors * reserved <= sum(cores) / 2
    assert reserved < 1 or reserved == int(reserved)


def test_gpus_are_never_shared():
    cluster = Cluster(ComputeSettings(), 2, (8,))
    assert [cluster.pool_size(wanted) for wanted in (None, 1, 5)] == [2, 1, 2]
    with pytest.raises(UserError, match="GPU of its own"):
        cluster.require_trainers(4)


def test_asking_for_an_absent_gpu_is_refused_before_any_work(ray_running, tmp_path):
    import ray

    if ray.cluster_resources().get("GPU"):
        pytest.skip("this machine has a GPU")
    status, text = command("run", TINY, "compute.device=gpu", "--out", tmp_path)
    assert (status, "compute.device=cpu" in text) == (2, True)
    assert not list(tmp_path.glob("prepare/*/ledger/*"))


@pytest.mark.slow
def test_logical_gpus_go_to_actors_in_turn_and_never_fall_back_to_cpus(tmp_path):
    arguments = [sys.executable, "-c", LOGICAL_GPUS, "run", TINY, "--out", tmp_path]
    ended = subprocess.run(arguments, capture_output=True, text=True, timeout=600)
    assert json.loads(ended.stdout.splitlines()[0]) == {
        "first": ["0", "1"],
        "second": ["0", "1"],
        "data": [{"gpus": 0, "jax": "cpu"}],
    }
    assert (ended.returncode, "cuda extra" in ended.stderr) == (2, True)
    assert not list(tmp_path.glob("train/*/*"))
