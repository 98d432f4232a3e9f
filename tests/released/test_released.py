"""Run folders that releases wrote still open, and give the same numbers."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distheat
from distheat.stages.finished import open_finished
from distheat.storage import Folder
from tests.running import succeed

HERE = Path(__file__).parent
STUDY = HERE / "study.yaml"
UNSET_THEN = ["event.tail=hot", "event.spell_days=1", "event.thresholds=normal", "climatology.trend=false"]


@pytest.fixture(params=sorted(HERE.glob("*.tar.xz")), ids=lambda path: path.name)
def old(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "run"


def table(run, name):
    return pd.read_csv(run / "results" / f"{name}.csv")


def test_no_stage_is_redone_when_options_take_their_defaults(old):
    before = table(old, "auc")
    assert succeed("run", STUDY, *UNSET_THEN, "--out", old).count("already done") == 5
    pd.testing.assert_frame_equal(table(old, "auc"), before)
    assert (old / "results" / "report.html").exists()


def test_the_stored_weights_give_the_stored_members(old):
    finished, stored = open_finished(Folder(old)), distheat.open_ensemble(old, "validation")
    cube, start = finished.prepared.cube, finished.prepared.starts["validation"][0]
    days = start + np.arange(-3, 1)
    members = finished.predictor.members(start, cube.inputs(days), cube.targets(days))[1]
    expected = stored.forecast.isel(time=0).sel(lead=2).transpose("member", ...).values
    np.testing.assert_allclose(members, expected.reshape(members.shape), atol=1e-5)
    valid = stored.time.values[0] + np.timedelta64(2, "D")
    truth = distheat.open_cube(old).anomaly.sel(time=valid)
    np.testing.assert_allclose(truth, stored.obs.isel(time=0).sel(lead=2), atol=1e-6)


def test_it_still_forecasts(old, tmp_path):
    succeed("forecast", old, "--date", "2003-05-10", "--out", tmp_path / "forecast.nc")
    probability = xr.load_dataset(tmp_path / "forecast.nc").probability
    assert ((probability > 0) & (probability < 1)).all()


@pytest.mark.slow
def test_the_results_follow_again_from_its_checkpoint_and_ledgers(old, ray_running):
    before = {name: table(old, name) for name in ("auc", "errors", "probability")}
    for pattern in ("train/*/weights.npz", "tune/*/tuning.npz"):
        next(old.glob(pattern)).unlink()
    shutil.rmtree(next(old.glob("evaluate/*/tables")))
    assert "train (steps): 0/" not in succeed("run", STUDY, "--out", old)
    for name, expected in before.items():
        pd.testing.assert_frame_equal(table(old, name)[expected.columns], expected, atol=1e-9)
