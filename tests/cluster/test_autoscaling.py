"""A run on a cluster that starts with no workers, under Ray's own autoscaler and its imitation of a cloud."""

import pytest

from distheat.core.storage import Folder
from distheat.verify.results import Results
from tests.cluster.services import BIN, ROOT, kill
from tests.cluster.test_submitted_run import JOB_SECONDS, shard_nodes
from tests.stages.processes import ONE_BLOCK

pytestmark = pytest.mark.cluster
STORE = {"object_store_memory": 300_000_000}
COMMANDS = ("initialization", "setup", "head_setup", "worker_setup", "head_start_ray", "worker_start_ray")
CLUSTER = {
    "cluster_name": "growing",
    "max_workers": 3,
    **{f"{kind}_commands": [] for kind in COMMANDS},
    "file_mounts": {},
    "cluster_synced_files": [],
    "idle_timeout_minutes": 30,
    "head_node_type": "ray.head.default",  # the imitation knows no other name
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "cpu": {"resources": {"CPU": 1} | STORE, "node_config": {}, "min_workers": 0, "max_workers": 2},
        "gpu": {
            "resources": {"CPU": 1, "GPU": 1} | STORE,
            "node_config": {},
            "min_workers": 0,
            "max_workers": 1,
        },
    },
}


def test_the_stages_get_the_nodes_that_the_autoscaler_may_start(empty_site):
    site = empty_site
    head, address = site.start_autoscaling_head(CLUSTER)
    out, home = Folder(site.scratch / "grown"), str(site.home("growing"))

    def run(name, stage, *settings):
        command = (BIN / "distheat", stage, ROOT / "tests" / "tiny.yaml", f"compute.address={address}")
        job = site.start(name, *command, *ONE_BLOCK, *settings, "--out", out.url, HOME=home, RAY_TMPDIR=home)
        return job.wait(JOB_SECONDS), site.log(name).read_text()

    try:
        status, log = run("on-cpus", "run", "compute.device=cpu")
        assert status == 0, log
        assert Results.read(out / "results").tables["auc"].auc.notna().any()
        assert len(set(shard_nodes(out)["evaluate"])) == 2
        # There is no GPU yet. The autoscaler starts one, which is only a number, so JAX cannot use it.
        status, log = run("on-a-gpu", "infer", "compute.device=gpu", "infer.members=7")
        assert (status, "Ray gave this work a GPU" in log) == (2, True), log
    finally:
        kill(head)
