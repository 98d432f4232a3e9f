"""A run and a scored ensemble are compared on the cases that they share."""

import tarfile

import numpy as np
import pytest
import xarray as xr

import distheat
from distheat.report import figures
from tests.released.make import HERE


@pytest.mark.slow
def test_a_run_is_compared_with_an_ensemble_that_starts_at_noon(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "draw_figures", lambda results, example=None: {})
    with tarfile.open(HERE / "4.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    run, scored = tmp_path / "run", tmp_path / "lagged"
    obs = distheat.open_cube(run)["target"].load().stack(point=["face", "y", "x"], create_index=False)
    obs = obs.assign_coords(time=obs["time"] + np.timedelta64(12, "h")).rename("obs")
    lagged = xr.concat([obs.shift(time=days) for days in range(3)], "member").rename(time="start")
    lagged = lagged.expand_dims(lead=np.array([2], "timedelta64[D]").astype("timedelta64[ns]"))
    periods = {"climatology": ("2000-04-01", "2000-06-30"), "validation": 2001, "test": 2002}
    distheat.score(lagged.rename("forecast"), obs, **periods, quantiles=0.8, powers=1, out=scored)

    with pytest.warns(UserWarning, match="share only|validation period|too short"):
        row = distheat.compare([run, scored]).query("metric == 'brier' and method == 'power'").squeeze()
    ours, theirs = (distheat.export(out, method="power").sel(quantile=0.8, lead=2) for out in (run, scored))
    theirs = theirs.sel(start=ours["start"] + np.timedelta64(12, "h"))
    assert row["cases"] == ours["event"].size and row["lead"] == 2
    brier = [float(((own["probability"] - own["event"]) ** 2).mean()) for own in (ours, theirs)]
    assert row["difference"] == pytest.approx(brier[1] - brier[0], abs=1e-6)
