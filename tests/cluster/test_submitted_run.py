"""jobs/smoke.yaml through `ray job submit`, on a head and two workers, with its folder on S3.

It runs the example network and method, so a user's code has to reach every node.
"""

import io
import json
import re
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pytest

from distheat.core.storage import Folder
from distheat.runs.record import RunRecord
from distheat.tracking.store import open_client
from distheat.verify.results import Results
from tests.cluster.services import BUCKET, MLFLOW, kill, wait_for

pytestmark = pytest.mark.cluster
JOB_SECONDS = 720
OWN_CODE = (
    "model.network=examples/network.py:ResidualNetwork",
    "model.options={width: 4, blocks: 1}",
    "evaluate.methods.debiased=examples/methods.py:SiteBias",
)


def folder(name):
    return Folder(f"s3://{BUCKET}/{name}")


def submit(cluster, name, *overrides):
    settings = ("jobs/smoke.yaml", f"tracking.uri={MLFLOW}", *OWN_CODE, *overrides)
    return cluster.submit(name, "run", *settings, "--out", folder(name).url)


def results_of(cluster, name, job):
    assert job.wait(JOB_SECONDS) == 0, cluster.log(name).read_text()[-8000:]
    return Results.read(folder(name) / "results")


@pytest.fixture(scope="module")
def calm(cluster):
    return results_of(cluster, "calm", submit(cluster, "calm"))


def test_the_results_are_whole(cluster, calm):
    auc = calm.tables["auc"].query("split == 'test' and method in ('power', 'debiased')")
    assert len(auc) == 2 * 3 * 12 and auc.auc.between(0, 1).all()
    assert (auc.cases == (91 - 11) * 96).all()  # each start whose twelve targets lie in the test's 91 days
    assert (folder("calm") / "results").exists("report.html")
    log = cluster.log("calm").read_text()
    assert "p_opt" in log and f"{folder('calm')}/results" in log and "Traceback" not in log


def test_both_workers_did_shards(cluster, calm):
    workers = {cluster.nodes()[address] for address in ("127.0.0.3", "127.0.0.4")}
    nodes = shard_nodes(folder("calm"))
    assert set(nodes["infer"]) == set(nodes["evaluate"]) == workers
    assert nodes["prepare"] and set(nodes["prepare"]) <= workers


def test_mlflow_holds_the_run_and_its_model(calm, tmp_path):
    client = open_client(MLFLOW)
    run = client.get_run(calm.summary["mlflow_run_id"])
    assert (run.info.status, run.data.params["train.workers"]) == ("FINISHED", "2")
    assert run.data.metrics["test_ri/q0.9"] == calm.summary["test_ri"]["0.9"]
    assert len(client.get_metric_history(run.info.run_id, "loss/validation")) > 1
    assert "report.html" in {file.path for file in client.list_artifacts(run.info.run_id)}

    import mlflow.pyfunc

    model = mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/forecaster", dst_path=str(tmp_path))
    fields = {
        spec.name: np.ones((1, *spec.shape[1:]), np.float32)
        for spec in model.metadata.signature.inputs.inputs
    }
    anomaly = model.predict(fields | {"date": np.array(["2002-05-01"])})["anomaly"]
    assert anomaly.shape == (1, 12, 4, 6, 4, 4) and np.isfinite(anomaly).all()


def test_a_mistake_fails_the_job_with_its_cause(cluster):
    assert submit(cluster, "mistyped", "train.max_step=3").wait(JOB_SECONDS) != 0
    assert cluster.ask_ray("jobs/mistyped")["driver_exit_code"] == 2
    log = cluster.log("mistyped").read_text()
    assert "max_steps" in log and "Traceback" not in log


def node_with(cluster, job, kind):
    """The address of a worker node, once an actor of this class lives on it."""

    def found():
        actors = cluster.ask_ray("v0/actors", limit=1000)["data"]["result"]["result"]
        busy = {one["node_id"] for one in actors if (one["state"], one["class_name"]) == ("ALIVE", kind)}
        return next((address for address, node in cluster.nodes().items() if node in busy), None)

    return wait_for(found, f"a {kind}", JOB_SECONDS, unless_ended=[job])


def preempt(cluster, address):
    """Another node takes its place, as an autoscaler sees to."""
    kill(cluster.workers[address])
    cluster.start_worker()


def test_losing_a_node_in_training_and_one_in_inference_changes_no_auc(cluster, calm):
    job, training = submit(cluster, "stormy"), folder("stormy") / "train"
    victim = node_with(cluster, job, "Trainer")
    wait_for(training.names, "the first checkpoint", JOB_SECONDS, unless_ended=[job])
    preempt(cluster, victim)
    preempt(cluster, node_with(cluster, job, "ShardWorker"))
    stormy = results_of(cluster, "stormy", job)

    log = cluster.log("stormy").read_text()
    assert (
        re.search("A trainer was lost. Training resumes from step [1-9]", log) and "A worker was lost" in log
    )
    gains = [column for column in calm.tables["auc"] if column.startswith("ri")]
    tables = (found.tables["auc"].drop(columns=gains) for found in (stormy, calm))
    pd.testing.assert_frame_equal(*tables, rtol=0, atol=1e-6)
    curve = open_client(MLFLOW).get_metric_history(stormy.summary["mlflow_run_id"], "loss/validation")
    assert sorted(point.step for point in curve) == list(calm.tables["training"].step)


def test_no_credential_is_kept(cluster, calm):
    files = fsspec.filesystem("s3", use_listings_cache=False)
    # Run folders, and MLflow's artifacts and models. Zarr's many chunks hold only floats.
    kept = files.cat([path for path in files.find(BUCKET) if not re.search(r"/c\.[\d.]+$", path)])
    kept |= {str(log): log.read_bytes() for log in cluster.log("calm").parent.iterdir()}
    kept["parameters"] = json.dumps(
        open_client(MLFLOW).get_run(calm.summary["mlflow_run_id"]).data.to_dictionary()
    ).encode()
    kept["jobs"] = json.dumps(cluster.ask_ray("jobs/")).encode()
    for name in [name for name in kept if name.endswith(".npz")]:
        with zipfile.ZipFile(io.BytesIO(kept[name])) as arrays:
            kept[name] = b"".join(map(arrays.read, arrays.namelist()))
    assert any(name.endswith("calm/run.json") for name in kept) and any("MLmodel" in name for name in kept)
    secrets = [secret.encode() for secret in cluster.secrets.values()]
    assert [name for name, content in kept.items() if any(secret in content for secret in secrets)] == []


def shard_nodes(out):
    """For each finished stage that has shards, the Ray node that did each one."""
    latest = RunRecord.existing(out).latest
    folders = {}
    if "prepare" in latest:
        folders["prepare"] = [out / "prepare" / latest["prepare"]["cube"] / "ledger"]
    for stage in {"infer", "tune"} & set(latest):
        folders[stage] = [out / stage / latest[stage] / "ledger"]
    if "evaluate" in latest:
        root = out / "evaluate" / latest["evaluate"] / "ledger"
        folders["evaluate"] = [root / "validation", root / "test"]
    return {
        stage: [str(folder.read_arrays(name)["ledger.node"]) for folder in found for name in folder.names()]
        for stage, found in folders.items()
    }
