"""One finished run, checked against what can be worked out from its cube and members."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import log_ndtr, logsumexp, ndtri
from sklearn.metrics import roc_auc_score

import distheat
from distheat.core.storage import Folder
from distheat.data.time_chunks import TimeChunk
from distheat.grids.regrid import conservative
from distheat.readers.archive.simulated import simulated_weather
from distheat.runs.outputs import open_finished
from tests.running import TINY, command, succeed


@pytest.fixture
def copy(finished_run, tmp_path):
    return shutil.copytree(finished_run, tmp_path / "copy")


def table(run, name):
    return pd.read_csv(run / "results" / f"{name}.csv")


def stamps(run, *stages):
    return {path: path.stat().st_mtime_ns for stage in stages for path in (run / stage).rglob("*")}


def test_the_results_keep_the_contract(finished_run):
    summary = json.loads((finished_run / "results" / "summary.json").read_text())
    assert list(summary["p_opt"]) == list(summary["test_ri"]) == ["0.5", "0.8", "0.9"]
    assert {"slope", "intercept", "r2"} <= set(summary["fit"])
    assert len(summary["mlflow_run_id"]) == 32
    assert summary["about"]["simulated"]
    assert list(table(finished_run, "sweep")) == ["quantile", "p", "auc", "ri"]
    auc = table(finished_run, "auc").query("split == 'test'")
    methods = {
        "mean",
        "power",
        "power_fit",
        "max",
        "fraction",
        "gaussian",
        "persistence",
        "damped_persistence",
    }
    assert methods <= set(auc["method"])
    assert set(auc["lead"]) == set(range(1, 13))
    assert set(auc["cases"]) == {80 * 96}
    assert (finished_run / "results" / "figures" / "members.png").exists()


def test_the_cube_holds_the_source_and_anomalies_of_the_training_years(finished_run):
    cube = distheat.open_cube(finished_run)
    source = simulated_weather(2001, 2001).sel(time="2001-05-05")
    grid = open_finished(Folder(finished_run)).prepared.cube.grid
    regrid = conservative(source.latitude.values, source.longitude.values, grid)
    day = cube.sel(time="2001-05-05")
    assert cube["2m_temperature"].dims == cube.anomaly.dims == ("time", "face", "y", "x")
    np.testing.assert_allclose(
        day["2m_temperature"].values.ravel(), regrid(source["2m_temperature"]), rtol=1e-6
    )
    expected = regrid(source.geopotential.sel(level=500))
    np.testing.assert_allclose(day.geopotential.sel(level=500).values.ravel(), expected, rtol=1e-6)
    training = cube.anomaly.sel(time="2000")
    assert abs(training.mean()) < 0.05 and abs(training.std() - 1) < 0.05
    picked = {"time": [3, 1], "face": 2, "x": slice(1, 3)}
    xr.testing.assert_equal(distheat.open_cube(finished_run).isel(picked), cube.load().isel(picked))


def test_a_lead_is_that_many_days_after_the_last_input(finished_run):
    cube, ensemble = distheat.open_cube(finished_run), distheat.open_ensemble(finished_run, "validation")
    finished, start = open_finished(Folder(finished_run)), ensemble.time.values[5]
    days = cube.sel(time=start + np.arange(-3, 13) * np.timedelta64(1, "D"))
    anomaly, number = days.anomaly.values.reshape(16, -1), finished.prepared.starts["validation"][5]
    np.testing.assert_array_equal(ensemble.obs.sel(time=start, lead=2).values.ravel(), anomaly[3 + 2])

    window, truth, _ = TimeChunk.load(finished.prepared, np.array([number + 20, number])).sample(1, 12)
    np.testing.assert_array_equal(window[:, -1], anomaly[:4])
    np.testing.assert_array_equal(truth, anomaly[4:])

    inputs = np.stack([days["2m_temperature"][:4], days.geopotential[:4, 0]], axis=1).reshape(4, 2, -1)
    members = finished.predictor.members(number, inputs, inputs[:, :1])
    np.testing.assert_allclose(
        ensemble.forecast.sel(time=start, lead=2).values.reshape(6, -1), members[1], atol=1e-5
    )


def test_the_sweep_is_scikit_learn_s_on_the_stored_members(finished_run):
    ensemble = distheat.open_ensemble(finished_run, "validation")
    logs = log_ndtr(ensemble.forecast.transpose(..., "member").values.reshape(-1, 6).astype(float))
    truth = ensemble.obs.values.ravel()
    for row in table(finished_run, "sweep").itertuples():
        expected = roc_auc_score(truth >= ndtri(row.quantile), logsumexp(row.p * logs, axis=1))
        assert row.auc == pytest.approx(expected, abs=1e-4)


def test_the_baselines_errors_follow_from_the_cube(finished_run):
    cube = distheat.open_cube(finished_run)
    training, test = (
        cube.anomaly.sel(time=slice("2000-03", "2000-08")).values,
        cube.anomaly.sel(time=slice("2002-03-31", None)).values,
    )
    errors = table(finished_run, "errors").query("split == 'test'").set_index(["method", "lead"])["rmse"]
    for lead in (1, 12):
        slope = (training[lead:] * training[:-lead]).sum(axis=0) / (training[:-lead] ** 2).sum(axis=0)
        for method, damping in {"persistence": 1, "damped_persistence": slope, "climatology": 0}.items():
            expected = np.sqrt(np.mean((damping * test[:80] - test[lead : lead + 80]) ** 2))
            assert errors[method, lead] == pytest.approx(expected, rel=1e-5)


def test_a_rerun_does_nothing(finished_run):
    before = stamps(finished_run, ".")
    assert "Nothing to do" in succeed("run", TINY, "infer.workers=1", "--out", finished_run)
    assert stamps(finished_run, ".") == before


def test_a_changed_tune_setting_retrains_nothing_and_reads_no_test_day(copy):
    prepared = open_finished(Folder(copy)).prepared
    for place in np.flatnonzero(prepared.cube.calendar.years(prepared.cube.store.days) == 2002):
        for chunk in copy.glob(f"prepare/*/cube.zarr/[it]*t*/c.{place}.*"):
            chunk.unlink()
    before = stamps(copy, "prepare", "train", "infer", "results")
    changed = (TINY, "tune.powers=[1,3,9]", "infer.workers=1", "--out", copy)
    assert "validation RI" in succeed("tune", *changed)
    assert stamps(copy, "prepare", "train", "infer", "results") == before
    assert len(list(copy.glob("tune/*/tuning.npz"))) == 2
    with pytest.raises(distheat.DistheatError, match="missing"):
        distheat.open_cube(copy).anomaly.sel(time="2002").load()


def test_other_test_years_change_nothing_before_evaluate(copy):
    other = (TINY, "splits.test=[2003-04-01,2003-05-31]", "--out", copy)
    before = stamps(copy, "climate", "train", "infer", "tune")
    held, needed = 184 + 91 + 2 * 4, 61 + 95  # with the input days and the test's lead-in
    assert f"prepare (days): {held}/{held + needed}" in succeed("prepare", *other)
    latest = json.loads((copy / "run.json").read_text())["latest"]
    assert set(latest) == {"prepare", "train", "infer", "tune"}
    assert stamps(copy, "climate", "train", "infer", "tune") == before


def test_a_stage_without_the_one_before_says_so(copy, tmp_path):
    before = stamps(copy, "train", "results")
    status, text = command("infer", TINY, "seed=1", "--out", copy)
    assert (status, "distheat train" in text) == (2, True)
    assert stamps(copy, "train", "results") == before
    status, text = command("train", TINY, "--out", tmp_path / "new")
    assert (status, "distheat prepare" in text, (tmp_path / "new").exists()) == (2, True, False)


def test_results_are_logged_later_if_the_store_is_down(copy, monkeypatch):
    monkeypatch.setattr("distheat.report.figures.draw_figures", lambda *_: {})
    before = stamps(copy, "train", "infer", "tune", "evaluate")
    text = succeed("run", TINY, "tracking.uri=http://me:hunter2@127.0.0.1:9", "--out", copy)
    assert "Could not log to MLflow" in text and "hunter2" not in text
    assert not any(b"hunter2" in path.read_bytes() for path in copy.rglob("*") if path.is_file())
    assert "distheat ui" in succeed("run", TINY, "--out", copy)
    assert stamps(copy, "train", "infer", "tune", "evaluate") == before


@pytest.mark.slow
def test_the_members_that_infer_spares_are_those_of_the_network_and_leave_no_trace(finished_run, copy):
    """The run evaluated validation from spare members. A stage by itself has none."""
    assert not list(finished_run.glob("infer/*/spare"))
    shutil.rmtree(copy / "evaluate")
    (copy / "results" / "summary.json").unlink()
    succeed("evaluate", TINY, "--out", copy)
    assert list(copy.glob("evaluate/*/ledger/validation/*.npz"))
    for name in ("auc", "errors", "methods"):
        pd.testing.assert_frame_equal(table(copy, name), table(finished_run, name), rtol=1e-9)


def test_test_members_are_kept_only_on_request(finished_run):
    assert not list(finished_run.rglob("test.zarr"))
    with pytest.raises(ValueError, match=r"infer\.store=all"):
        distheat.open_ensemble(finished_run, "test")
