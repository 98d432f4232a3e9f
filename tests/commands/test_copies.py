"""Objects in memory reach the readers with every value, date and label that they had."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from distheat import DistheatError
from distheat.commands import copies
from distheat.core.storage import Folder
from tests.readers.forecasts.ensembles import GRID, STATIONS, assert_holds, ensemble, opened, paired

FORECAST, OBS = ensemble()
BY_STATION = ensemble(STATIONS)


def copy_of(data, folder, role="forecast"):
    with copies.copied(data, role, Folder(folder)) as path:
        return path


def durations(forecast):
    return forecast.assign_coords(lead=pd.to_timedelta(forecast.lead.values, "D"))


def wide(forecast):
    return durations(forecast).to_series().unstack("member")


def in_zone(data):
    return data.assign_coords(time=data.indexes["time"].tz_localize("UTC").tz_convert("Asia/Tokyo"))


FORMS = {
    "unnamed": lambda f, o: (f.rename(None).T, o.rename(None)),
    "names left by arithmetic": lambda f, o: (f.rename("obs"), o.rename("forecast")),
    "one dataset": lambda f, o: (paired(f, o), None),
    "durations": lambda f, o: (durations(f), o.to_dataset()),
    "odd attributes": lambda f, o: (f.assign_attrs(a=None, b={"c": 1}, d=True, e=[1, [2]], _f=1), o),
    "time zone": lambda f, o: (in_zone(f), in_zone(o)),
    "dates as objects": lambda f, o: (f, o.assign_coords(time=o.indexes["time"].date)),
    "stacked": lambda f, o: (durations(f).stack(case=["time", "lead"]), o),
    "long table": lambda f, o: (durations(f).to_dataframe().reset_index()[::-1], o.to_dataframe()),
    "series": lambda f, o: (durations(f).to_series(), o.to_series().rename(None)),
    "wide table": lambda f, o: (wide(f), o),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_read_back_as_it_was(tmp_path, form):
    forecast, obs = FORMS[form](FORECAST, OBS)
    observed = None if obs is None else copy_of(obs, tmp_path, "obs")
    assert_holds(opened(copy_of(forecast, tmp_path), obs=observed).cases, FORECAST, OBS)


def test_stations_and_an_unnamed_index_of_dates(tmp_path):
    forecast, obs = (one.sortby("station") for one in BY_STATION)
    observed = copy_of(obs.to_pandas().rename_axis(None), tmp_path, "obs")
    for form in (
        forecast,
        wide(forecast),
        forecast.assign_coords(station=forecast.indexes["station"].astype("str")),
    ):
        assert_holds(opened(copy_of(form, tmp_path), obs=observed).cases, forecast, obs)


def test_the_packing_of_the_first_file_is_not_applied_to_new_values(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768}
    FORECAST.to_netcdf(tmp_path / "packed.nc", encoding={"forecast": packing})
    with xr.open_dataarray(tmp_path / "packed.nc") as packed:
        packed.load().values += 1000.0005
        xr.testing.assert_equal(xr.load_dataarray(copy_of(packed, tmp_path)), packed)
    with xr.open_dataarray(tmp_path / "packed.nc", decode_cf=False) as undecoded:
        xr.testing.assert_allclose(xr.load_dataarray(copy_of(undecoded, tmp_path)), FORECAST)


def test_another_calendar_is_kept(tmp_path):
    obs = OBS.assign_coords(time=xr.date_range("2000-01-01", periods=len(OBS), calendar="360_day"))
    xr.testing.assert_equal(xr.load_dataarray(copy_of(obs, tmp_path, "obs")), obs)


def test_a_lazy_array_is_never_loaded_whole(tmp_path, monkeypatch):
    forecast = ensemble(GRID, members=400)[0]
    forecast.to_zarr(
        tmp_path / "f.zarr", consolidated=False, encoding={"forecast": {"chunks": (5, 1, 150, 3, 4)}}
    )
    lazy = xr.open_dataarray(tmp_path / "f.zarr", consolidated=False, chunks=None)
    monkeypatch.setattr(copies, "VALUES_AT_ONCE", 20_000)
    tracemalloc.start()
    path = copy_of(lazy, tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < forecast.nbytes / 3 and not lazy.variable._in_memory
    xr.testing.assert_equal(xr.load_dataarray(path), forecast)
    assert copy_of(forecast, tmp_path) == path


def test_any_change_gives_another_name(tmp_path):
    nudged = FORECAST.copy()
    nudged[-1, -1, -1] = np.nextafter(nudged[-1, -1, -1], 9)
    shifted = FORECAST.assign_coords(time=FORECAST.time + np.timedelta64(1, "D"))
    versions = [FORECAST, nudged, shifted, FORECAST.assign_attrs(units="K"), wide(FORECAST), wide(nudged)]
    assert len({copy_of(one, tmp_path) for one in [*versions, *versions]}) == len(versions)


def test_a_copy_goes_to_a_bucket(bucket):
    observed = copy_of(OBS, "s3://weather/run/inputs", "obs")
    assert_holds(opened(copy_of(FORECAST, "s3://weather/run/inputs"), obs=observed).cases, FORECAST, OBS)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (wide(FORECAST).unstack("lead"), "2 levels"),
        (wide(FORECAST).rename_axis(["time", None]), "Level 1 .* no name"),
        (FORECAST.assign_coords(member=[{}, {}, {}, {}]), "cannot be written"),
        (xr.DataArray(np.broadcast_to(0.0, (10**7, 10**7))), "GB free"),
    ],
)
def test_what_cannot_be_copied_is_refused(tmp_path, data, message):
    with pytest.raises(DistheatError, match=message):
        copy_of(data, tmp_path)
    assert not list(tmp_path.iterdir())
