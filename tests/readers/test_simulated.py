import numpy as np
import pytest
import xarray as xr

from distheat.readers.archive.derived import vorticity
from distheat.readers.archive.simulated import simulated_weather


@pytest.fixture(scope="module")
def weather():
    return simulated_weather(2000, 2002)


@pytest.fixture(scope="module")
def anomaly(weather):
    values = weather["2m_temperature"].values
    angle = 2 * np.pi * np.arange(len(values)) / 365.25
    seasons = np.stack([np.ones_like(angle), *(f(k * angle) for k in (1, 2) for f in (np.sin, np.cos))], 1)
    flat = values.reshape(len(values), -1)
    return (flat - seasons @ np.linalg.lstsq(seasons, flat)[0]).reshape(values.shape)


def correlation(one, other):
    return np.corrcoef(one.ravel(), other.ravel())[0, 1]


def test_it_is_labelled_whole_and_plausible(weather):
    assert "Simulated" in weather.attrs["title"]
    assert np.array_equal(weather.time, np.arange("2000-01-01", "2003-01-01", dtype="datetime64[D]"))
    assert all(np.isfinite(variable).all() for variable in weather.data_vars.values())
    temperature = weather["2m_temperature"]
    assert temperature.min() > 220 and temperature.max() < 340
    change = temperature.sel(time="2001-07").mean(["time", "longitude"]) - temperature.sel(
        time="2001-01"
    ).mean(["time", "longitude"])
    assert change.sel(latitude=45, method="nearest") > 5 > -5 > change.sel(latitude=-45, method="nearest")


def test_a_year_alone_is_the_same_and_joins_the_one_before(weather, anomaly):
    xr.testing.assert_identical(simulated_weather(2001, 2001), weather.sel(time="2001"))
    jumps = np.diff(anomaly, axis=0).std(axis=(1, 2))
    assert jumps[[365, 730]].max() < np.quantile(jumps, 0.99)
    assert abs(correlation(anomaly[:365], anomaly[366:731])) < 0.5


def test_waves_move_east(weather):
    height = weather.geopotential.sel(level=500).sel(latitude=45, method="nearest").values
    waves = np.fft.rfft(height)[:, 3:7]
    degrees_a_day = -np.angle((waves[1:] * waves[:-1].conj()).sum(axis=0), deg=True) / np.arange(3, 7)
    assert ((degrees_a_day > 3) & (degrees_a_day < 10)).all()


def test_memory_fades_and_ridges_foretell_what_persistence_does_not(weather, anomaly):
    memory = [correlation(anomaly[:-lag], anomaly[lag:]) for lag in (1, 3, 12)]
    assert 0.95 > memory[0] > 0.6 and memory[0] > memory[1] > memory[2] and memory[2] < 0.3
    height = weather.geopotential.sel(level=500)
    ridge = (height - height.mean("longitude")).values
    assert correlation(ridge[:-1], anomaly[1:] - memory[0] * anomaly[:-1]) > 0.25


def test_dry_summer_soil_makes_tomorrow_less_certain(weather, anomaly):
    height = weather.geopotential.sel(level=500)
    ridge = (height - height.mean("longitude")).values
    north = weather.v_component_of_wind.sel(level=500).values
    known = np.stack([anomaly, np.roll(anomaly, 1, axis=-1), ridge, north, np.ones_like(north)], axis=-1)[:-1]
    summer = weather.time.dt.season.values[:-1, None, None] == "JJA"
    inland = summer & ((weather.land_sea_mask == 1) & (weather.latitude > 25)).values
    soil = weather.volumetric_soil_water_layer_1.values[:-1]

    def spread(where):
        return np.sqrt(np.linalg.lstsq(known[where], anomaly[1:][where])[1][0] / where.sum())

    low, high = np.quantile(soil[inland], [0.2, 0.8])
    assert spread(inland & (soil < low)) > 1.2 * spread(inland & (soil > high))


@pytest.mark.parametrize("hemisphere", [-1, 1])
def test_ridges_turn_against_the_planet(weather, hemisphere):
    month = weather.sel(level=500, time="2001-04")
    spin = vorticity(month.u_component_of_wind, month.v_component_of_wind, month.latitude, month.longitude)
    ridge = (month.geopotential - month.geopotential.mean("longitude")).values
    rows = np.abs(month.latitude.values - 45 * hemisphere) < 15
    assert hemisphere * correlation(ridge[:, rows], spin[:, rows]) < -0.5


def test_the_zones_of_the_demo_planet_differ_in_predictability_as_labelled():
    weather = simulated_weather(2000, 2001, "simulated-zones")
    assert "Simulated" in weather.attrs["title"]
    xr.testing.assert_identical(simulated_weather(2001, 2001, "simulated-zones"), weather.sel(time="2001"))
    temperature = weather["2m_temperature"]
    anomaly = (temperature - temperature.mean("longitude")).values
    wet = weather["volumetric_soil_water_layer_1"].values[:-3] / 0.45
    latitude = np.broadcast_to(weather.latitude.values[:, None], wet.shape)

    def after_three_days(where):
        return correlation(anomaly[:-3][where], anomaly[3:][where])

    assert after_three_days(latitude < -25) > 0.8 and after_three_days(latitude > 25) < 0.2
    belt = np.abs(latitude) < 15
    assert after_three_days(belt & (wet > 0.9)) > 0.7 and after_three_days(belt & (wet < 0.1)) < 0.3
