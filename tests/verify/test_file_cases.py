"""When an observation in a user's files is taken to be complete."""

import numpy as np
import pytest

from tests.readers.forecasts.ensembles import ensemble, opened, saved

HOUR = np.timedelta64(1, "h")


def with_bounds(array, name, before, after):
    """As a dataset in which each value stands for the hours from `before` its stamp to `after` it."""
    data = array.to_dataset()
    ends = np.array([-before, after]) * (HOUR if name == "time" else 1 / 24)
    data[f"{name}_bnds"] = (name, "ends"), data[name].values[:, None] + ends
    return data


@pytest.mark.parametrize(
    ("of_forecast", "of_obs", "hours"),
    [
        (None, None, 24),  # it may be the mean of the day that begins then
        ((0, 24), (0, 24), 24),
        ((24, 0), (24, 0), 1 / 3600),  # complete at its stamp, but that must lie before the start
        ((0, 0), (0, 0), 1 / 3600),
        ((0, 24), (24, 0), 24),  # the observations are stamped anew, as the forecasts are
        (None, (24, 0), 24),
        (None, (-6, 30), 30),
    ],
)
def test_it_is_the_end_of_its_period(tmp_path, of_forecast, of_obs, hours):
    forecast, obs = ensemble()
    forecast = with_bounds(forecast, "lead", *of_forecast) if of_forecast else forecast
    if of_obs == (24, 0) != of_forecast:
        obs = obs.assign_coords(time=obs.time + 24 * HOUR)
    obs = with_bounds(obs, "time", *of_obs) if of_obs else obs
    cases = opened(saved(forecast, tmp_path / "forecast.nc"), obs=saved(obs, tmp_path / "obs.nc")).cases
    assert 24 * cases.layout.complete_after == pytest.approx(hours)


def test_a_weekly_value_may_stand_for_its_whole_week(tmp_path):
    forecast, obs = ensemble(leads=(7,))
    files = saved(forecast[::7], tmp_path / "forecast.nc"), saved(obs[::7], tmp_path / "obs.nc")
    assert opened(files[0], obs=files[1]).cases.layout.complete_after == 7


@pytest.mark.parametrize("of_forecast", [None, (0, 24), (24, 0)])
@pytest.mark.parametrize("stamp", [0, 8, 20, 32])
def test_an_observed_day_from_08_utc_counts_from_its_own_end(tmp_path, of_forecast, stamp):
    forecast, obs = ensemble()
    forecast = with_bounds(forecast, "lead", *of_forecast) if of_forecast else forecast
    obs = with_bounds(obs.assign_coords(time=obs.time + stamp * HOUR), "time", stamp - 8, 32 - stamp)
    (
        saved(obs.isel(time=slice(30)), tmp_path / "obs1.nc"),
        saved(obs.isel(time=slice(30, None)), tmp_path / "obs2.nc"),
    )
    found = opened(saved(forecast, tmp_path / "f.nc"), "data.units.time=day", obs=str(tmp_path / "obs*.nc"))
    hours = 8 if of_forecast == (24, 0) else 32  # from the stamp of the forecast's day
    assert 24 * found.cases.layout.complete_after == pytest.approx(hours)
    lag = 24 if hours == 8 else 48  # persistence is the last day that had ended by the start
    assert any(f"last complete observation, stamped {lag} hours before" in note for note in found.notes)
    series = found.cases.anomalies.files.obs
    end = series.times[10] + 3600 * hours
    assert [len(series.before(time).times) for time in (end - 60, end)] == [10, 11]


@pytest.mark.parametrize(
    ("name", "setting", "hours"),
    [
        ("obs.csv", "data.timezone=UTC-5", 29),
        ("obs.csv", "data.timezone=UTC", 24),
        ("obs.nc", "data.shift.obs=5h", 29),
        ("zoned.nc", "data.shift.obs=0h", 29),
        ("noon.nc", "data.shift.obs=0h", 24),  # the hour means nothing
    ],
)
def test_a_local_day_that_is_matched_by_date_counts_from_its_local_end(tmp_path, name, setting, hours):
    forecast, obs = ensemble()
    if name == "noon.nc":
        obs = obs.assign_coords(time=obs.time + 12 * HOUR)
    if name == "zoned.nc":
        obs = obs.assign_coords(
            time=("time", range(len(obs)), {"units": "days since 2000-12-20 00:00 -05:00"})
        )
    files = saved(forecast, tmp_path / "forecast.nc"), saved(obs, tmp_path / name)
    cases = opened(files[0], "data.units.time=day", setting, obs=files[1]).cases
    assert 24 * cases.layout.complete_after == pytest.approx(hours)
