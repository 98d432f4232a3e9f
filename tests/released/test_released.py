"""Run folders that releases wrote still open, and give the same numbers."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import distheat
from distheat.runs.record import RunRecord
from distheat.stages.finished import open_finished
from distheat.storage import Folder
from tests.released.tables import assert_tables_are_kept
from tests.running import succeed

HERE = Path(__file__).parent
STUDY = HERE / "study.yaml"
ROUNDING = 3e-4  # the members are made again, and each processor's rounding swaps a few close cases
UNSET_THEN = ["event.tail=hot", "event.spell_days=1", "event.thresholds=normal", "climatology.trend=false"]


@pytest.fixture(params=sorted(HERE.glob("*.tar.xz")), ids=lambda path: path.name)
def old(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "run"


def test_options_that_take_their_defaults_change_no_address_before_evaluate(old):
    before = RunRecord.existing(Folder(old)).latest
    assert succeed("tune", STUDY, *UNSET_THEN, "--out", old).count("already done") == 1
    after = RunRecord.existing(Folder(old)).latest
    assert all(after[stage] == before[stage] for stage in ("prepare", "train", "infer", "tune"))


@pytest.mark.slow
def test_run_again_it_at_most_evaluates_and_keeps_its_tables(old, ray_running):
    before = distheat.open_results(old).tables
    is_current = "skill" in before  # then even its evaluation stands
    assert succeed("run", STUDY, *UNSET_THEN, "--out", old).count("already done") == 4 + is_current
    assert_tables_are_kept(before, distheat.open_results(old).tables, atol=ROUNDING)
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
    before = distheat.open_results(old).tables
    for pattern in ("train/*/weights.npz", "tune/*/tuning.npz"):
        next(old.glob(pattern)).unlink()
    shutil.rmtree(next(old.glob("evaluate/*/tables")))
    assert "train (steps): 0/" not in succeed("run", STUDY, "--out", old)
    assert_tables_are_kept(before, distheat.open_results(old).tables, atol=ROUNDING)
