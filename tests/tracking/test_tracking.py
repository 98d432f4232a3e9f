import json
import os
import socket
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

import distheat
from distheat.core.errors import UserError
from distheat.core.storage import Folder
from distheat.settings.compute import TrackingSettings
from distheat.tracking.provenance import own_code
from distheat.tracking.state import is_logged, resolve_uri, sqlite_file
from distheat.tracking.store import open_client
from distheat.tracking.tracker import Tracker
from distheat.tracking.ui import first_page
from tests.tracking.tracked import ROWS, about, log_study, results


@pytest.fixture
def client():
    return open_client(resolve_uri(TrackingSettings()))


def children(client, run_id):
    experiment = client.get_run(run_id).info.experiment_id
    return client.search_runs([experiment], f"tags.`mlflow.parentRunId` = '{run_id}'")


def curve(client, run_id, key):
    return sorted((metric.step, metric.value) for metric in client.get_metric_history(run_id, key))


def logged(folder, identity="one", **settings):
    return is_logged(TrackingSettings(**settings), Folder(folder), identity)


def test_a_study_is_recorded_whole_and_silently(client, tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tracker = log_study(None, tmp_path / "run")
    assert tracker.problem is None
    run = client.get_run(tracker.run_id)
    assert (run.info.status, run.info.run_name) == ("FINISHED", "study")
    assert run.data.params == {"seed": "0", "model.width": "8", "data_fingerprint": "abc123"}
    assert (run.data.tags["version.jax"], run.data.tags["simulated"]) == ("0.1", "true")
    expected = {"p_opt/q0.9": 10, "test_ri/q0.9": 2.5, "fit/slope": 6, "test_auc/q0.9": 0.73}
    assert {key: run.data.metrics[key] for key in expected} == pytest.approx(expected)
    assert not {"p_opt/q0.98", "fit/r2"} & set(run.data.metrics)
    copy = Path(client.download_artifacts(tracker.run_id, "", str(tmp_path / "run")))
    assert (copy / "figures" / "auc.png").read_bytes() == b"picture"
    assert (copy / "sweep.csv").exists()
    by_quantile = {child.data.params["quantile"]: child for child in children(client, tracker.run_id)}
    sweep = curve(client, by_quantile["0.9"].info.run_id, "validation_by_p/auc")
    assert sweep == [(0, 0.7), (1000, 0.72), (2000, 0.71)]
    assert by_quantile["0.98"].data.tags["p_flag"] == "undefined"
    assert capfd.readouterr() == ("", "")
    assert os.listdir(tmp_path) == ["run"]


def test_the_data_the_code_and_the_view_are_recorded(client, tmp_path):
    facts = about() | {"code": own_code() | {"evaluate.methods.mine": "0123456789abcdef"}}
    facts["data"]["source"] = ["https://ana:hunter2@example.org/era5/*.nc?token=hunter2"]
    for _ in range(2):
        tracker = log_study(None, tmp_path, facts=facts)
    run = client.get_run(tracker.run_id)
    (dataset,) = (one.dataset for one in run.inputs.dataset_inputs)
    assert (dataset.name, dataset.digest) == ("era5/*.nc (simulated)", "abc123") and "hunter2" not in str(run)
    assert run.data.tags["mlflow.source.name"] == f"distheat {distheat.__version__} + mine 01234567"
    assert run.data.tags["code.evaluate.methods.mine"] == "0123456789abcdef"
    assert len(run.data.tags["code.distheat"]) == 16
    assert run.data.metrics["test_auc_of/mean/q0.9"] == pytest.approx(0.63)

    key = first_page(client, None).partition("viewStateShareKey=")[2]
    view = client.get_experiment(run.info.experiment_id).tags[f"mlflow.sharedViewState.{key}"]
    columns = json.loads(json.loads(view)["state"])["columnOrder"]
    assert columns[:3] == ["metrics.`p_opt/q0.9`", "metrics.`test_ri/q0.9`", "metrics.`fit/slope`"]


def test_logging_again_adds_nothing(client, tmp_path):
    first = log_study(None, tmp_path, facts=about(compute={"retries": 1}))
    second = log_study(None, tmp_path, facts=about(compute={"retries": 2}))
    assert (second.run_id, second.problem) == (first.run_id, None)
    assert curve(client, first.run_id, "loss/train") == [(10, 1), (20, 0.5), (40, 0.25)]
    assert len(curve(client, first.run_id, "p_opt/q0.9")) == 1
    found = children(client, first.run_id)
    assert sorted(len(curve(client, run.info.run_id, "validation_by_p/auc")) for run in found) == [0, 3]


@pytest.mark.parametrize(
    ("leads", "tuned", "key", "steps"),
    [
        ({1: 1, 7: 7}, 7, "lead", [(1, 0.79), (7, 0.73)]),
        ({1: 0.25, 7: 0.5}, 0.5, "hour", [(6, 0.79), (12, 0.73)]),
        ({7: float("nan")}, None, "lead", [(0, 0.73)]),
    ],
)
def test_leads_become_steps(client, tmp_path, leads, tuned, key, steps):
    found = results()
    auc = found.tables["auc"].query("lead in @leads")
    found.tables["auc"] = auc.assign(lead=auc.lead.map(leads))
    found.tables["errors"]["lead"] = min(leads.values())
    found.summary["tuning_lead"] = tuned
    tracker = log_study(None, tmp_path, found=found)
    assert tracker.problem is None
    assert client.get_run(tracker.run_id).data.metrics["test_auc/q0.9"] == pytest.approx(0.73)
    assert curve(client, tracker.run_id, f"test_rmse_by_{key}/mean") == [(steps[0][0], 0.5)]
    (child,) = (run for run in children(client, tracker.run_id) if run.data.params["quantile"] == "0.9")
    logged_curve = curve(client, child.info.run_id, f"test_auc_by_{key}/power")
    assert [(step, round(auc, 9)) for step, auc in logged_curve] == steps


def test_each_identity_has_its_own_run(tmp_path):
    first = log_study(None, tmp_path)
    assert logged(tmp_path) and not logged(tmp_path, "two")
    assert not logged(tmp_path, experiment="other") and not logged(tmp_path, name="renamed")
    assert log_study(None, tmp_path, "two").run_id != first.run_id
    assert not logged(tmp_path)
    assert log_study(None, tmp_path).run_id == first.run_id


def test_a_stage_alone_does_not_count_as_results(tmp_path):
    tracker = Tracker(TrackingSettings(), Folder(tmp_path))
    tracker.begin("one", about())
    tracker.end("FINISHED")
    assert not logged(tmp_path)
    assert is_logged(TrackingSettings(), Folder(tmp_path), "one", results=False)


@pytest.mark.parametrize("deleted", ["run", "experiment"])
def test_what_was_deleted_stays_so_and_the_study_is_logged_anew(client, tmp_path, deleted):
    experiment = uuid.uuid4().hex
    first = log_study(None, tmp_path, experiment=experiment)
    if deleted == "run":
        client.delete_run(first.run_id)
    else:
        client.delete_experiment(client.get_run(first.run_id).info.experiment_id)
    assert not logged(tmp_path, experiment=experiment)
    second = log_study(None, tmp_path, experiment=experiment)
    assert second.problem is None and logged(tmp_path, experiment=experiment)
    assert client.get_run(first.run_id).info.lifecycle_stage == "deleted"
    assert len(curve(client, second.run_id, "loss/train")) == len(ROWS)


@pytest.mark.parametrize("scheme", ["http", "postgresql"])
def test_a_store_that_is_down_costs_nothing_and_leaks_nothing(client, tmp_path, scheme, capfd, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        uri = f"{scheme}://ana:hunter2@127.0.0.1:{closed.getsockname()[1]}"
        tracker = log_study(uri, tmp_path)
    assert tracker.run_id is None and not logged(tmp_path, uri=uri)
    assert "Connection refused" in tracker.problem and "same command" in tracker.problem
    assert "hunter2" not in tracker.problem + (tmp_path / "tracking.json").read_text()
    assert capfd.readouterr() == ("", "")
    assert client.get_run(log_study(None, tmp_path).run_id).data.metrics["p_opt/q0.9"] == 10


def test_odd_names_and_credentials_in_settings(client, tmp_path):
    regions = {"Côte d'Azur": {"surface": "land"}, "Côte d/Azur": {"surface": "sea"}, "x" * 300: {"a": 1}}
    facts = about(regions=regions, source=["https://ana:hunter2@host/a.nc?token=hunter2"])
    tracker = log_study(None, tmp_path, facts=facts)
    params = client.get_run(tracker.run_id).data.params
    assert tracker.problem is None and {"land", "sea"} <= set(params.values())
    assert "hunter2" not in json.dumps(params)


def test_results_in_an_object_store_become_artifacts(client):
    tracker = log_study(None, f"memory://{uuid.uuid4().hex}/run")
    assert [file.path for file in client.list_artifacts(tracker.run_id, "figures")] == ["figures/auc.png"]


def test_trials_are_children(client, tmp_path):
    tracker = Tracker(TrackingSettings(), Folder(tmp_path))
    tracker.begin("search", about())
    tracker.log_trial("trial 1", {"model": {"width": 4}}, ROWS[:1], "RUNNING")
    tracker.log_trial("trial 1", {"model": {"width": 4}}, ROWS, "stopped")
    (trial,) = children(client, tracker.run_id)
    assert (trial.info.status, trial.data.params) == ("FINISHED", {"model.width": "4"})
    assert trial.data.metrics["loss/best_validation"] == 0.5
    assert len(curve(client, trial.info.run_id, "loss/validation")) == 3


def test_a_damaged_state_file_starts_a_new_run(tmp_path):
    (tmp_path / "tracking.json").write_text('{"runs": [')
    assert not logged(tmp_path)
    assert log_study(None, tmp_path).problem is None and logged(tmp_path)


def test_a_file_that_is_no_database_is_left_alone(tmp_path):
    (tmp_path / "notes.db").write_text("my notes, which are not a database")
    assert "not a database" in log_study(str(tmp_path / "notes.db"), tmp_path / "run").problem
    assert (tmp_path / "notes.db").read_text() == "my notes, which are not a database"


def test_which_store_is_used(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_DATA_HOME", "")
    assert sqlite_file(resolve_uri(TrackingSettings())) == tmp_path / ".local/share/distheat/mlflow.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:5000/")
    assert resolve_uri(TrackingSettings()) == "http://127.0.0.1:5000"
    assert resolve_uri(TrackingSettings(uri="sqlite:///a.db")) == f"sqlite:///{tmp_path}/a.db"


@pytest.mark.parametrize(
    "uri",
    ["./mlruns", "file:///tmp/mlruns", "host:5000", "http://", "http://a:b", "sqlite://", "a:hunter2@h"],
)
def test_what_is_no_store_is_refused(uri):
    with pytest.raises(UserError, match=r"tracking\.uri") as refusal:
        resolve_uri(TrackingSettings(uri=uri))
    assert "hunter2" not in str(refusal.value)


@pytest.mark.slow
def test_processes_create_one_store_together(tmp_path):
    home = tmp_path / "50% sure? é"
    code = "import sys; from tests.tracking.tracked import *; sys.exit(log_study(None, sys.argv[1]).problem)"
    environment = os.environ | {"XDG_DATA_HOME": str(home)}
    root = Path(__file__).parents[2]
    processes = [
        subprocess.Popen([sys.executable, "-c", code, tmp_path / name], env=environment, cwd=root)
        for name in "abc"
    ]
    assert [process.wait() for process in processes] == [0, 0, 0]
    client = open_client(resolve_uri(TrackingSettings(uri=str(home / "distheat" / "mlflow.db"))))
    experiment = client.get_experiment_by_name("distheat").experiment_id
    assert len(client.search_runs([experiment], "tags.`distheat.kind` = 'run'")) == 3
    assert len(list(home.rglob("summary.json"))) == 3
    assert sorted(os.listdir(tmp_path)) == [home.name, "a", "b", "c"]
