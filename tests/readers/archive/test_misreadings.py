"""Archives that are easily misread. Each test checks the right value, and follows the remedy on offer."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from distheat.readers.archive.archive import open_archive
from distheat.readers.archive.description import before_the_work
from distheat.settings.loading import load_settings
from tests.readers.archive.sources import dates, reviewed, saved, uniform, weather, whole, write_grib
from tests.readers.remedies import offered, refusal

DAILY = 280 + np.array([0.0, 3, 1, 4, 2, 5])
DATES = [f"2001-01-0{day}" for day in range(1, 7)]
HOUR = np.timedelta64(1, "h")
WITH_HEIGHT = ("data.inputs=[2m_temperature,geopotential]", "data.levels=[500]")


def read(source, *overrides):
    """As from the command line."""
    basic = [f"data.source={source}", "data.inputs=2m_temperature", "data.face_size=4"]
    return open_archive(load_settings(None, [*basic, *overrides]).data)


def assert_target(archive, values=DAILY, days=DATES):
    assert dates(archive) == days
    assert_allclose(whole(archive)[1].mean(axis=1), values, atol=2e-3)


def height(**options):
    return weather(**{"name": "z", "units": "m2 s-2", "centre": 55_000, "levels": [500]} | options)


def stamped_at_the_end(values, name="tas", bounds="time_bnds"):
    """Daily means as CESM writes them, after a first record of no length."""
    ends = np.arange(len(values) + 1.0)
    dataset = uniform([300, *values], name=name)
    dataset[name].attrs["cell_methods"] = "time: mean"
    dataset[bounds] = ("time", "nbnd"), np.c_[np.maximum(ends - 1, 0), ends]
    time = {"units": "days since 2001-01-01", "calendar": "noleap", "bounds": bounds}
    return dataset.assign_coords(time=("time", ends, time))


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize(("kind", "daily"), [("max", "max"), ("min", "min"), ("avg", "mean")])
@pytest.mark.parametrize("first", [0, 24])
def test_a_grib_range_of_a_day_belongs_to_that_day(tmp_path, edition, kind, daily, first):
    begins = uniform(DAILY).t2m
    begins["time"] = begins.time - first * HOUR
    keys = {"stepType": kind, "stepRange": f"{first}-{first + 24}"}
    keys = {"paramId": {"max": 201, "min": 202}[kind]} | keys if edition == 1 and kind != "avg" else keys
    write_grib(tmp_path / "a.grib", begins, edition=edition, more=keys)
    statistic = "" if kind == "avg" else f"{kind}imum_"
    archive = read(tmp_path, f"data.daily={daily}", f"data.inputs={statistic}2m_temperature")
    assert_target(archive)


@pytest.mark.parametrize("name", ["mx2t24", "maximum_2m_temperature_in_the_last_24_hours"])
def test_a_maximum_of_the_last_24_hours_belongs_to_the_day_before(tmp_path, name):
    source = saved(tmp_path, uniform(DAILY - 5), uniform(DAILY, name=name, first="2001-01-02"))
    assert_target(read(source, "data.daily=max"))


def test_an_hourly_maximum_at_midnight_closes_its_day_under_a_long_name_too(tmp_path):
    hourly = np.full((6, 24), 270.0)
    hourly[:, -1] = DAILY
    name = "maximum_2m_temperature_since_previous_post_processing"
    highs = uniform(hourly.ravel(), 1, name=name, first="2001-01-01T01")
    assert_target(read(saved(tmp_path, uniform(DAILY - 5), highs), "data.daily=max"))


@pytest.mark.parametrize("one_a_file", [False, True])
def test_cesm_history_files(tmp_path, one_a_file):
    history = stamped_at_the_end(DAILY, "TREFHT", "time_bounds")
    files = [history.isel(time=[place]) for place in range(7)] if one_a_file else [history]
    assert_target(read(saved(tmp_path, *files)))


def test_lost_bounds_are_named_and_a_shift_settles_them(tmp_path):
    source = saved(tmp_path, stamped_at_the_end(DAILY).drop_vars("time_bnds").isel(time=slice(1, None)))
    (warning,) = read(source).warnings
    assert "'time_bnds' are named but absent" in warning
    shifted = read(source, offered(warning, "shift"))
    assert_target(shifted)
    assert not shifted.warnings


@pytest.mark.parametrize("fill", [np.nan, 9.969209968386869e36, 0])
def test_bounds_that_were_never_written_are_ignored(tmp_path, fill):
    time = {"units": "days since 2000-01-01", "bounds": "time_bnds"}
    dataset = uniform(DAILY).assign_coords(time=("time", 366.0 + np.arange(6), time))
    archive = read(saved(tmp_path, dataset.assign(time_bnds=(("time", "nb"), np.full((6, 2), fill)))))
    assert_target(archive)
    assert "time_bnds" in " ".join(archive.notes)


@pytest.mark.parametrize(
    ("values", "units"),
    [
        (20010101.5 + np.arange(6), "day as %Y%m%d.%f"),
        (20010101 + np.arange(6), ""),
        (978_307_200 + 86_400 * np.arange(6), ""),
        (3.0 + 24 * np.arange(6), "hours since 2001-01-01 00:00 +03:00"),
    ],
)
def test_time_axes(tmp_path, values, units):
    dataset = uniform(DAILY).assign_coords(time=("time", values, {"units": units}))
    assert_target(read(saved(tmp_path, dataset)))


def test_a_time_axis_without_an_origin_can_be_given_one(tmp_path):
    days = (np.datetime64("2001-01-01") - np.datetime64("1900-01-01")).astype(int) + np.arange(6)
    source = saved(tmp_path, uniform(DAILY).assign_coords(time=24 * days))
    assert_target(read(source, offered(refusal(lambda: read(source), "cannot be read"), "units.time")))


def test_hours_in_float32_days_are_whole_hours(tmp_path):
    days = (55_152 + np.arange(144) / 24).astype(np.float32)
    hourly = uniform(np.repeat(DAILY, 24), 1)
    dataset = hourly.assign_coords(time=("time", days, {"units": "days since 1850-01-01"}))
    assert_target(read(saved(tmp_path, dataset)))


@pytest.mark.parametrize("selecting", [[], ["data.select.forecast_hour=12"]])
def test_maxima_by_start_and_forecast_hour_are_joined(tmp_path, selecting):
    hourly = np.full((8, 24), 270.0)
    hourly[1:7, 14] = DAILY
    highs = uniform(hourly.ravel(), 1, name="MX2T", first="2000-12-31").MX2T
    starts = xr.DataArray(highs.time.values[18:-18:12], dims="forecast_initial_time")
    hours = xr.DataArray(np.arange(1, 13), dims="forecast_hour", attrs={"units": "hours"})
    stored = highs.sel(time=starts + hours * HOUR).drop_vars("time")
    stored = stored.assign_coords(forecast_initial_time=starts, forecast_hour=hours)
    assert_target(read(saved(tmp_path, uniform(DAILY - 5), stored), "data.daily=max", *selecting))


def test_dates_and_hours_on_two_axes_are_joined(tmp_path):
    hours = xr.DataArray([-4.0, 0, 4, 0], {"hour": [0, 6, 12, 18]})
    dataset = (uniform(DAILY).t2m + hours).rename("t2m").assign_attrs(units="K")
    assert_target(read(saved(tmp_path, dataset), "data.daily=max"), DAILY + 4)


@pytest.mark.parametrize(
    ("key", "kind"),
    [("source_id", "models"), ("model_id", "models"), ("variant_label", "members"), ("experiment_id", "exp")],
)
def test_two_runs_are_joined_only_on_request(tmp_path, key, kind):
    source = saved(tmp_path, uniform(DAILY).assign_attrs({key: "a"}), height().assign_attrs({key: "b"}))
    message = refusal(lambda: read(source, *WITH_HEIGHT), f"different {kind}")
    assert f"{key} is a and b" in message
    assert_target(read(source, *WITH_HEIGHT, offered(message, "join_runs")))
    assert_target(read(source))  # the other run is not used


def test_a_scenario_may_follow_the_historical_run_but_not_another_member(tmp_path):
    early, late = uniform(DAILY[:3]), uniform(DAILY[3:], first="2001-01-04")
    parts = early.assign_attrs(experiment_id="historical"), late.assign_attrs(experiment_id="ssp245")
    archive = read(saved(tmp_path / "a", *parts))
    assert_target(archive)
    assert "The experiments historical and ssp245 are joined." in archive.notes
    source = saved(tmp_path / "b", early.assign_coords(number=0), late.assign_coords(number=3))
    refusal(lambda: read(source), "different members")


def test_means_and_maxima_of_one_name_are_told_apart(tmp_path):
    uniform(DAILY - 5).to_netcdf(tmp_path / "a.nc")
    uniform(DAILY).to_netcdf(tmp_path / "b.nc")
    refusal(lambda: whole(read(tmp_path, "data.daily=max")), "data.files.maximum_2m_temperature")
    tied = read(tmp_path, "data.daily=max", "data.files.maximum_2m_temperature=b.nc")
    assert_target(tied)
    assert_allclose(whole(tied)[0].mean(axis=(1, 2)), DAILY - 5, atol=1e-3)
    (tmp_path / "a.nc").rename(tmp_path / "t2m_daily-mean.nc")
    (tmp_path / "b.nc").rename(tmp_path / "t2m_daily-maximum.nc")
    assert_target(read(tmp_path, "data.daily=max"))


def test_maxima_that_call_themselves_means(tmp_path):
    highs = uniform(DAILY, name="tmax")
    highs.tmax.attrs["cell_methods"] = "time: mean"
    source = saved(tmp_path, uniform(DAILY - 5), highs)
    message = refusal(lambda: read(source, "data.daily=max"), "holds daily means")
    for remedy in (offered(message, "statistic"), "data.names.maximum_2m_temperature=tmax"):
        assert_target(read(source, "data.daily=max", remedy))


def test_a_scale_of_one_excuses_no_difference_between_copies(tmp_path):
    copies = [uniform(DAILY + extra) for extra in (0, 0.5)]
    for one in copies:
        one.t2m.attrs |= {"scale_factor": np.float32(1), "add_offset": np.float32(0)}
    refusal(lambda: whole(read(saved(tmp_path, *copies))), "differ by up to 0.5")


@pytest.mark.parametrize("labels", [("0001", "0005"), (1, 5)])
@pytest.mark.parametrize("order", [1, -1])
def test_final_data_replaces_preliminary_data(tmp_path, labels, order):
    early = uniform(DAILY + np.array([0, 0, 0.3, 0.3, 0.3, 0]))
    early = early.assign_coords(expver=("time", [labels[0]] * 2 + [labels[1]] * 4))
    later = uniform(DAILY[2:5], first="2001-01-03").assign_coords(expver=labels[0])
    archive = read(saved(tmp_path, *(early, later)[::order]))
    assert_target(archive)
    assert "no final data: 1 day (2001-01-06)" in " ".join(archive.notes)


@pytest.mark.parametrize("stated", [True, False])
def test_a_store_padded_with_nan(tmp_path, stated):
    store = uniform(DAILY)
    store["land_sea_mask"] = (xr.ones_like(store.t2m) * 0.25).assign_attrs(units="(0 - 1)")
    store = store.reindex(time=pd.date_range("2000-12-20", "2001-01-10"))
    store.attrs = {"valid_time_start": DATES[0], "valid_time_stop": DATES[-1]} if stated else {}
    store.to_zarr(tmp_path / "a.zarr", zarr_format=2)
    archive = read(tmp_path / "a.zarr")
    assert np.array(dates(archive))[reviewed(archive).usable].tolist() == DATES
    assert len(archive.days) == (6 if stated else 22)
    assert_allclose(archive.land_mask(), 0.25, atol=1e-6)
    assert not archive.mask_changes()


def test_an_unused_file_without_dates_blocks_nothing(tmp_path):
    ground = weather(1, name="orog", units="m").drop_vars("time")
    assert_target(read(saved(tmp_path, uniform(DAILY), ground)))


def test_model_levels_are_not_pressures_unless_the_user_says_so(tmp_path):
    field = height(levels=[137, 500])
    field.level.attrs["long_name"] = "model_level_number"
    source = saved(tmp_path, uniform(DAILY), field)
    message = refusal(lambda: read(source, *WITH_HEIGHT), "lies on model levels")
    assert read(source, *WITH_HEIGHT, offered(message, "units.level")).channels[1].level == 500


@pytest.mark.parametrize(("share", "units", "cause"), [(0.3, "%", "never passes 1"), (30, "1", "0 to 1")])
def test_a_mask_that_is_wrong_about_percent(tmp_path, share, units, cause):
    mask = uniform([share], name="sftlf", units=units).isel(time=0, drop=True)
    source = saved(tmp_path, uniform(DAILY), mask)
    message = refusal(read(source).land_mask, cause)
    assert_allclose(read(source, offered(message, "units")).land_mask(), 0.3, atol=1e-6)
    assert read(source, offered(message, "mask")).land_mask() is None


def test_humidity_as_a_fraction_that_is_called_percent(tmp_path):
    source = saved(tmp_path, weather(), weather(name="r", units="%", centre=0.6, levels=[500]))
    inputs = "data.inputs=[2m_temperature,relative_humidity]", "data.levels=[500]"
    (warning,) = reviewed(read(source, *inputs)).warnings
    assert_allclose(whole(read(source, *inputs, offered(warning, "units")))[0][:, 1], 60, rtol=0.04)


@pytest.mark.parametrize(
    ("name", "units", "centre", "code"),
    [("t2m", "K", 285, -999), ("t2m", "K", 285, 1e20), ("z", "m2 s-2", 55_000, -999), ("u", "m/s", 9, -99.9)],
)
def test_an_undeclared_fill_value_can_be_named(tmp_path, name, units, centre, code):
    field = weather(name=name, units=units, centre=centre, levels=None if name == "t2m" else [500])
    field[name][..., 5, 7] = code
    wanted = {"t2m": "2m_temperature", "z": "geopotential", "u": "u_component_of_wind"}[name]
    source = saved(tmp_path, field, *([] if name == "t2m" else [weather()]))
    inputs = f"data.inputs={wanted}", "data.levels=[500]"
    message = refusal(lambda: reviewed(read(source, *inputs)), "fill value")
    mended = read(source, *inputs, offered(message, "missing"))
    assert reviewed(mended).usable.all()
    assert_allclose(whole(mended)[0], centre, rtol=0.031)


def test_units_that_change_between_files_are_stated_by_pattern(tmp_path):
    source = saved(tmp_path, uniform(DAILY[:3]), uniform(DAILY[3:] - 273.15, first="2001-01-04"))
    assert "2001-01-04 to 2001-01-06" in reviewed(read(source)).warnings[0]
    assert_target(read(source, "data.units.*1.nc=degC"))
    assert "matches no file" in read(source, "data.units.*7.nc=degC").warnings[0]


def test_geopotential_that_turns_into_height_is_refused_with_the_date(tmp_path):
    later = height(first="2001-01-07", centre=55_000 / 9.80665)
    source = saved(tmp_path, weather(12), height(), later)
    refusal(lambda: reviewed(read(source, *WITH_HEIGHT)), "on 2001-01-07, as if their units did")
    assert not reviewed(read(source, *WITH_HEIGHT, "data.units.part2.nc=m")).warnings


def test_values_in_tenths_take_a_scale(tmp_path):
    source = saved(tmp_path, uniform(10 * (DAILY - 273.15), units="degC"))
    assert_target(read(source, "data.scale.2m_temperature=0.1"))


def test_packing_that_wrapped_round_is_reported(tmp_path):
    dataset = weather()
    dataset.t2m[:] = 285 + 0.03 * (dataset.t2m - 285) + 20 * np.cos(np.deg2rad(dataset.latitude))
    dataset.t2m[4, 6, 3] = 306.5
    packed = np.rint((dataset.t2m - 295) / (22 / 65536)).astype(np.int64).astype(np.int16)
    dataset["t2m"] = packed.assign_attrs(units="K", scale_factor=22 / 65536, add_offset=295.0)
    (warning,) = reviewed(read(saved(tmp_path, dataset))).warnings
    assert "wrapped round on 1 day (2001-01-05)" in warning


@pytest.mark.parametrize("is_running", [True, False])
def test_rain_is_the_mean_of_each_hour_whether_or_not_it_is_a_running_sum(tmp_path, is_running):
    amounts = np.random.default_rng(0).uniform(0, 1e-3, (6, 24))
    stored = (amounts.cumsum(axis=1) if is_running else amounts).ravel()
    rain = uniform(stored, 1, name="tp", units="m", first="2001-01-01T01")
    archive = read(saved(tmp_path, uniform(DAILY), rain), "data.inputs=tp")
    assert_allclose(whole(archive)[0].mean(axis=(1, 2)), amounts.mean(axis=1), rtol=1e-4)
    assert ("running sum" in " ".join(archive.notes)) == is_running


def test_a_sum_that_never_starts_again_is_refused_unless_it_is_none(tmp_path):
    rain = uniform(np.arange(1.0, 145), 1, name="tp", units="m", first="2001-01-01T01")
    source = saved(tmp_path, uniform(DAILY), rain)
    message = refusal(lambda: read(source, "data.inputs=tp"), "running sum")
    assert_target(read(source, "data.inputs=tp", offered(message, "statistic")))


@pytest.mark.parametrize("setting", ["data.timezone=UTC+3", "data.exclude.members=1", "data.shift.t3m=1d"])
def test_a_setting_that_would_do_nothing_is_refused(tmp_path, setting):
    refusal(lambda: read(saved(tmp_path, weather()), setting), ".".join(setting.split("=")[0].split(".")[:2]))


def test_what_was_read_is_said_before_the_work(tmp_path):
    mask = uniform([0.25], name="lsm", units="1").isel(time=0, drop=True)
    lines = dict(before_the_work(read(saved(tmp_path, uniform(DAILY - 273.15, units="degC"), mask))))
    assert lines["Target"] == (
        "2m_temperature [K]: read from t2m, converted from degC, one value a day; in part0.nc; "
        "284 to 284 on 2001-01-04"
    )
    assert lines["Land"] == "from lsm: 25% of the cube"
    assert lines["Days"] == "6 days (2001-01-01 to 2001-01-06)"
