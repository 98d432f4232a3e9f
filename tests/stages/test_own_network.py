"""The example network through every stage, on two trainers, and on to a forecast and a logged model."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import distheat
from distheat.core.storage import Folder
from distheat.settings.loading import load_settings
from distheat.stages.run_pipeline import RunPipeline
from distheat.tracking.state import store_of
from tests.running import TINY, command, succeed

pytestmark = pytest.mark.slow
EXAMPLE = Path(__file__).parents[2] / "examples" / "network.py"
DATE = "2001-05-10"


def arguments(file):
    return TINY, f"model.network={file}:ResidualNetwork", "model.options.width=6", "infer.mirrored=true"


@pytest.fixture(scope="module")
def run(finished_run, tmp_path_factory):
    """Its network's file is gone, as it is on a worker or a colleague's machine."""
    folder = tmp_path_factory.mktemp("own")
    out, file = shutil.copytree(finished_run, folder / "run"), shutil.copy(EXAMPLE, folder)
    assert "Could not log" not in succeed("run", *arguments(file), "train.workers=2", "--out", out)
    Path(file).unlink()
    return out


def trained_folder(run):
    return run / "train" / json.loads((run / "run.json").read_text())["latest"]["train"]


def test_it_learns_and_resumes_on_one_trainer_to_the_same_weights(run, tmp_path):
    out = shutil.copytree(run, tmp_path / "run")
    folder = trained_folder(out)
    first, last = json.loads((folder / "history.json").read_text())
    assert last["validation_loss"] < first["validation_loss"]
    for name in ("weights.npz", "checkpoint-00000040.npz"):
        (folder / name).unlink()
    assert "train (steps): 20/40" in succeed("train", *arguments(EXAMPLE), "--out", out)
    again, before = (np.load(trained_folder(one) / "weights.npz") for one in (out, run))
    assert "LayerNorm_0/scale" in again
    for name in before:
        np.testing.assert_allclose(again[name], before[name], atol=1e-4)


def test_a_forecast_runs_only_code_that_this_user_named(run, tmp_path, monkeypatch):
    def forecast(name, *more):
        return command("forecast", run, "--date", DATE, "--out", tmp_path / name, *more)

    assert forecast("own.nc").status == 0
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "colleague"))
    status, text = forecast("refused.nc")
    assert status == 2 and "--network FILE.py:Class" in text

    (tmp_path / "same.py").write_text(EXAMPLE.read_text() + "# a new comment\n")
    assert forecast("named.nc", "--network", f"{tmp_path}/same.py:ResidualNetwork").status == 0
    own, named = (xr.load_dataset(tmp_path / name).probability for name in ("own.nc", "named.nc"))
    xr.testing.assert_allclose(own, named)

    (tmp_path / "other.py").write_text(EXAMPLE.read_text().replace("nn.gelu", "jnp.cos"))
    status, text = forecast("other.nc", "--network", f"{tmp_path}/other.py:ResidualNetwork")
    assert status == 2 and "does not repeat" in text


def test_its_logged_model_gives_the_run_s_members(run, tmp_path, monkeypatch):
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


def test_a_network_s_data_file_is_part_of_its_address(finished_run, tmp_path):
    out, file = shutil.copytree(finished_run, tmp_path / "run"), tmp_path / "network.py"
    file.write_text(
        "import flax.linen as nn, numpy as np\nclass Net(nn.Module):\n    @nn.compact\n"
        f"    def __call__(self, x, key): return nn.Dense(12)(x) * np.load('{tmp_path}/scale.npy')\n"
    )
    addresses = []
    for scale in (1.0, 2.0, 1.0):
        np.save(tmp_path / "scale.npy", scale)
        pipeline = RunPipeline(
            load_settings(str(TINY), [f"model.network={file}:Net"]), Folder(out), ["prepare"]
        )
        with pipeline.with_cube():
            addresses.append(pipeline.addresses["train"])
    assert addresses[0] == addresses[2] != addresses[1]
