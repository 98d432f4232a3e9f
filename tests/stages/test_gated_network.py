"""The gated network with every extra input and the linear baseline, from the cube to the logged model."""

import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import distheat
from distheat.core.storage import Folder
from distheat.data.linear import Predictors, fit_linear
from distheat.data.prepared import Prepared
from distheat.tracking.state import store_of
from tests.running import TINY, succeed

pytestmark = pytest.mark.slow
DATE = "2001-05-10"
OPTIONS = [
    "model.network=gated",
    "model.options.levels=[1]",
    "model.extra_inputs=[anomalies, season, tendencies]",
    "train.optimiser=muon",
    "infer.mirrored=true",
    "evaluate.linear=true",
]


@pytest.fixture(scope="module")
def run(finished_run, tmp_path_factory):
    out = shutil.copytree(finished_run, tmp_path_factory.mktemp("gated") / "run")
    assert "Could not log" not in succeed("run", TINY, *OPTIONS, "--out", out)
    return out


def test_the_linear_baseline_is_scored_on_the_network_s_cases(run):
    prepared = Prepared.open(Folder(run), json.loads((run / "run.json").read_text())["latest"]["prepare"])
    starts = prepared.starts["test"]
    errors = (
        fit_linear(prepared).forecast(Predictors.of(prepared, starts, False))[:, 2]
        - prepared.anomalies(starts + 3)[:, 0]
    )
    chosen = "split == 'test' and lead == 3"
    rmse = pd.read_csv(run / "results" / "errors.csv").query(chosen).set_index("method")["rmse"]
    assert rmse["linear"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-3)
    auc = pd.read_csv(run / "results" / "auc.csv").query(f"{chosen} and quantile == 0.8").set_index("method")
    assert auc.loc["linear", "events"] == auc.loc["mean", "events"]


def test_a_forecast_and_the_logged_model_make_the_same_inputs_as_the_run(run, tmp_path, monkeypatch):
    succeed("forecast", run, "--date", DATE, "--out", tmp_path / "forecast.nc")
    uri, record = store_of(Folder(run))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    monkeypatch.setattr(sys, "path", list(sys.path))  # MLflow puts the model's own code first
    import mlflow.pyfunc

    model = mlflow.pyfunc.load_model(f"runs:/{record.run_id}/forecaster", dst_path=str(tmp_path))
    cube = distheat.open_cube(run).sel(time=slice(None, DATE)).isel(time=slice(-4, None))
    fields = {"2m_temperature": cube["2m_temperature"], "target": cube.target}
    fields["geopotential_500"] = cube.geopotential.sel(level=500)
    days = {"date": np.array([DATE])} | {name: field.values[None] for name, field in fields.items()}
    stored = distheat.open_ensemble(run, "validation").forecast.sel(time=DATE, lead=2)
    np.testing.assert_allclose(model.predict(days)["anomaly"][0, 1], stored, atol=1e-5)
