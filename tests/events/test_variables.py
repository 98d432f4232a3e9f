"""Further variables in an ensemble's files: by name, made daily, derived, and added up."""

import numpy as np
import pandas as pd
import pytest
import thermofeel
import xarray as xr

from distheat.commands.score import open_cases
from distheat.commands.score_request import parse_request
from distheat.core.errors import UserError

HOURS = pd.date_range("2019", "2020-01-10", freq="6h")
LEADS, STARTS = np.arange(0, 73, 6), np.arange(0, 4 * 360, 4)


def steps():
    """Simulated weather every six hours, and members that are that weather with small errors."""
    random, daily = np.random.default_rng(0), np.sin(np.arange(len(HOURS)) * np.pi / 2)
    noise = np.repeat(random.normal(size=(2, len(HOURS) // 4 + 1)), 4, axis=1)[:, : len(HOURS)]
    truth = {
        "t2m": (300 + 5 * daily + 2 * noise[0], "K"),
        "rh": (60 - 20 * daily + 5 * noise[1], "%"),
        "tp": (random.gamma(0.5, 4, len(HOURS)) * (noise[1] > 0), "kg m-2"),
    }
    axes = {"start": HOURS[STARTS], "lead": pd.to_timedelta(LEADS, "h"), "member": range(3)}
    errors = 1 + 1e-3 * random.normal(size=(len(STARTS), len(LEADS), 3))
    members = {
        name: (list(axes), own[STARTS[:, None] + LEADS // 6][..., None] * errors, {"units": units})
        for name, (own, units) in truth.items()
    }
    observed = {name: ("time", own, {"units": units}) for name, (own, units) in truth.items()}
    return xr.Dataset(members, axes), xr.Dataset(observed, {"time": HOURS})


FORECAST, OBS = steps()


def opened(tmp_path, variable, *settings, forecast=FORECAST, obs=OBS, level="q0.9"):
    paths = []
    for name, data in (("forecast", forecast), ("obs", obs)):
        paths.append(str(tmp_path / (name + (".csv" if isinstance(data, pd.DataFrame) else ".nc"))))
        data.to_csv(paths[-1], index=False) if isinstance(data, pd.DataFrame) else data.to_netcdf(paths[-1])
    event = f"evaluate.events.it={{variable: {variable}, at_least: {level}}}"
    periods = {
        "climatology": "2019-01-01:2019-11-30",
        "validation": "2019-01-01:2019-06-30",
        "test": "2019-12-01:2019-12-31",
    }
    return open_cases(parse_request(paths[0], [event, *settings], obs=paths[1], **periods))


def day_one(ensemble, name):
    """The members and the truth at lead 1 of the first start."""
    cases = ensemble.others[name].cases if name else ensemble.cases
    batch = next(cases.batches("validation", cases.starts("validation")[:1], (1.0,)))
    return batch.physical(batch.members).ravel(), batch.physical(batch.truth).item()


@pytest.mark.parametrize("name", ["heat_index", "wet_bulb"])
def test_humid_heat_is_derived_before_the_daily_maximum(tmp_path, name):
    def formula(data):
        kelvin, percent = data["t2m"].values, data["rh"].values
        if name == "wet_bulb":
            return thermofeel.calculate_wbt(kelvin, percent)
        return thermofeel.calculate_heat_index_adjusted(
            kelvin, thermofeel.calculate_dew_point_from_relative_humidity(percent, kelvin)
        )

    ensemble = opened(tmp_path, name, "data.daily=max")
    members, truth = day_one(ensemble, name)
    assert members == pytest.approx(formula(FORECAST.isel(start=0, lead=slice(4, 8))).max(axis=0), abs=1e-3)
    assert truth == pytest.approx(formula(OBS.isel(time=slice(4, 8))).max(), abs=1e-3)
    assert abs(truth - formula(OBS.isel(time=slice(4, 8)).max().expand_dims("time"))[0]) > 1
    assert "the daily maximum of the" in ensemble.defined.events[0].words


def test_a_minimum_is_made_of_the_targets_own_steps(tmp_path):
    assert day_one(opened(tmp_path, "tmin", "data.daily=max"), "tmin")[1] == pytest.approx(
        OBS["t2m"][4:8].min()
    )


def test_the_target_is_known_by_what_it_is_made_into(tmp_path):
    assert not opened(tmp_path, "tmax", "data.daily=max").others


@pytest.mark.parametrize("is_running", [False, True])
def test_rain_is_added_up_over_the_steps_that_end_in_the_day(tmp_path, is_running):
    amounts = FORECAST["tp"].where(FORECAST["lead"] > FORECAST["lead"][0], 0)
    forecast = FORECAST.assign(
        tp=(amounts.cumsum("lead") if is_running else amounts).assign_attrs(units="kg m-2")
    )
    running = ["data.statistic.*forecast.nc=running_sum"] if is_running else []
    stated = ["data.names.forecast=tp", "data.names.obs=tp", "data.daily=sum", *running]
    ensemble = opened(tmp_path, "precip", *stated, forecast=forecast, level="1 mm")
    batch = next(ensemble.cases.batches("validation", ensemble.cases.starts("validation")[:40], (1.0,)))
    assert batch.physical(batch.members)[:, 0, :, 0] == pytest.approx(
        amounts[:40, 5:9].sum("lead").values, abs=1e-4
    )
    assert batch.physical(batch.truth).ravel() == pytest.approx(
        OBS["tp"].values[5:165].reshape(-1, 4).sum(axis=1), abs=1e-4
    )
    assert ensemble.cases.layout.units == "mm" and not ensemble.others


def test_rain_beside_a_temperature_is_a_sum(tmp_path):
    ensemble = opened(tmp_path, "precipitation", "data.daily=max", level="1 mm")
    assert ensemble.defined.events[0].words == "the daily sum of tp at least 1 mm"


def daily():
    forecast, obs = FORECAST.isel(lead=[4, 8]), OBS.isel(time=slice(0, None, 4))
    return tuple(
        data.assign(tmin=(data["t2m"] - 8).assign_attrs(units="K")).rename(t2m="tmax")
        for data in (forecast, obs)
    )


@pytest.mark.parametrize("is_wide", [False, True])
def test_variables_are_columns_of_a_table(tmp_path, is_wide):
    forecast, obs = (data[["tmax", "tmin"]].to_dataframe().reset_index() for data in daily())
    forecast["lead"] = forecast["lead"].dt.days.astype(str) + "d"
    if is_wide:
        forecast = forecast.pivot(index=["start", "lead"], columns="member")
        forecast = forecast.set_axis([f"{name}_{member}" for name, member in forecast], axis=1).reset_index()
    names = ["data.names.forecast=tmax" + "_*" * is_wide, "data.units.all=K"]
    members, truth = day_one(
        opened(
            tmp_path,
            "tmin",
            *names,
            forecast=forecast,
            obs=obs.rename(columns={"tmin": "TN"}),
            level="20 degC",
        ),
        "tmin",
    )
    assert members == pytest.approx(daily()[0]["tmin"][0, 0].values) and truth == pytest.approx(
        daily()[1]["tmin"][1]
    )


def test_what_is_stated_of_the_target_is_not_applied_to_another_variable(tmp_path):
    forecast, obs = daily()
    forecast = forecast.assign(tmax=(forecast["tmax"] - 273.15) * 10, tmin=forecast["tmin"].drop_attrs())
    stated = [
        "data.names.forecast=tmax",
        "data.scale.forecast=0.1",
        "data.units.forecast=degC",
        "data.units.tmin=K",
    ]
    members, _ = day_one(opened(tmp_path, "tmin", *stated, forecast=forecast, obs=obs), "tmin")
    assert members == pytest.approx(daily()[0]["tmin"][0, 0].values)


@pytest.mark.parametrize(
    ("variable", "change", "message"),
    [
        ("tmni", {}, "forecasts have no variable 'tmni'.*Did you mean 'tmin'"),
        ("tmin", {"obs": daily()[1].drop_vars("tmin")}, "observations have no variable"),
        ("heat_index", {}, "humidity at the time of 'tmax'"),
        ("wet_bulb", {"obs": daily()[1].drop_vars("rh")}, "must both hold"),
    ],
)
def test_a_variable_that_the_files_cannot_give_is_refused(tmp_path, variable, change, message):
    with pytest.raises(UserError, match=message):
        opened(
            tmp_path,
            variable,
            "data.names.forecast=tmax",
            **dict(zip(("forecast", "obs"), daily(), strict=True)) | change,
        )


def test_what_is_stated_of_the_target_holds_for_what_is_made_of_it(tmp_path_factory):
    tenths = OBS.assign(t2m=(OBS["t2m"] * 10).assign_attrs(units="K"))
    for name in ("heat_index", "tmin"):
        stated = opened(
            tmp_path_factory.mktemp(name), name, "data.daily=max", "data.scale.obs=0.1", obs=tenths
        )
        plain = opened(tmp_path_factory.mktemp(name), name, "data.daily=max")
        assert day_one(stated, name)[1] == pytest.approx(day_one(plain, name)[1])


def as_fraction(data):
    return data.assign(rh=(data["rh"] / 100).assign_attrs(units="%"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"obs": daily()[1]}, "daily already"),
        ({"forecast": as_fraction(FORECAST)}, "events need 'heat_index'.*data.units.rh"),
        ({"forecast": as_fraction(FORECAST), "obs": as_fraction(OBS)}, "reaches 0.7.*data.units.rh"),
    ],
)
def test_humid_heat_is_not_made_of_unfit_parts(tmp_path, change, message):
    with pytest.raises(UserError, match=message):
        opened(tmp_path, "heat_index", "data.daily=max", **change)


def test_dry_afternoons_are_weather_though_every_night_is_humid(tmp_path):
    forecast, obs = (data.assign(rh=data["rh"].where(data["rh"] < 65, 98)) for data in (FORECAST, OBS))
    assert np.isfinite(
        day_one(opened(tmp_path, "wet_bulb", "data.daily=max", forecast=forecast, obs=obs), "wet_bulb")[1]
    )
