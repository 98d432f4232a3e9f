"""Files that the caller has open too, as a notebook has."""

import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.readers.forecasts.ensembles import PERIODS, STATIONS, assert_holds, ensemble, opened, saved

NOTEBOOK = f"""
import xarray as xr
import distheat

forecast, obs = xr.open_dataset("forecast.nc"), xr.open_dataset("obs.nc")
for test in ["2028"] * 8 + [{PERIODS["test"]!r}] * 2:
    try:
        distheat.score(
            "forecast.nc", "obs.nc", anomalies=True, validation={PERIODS["validation"]!r}, test=test,
            quantiles=0.5, powers=[1, 2],
        )
        print("scored")
    except distheat.DistheatError:
        print("refused")
forecast.load(), xr.open_dataset("forecast.nc").load()  # the notebook can go on
"""


@pytest.mark.slow
def test_score_on_files_with_text_that_are_open_does_not_crash(tmp_path):
    for data in ensemble(STATIONS):
        saved(data, tmp_path / f"{data.name}.nc")
    done = subprocess.run([sys.executable, "-c", NOTEBOOK], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (done.stdout.count("refused\n"), done.stdout.count("scored\n")) == (8, 2)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_file_that_is_open_is_read_as_it_is_on_the_disk(tmp_path, form):
    (old, obs), new = ensemble(STATIONS), ensemble(STATIONS, members=6, seed=1)[0]
    path = saved(old, tmp_path / "forecast.nc", format=form)
    with xr.open_dataset(path):
        saved(new, tmp_path / "new.nc", format=form)
        (tmp_path / "forecast.nc").write_bytes((tmp_path / "new.nc").read_bytes())
        cases = opened(path, obs=saved(obs, tmp_path / "obs.nc")).cases
        assert_holds(cases, new.sortby("station"), obs.sortby("station"))


def test_a_file_that_is_open_for_writing_is_read(tmp_path):
    forecast, obs = ensemble()
    path = saved(forecast, tmp_path / "forecast.nc")
    with netCDF4.Dataset(path, "a") as file:
        file["forecast"][:] = np.asarray(forecast + 0.5)
        file.sync()
        assert_holds(opened(path, obs=saved(obs, tmp_path / "obs.nc")).cases, forecast + 0.5, obs)
