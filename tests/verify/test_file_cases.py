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
