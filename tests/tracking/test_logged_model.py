import json
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import distheat
from distheat.core.errors import UserError
from distheat.core.storage import Folder
from distheat.tracking.packaging import REQUIREMENTS
from distheat.tracking.state import store_of
from distheat.tracking.store import open_client

DATES = ["2001-05-10", "2001-06-02"]
ELSEWHERE = """
import sys
sys.modules.update(dict.fromkeys(set(sys.argv[1:]) - set(sys.modules)))  # as if they were not installed
import mlflow.pyfunc, numpy
model = mlflow.pyfunc.load_model("model")
numpy.save("anomaly.npy", model.predict(dict(numpy.load("days.npz")))["anomaly"])
print(sys.modules["distheat"].__file__)
"""


@pytest.fixture(scope="module")
def saved(finished_run, tmp_path_factory):
    """The model that the run logged, fetched from its store."""
    uri, record = store_of(Folder(finished_run))
    open_client(uri)
    import mlflow.artifacts

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", uri)
        folder = str(tmp_path_factory.mktemp("model"))
        return mlflow.artifacts.download_artifacts(f"runs:/{record.run_id}/forecaster", dst_path=folder)


@pytest.fixture(scope="module")
def model(saved):
    import mlflow.pyfunc

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", list(sys.path))  # MLflow puts the model's own code first
        return mlflow.pyfunc.load_model(saved)


@pytest.fixture
def days(finished_run):
    cube = distheat.open_cube(finished_run)
    fields = {"2m_temperature": cube["2m_temperature"], "target": cube.target}
    fields["geopotential_500"] = cube.geopotential.sel(level=500)
    return {"date": np.array(DATES)} | {
        name: np.stack([field.sel(time=slice(None, date))[-4:].values for date in DATES])
        for name, field in fields.items()
    }


def assert_the_runs_own_members(anomaly, finished_run):
    stored = distheat.open_ensemble(finished_run, "validation").forecast.sel(time=DATES, lead=2)
    np.testing.assert_allclose(anomaly[:, 1], stored, atol=1e-5)


def test_it_predicts_the_members_that_the_run_scored(model, days, finished_run):
    anomaly = model.predict(days)["anomaly"]
    assert anomaly.shape == (2, 12, 6, 6, 4, 4)
    assert_the_runs_own_members(anomaly, finished_run)
    about = model.metadata.metadata
    assert (
        about["simulated"]
        and about["units"]["target"] == "K"
        and set(about["p_opt"]) == {"0.5", "0.8", "0.9"}
    )


def test_a_model_that_names_the_first_release_s_loader_opens(
    saved, days, finished_run, tmp_path, monkeypatch
):
    import mlflow.pyfunc

    description = shutil.copytree(saved, tmp_path / "model") / "MLmodel"
    text = description.read_text()
    assert "distheat.tracking.logged_model" in text
    description.write_text(text.replace("distheat.tracking.logged_model", "distheat.stages.served"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    model = mlflow.pyfunc.load_model(str(tmp_path / "model"))
    assert_the_runs_own_members(model.predict(days)["anomaly"], finished_run)


def test_it_takes_a_scoring_servers_json(model, days):
    from mlflow.pyfunc import scoring_server

    body = json.dumps({"inputs": {name: values.tolist() for name, values in days.items()}})
    answer = scoring_server.invocations(body, "application/json", model, model.metadata.get_input_schema())
    predicted = json.loads(answer.response)["predictions"]["anomaly"]
    np.testing.assert_allclose(predicted, model.predict(days)["anomaly"], atol=1e-6)


def test_bad_input_is_refused(model, days):
    from mlflow.exceptions import MlflowException

    with pytest.raises(MlflowException, match="geopotential_500"):
        model.predict({name: values for name, values in days.items() if name != "geopotential_500"})
    with pytest.raises(MlflowException, match=r"[Ss]hape"):
        model.predict(days | {"target": days["target"][:, :3]})
    with pytest.raises(UserError, match="differ in length"):
        model.predict(days | {"date": days["date"][:1]})
    with pytest.raises(UserError, match="2001-02-30"):
        model.predict(days | {"date": np.array(["2001-02-30"] * 2)})
    days["target"][1, 2] = np.nan
    with pytest.raises(UserError, match=f"target is missing .* {DATES[1]}"):
        model.predict(days)


def test_it_holds_no_pickle(saved):
    files = [path for path in Path(saved).rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    assert {path.suffix for path in files if "code" not in path.parts} <= {
        "",
        ".json",
        ".npz",
        ".txt",
        ".yaml",
    }
    for path in Path(saved).rglob("*.npz"):
        assert all(array.dtype != object for array in np.load(path, allow_pickle=False).values())
    assert "distheat" not in Path(saved, "requirements.txt").read_text()


def with_dependencies(names, found):
    for name in set(map(canonicalize_name, names)) - found:
        found.add(name)
        needed = map(Requirement, metadata.requires(name) or [])
        with_dependencies([one.name for one in needed if not one.marker or one.marker.evaluate()], found)
    return found


@pytest.mark.slow
def test_it_runs_elsewhere_on_its_own_code_and_requirements(saved, days, finished_run, tmp_path):
    shutil.copytree(saved, tmp_path / "model")
    np.savez(tmp_path / "days.npz", **days)
    installed = with_dependencies(REQUIREMENTS, {"distheat"})
    absent = [
        module
        for module, owners in metadata.packages_distributions().items()
        if installed.isdisjoint(map(canonicalize_name, owners))
    ]
    assert "ray" in absent
    command = [sys.executable, "-c", ELSEWHERE, *absent]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / done.stdout.strip()).is_relative_to(tmp_path / "model")
    assert_the_runs_own_members(np.load(tmp_path / "anomaly.npy"), finished_run)
