import numpy as np
import pandas as pd
import pytest
import xarray as xr

from distheat.core.errors import UserError
from tests.readers.forecasts.ensembles import GRID, ensemble, gathered, opened, paired, saved

YEARS = {"climatology": "1995:1999", "validation": "2000", "test": "2001"}


def raw(sites=GRID):
    """In degrees Celsius, with seasons and a deviation of 3."""
    whole = paired(*ensemble(sites, first="1995-01-01", last="2001-12-31"))
    angle = 2 * np.pi * (whole.time.dt.dayofyear + whole.lead) / 365
    whole = (3 * whole + 10 - 9 * np.cos(angle)).transpose("time", "lead", ...)
    return whole.assign({name: one.assign_attrs(units="degC") for name, one in whole.items()})


def test_raw_values_become_the_anomalies_they_were_made_from(tmp_path):
    whole = raw()
    cases = opened(saved(whole, tmp_path / "f.nc"), "event.thresholds=empirical", **YEARS).cases
    known = paired(*ensemble(GRID, first="1995-01-01", last="2001-12-31"))
    found = gathered(cases)
    expected = known.forecast.sel(time=slice("2000-12-30", "2001-12-30")).values.reshape(-1, 2, 4, 12)
    assert np.sqrt(np.mean((found["members"] - expected) ** 2)) < 0.2
    batch = next(cases.batches("test", cases.starts("test")))
    assert batch.climatology.deviation.mean() == pytest.approx(3, rel=0.03) and cases.layout.units == "K"
    np.testing.assert_allclose(
        batch.climatology.quantiles.mean(axis=(0, 1, 2)), batch.climatology.levels, atol=0.12
    )


def test_units_are_converted_and_errors_are_scaled_to_kelvin(tmp_path):
    whole = raw({})
    mixed = whole.assign(
        forecast=(whole.forecast + 273.15).assign_attrs(units="kelvin"),
        obs=(whole.obs * 1.8 + 32).assign_attrs(units="°F"),
    )
    ours, theirs = (
        (batch.members, batch.truth, batch.climatology.deviation * cases.layout.unit_factor)
        for name, data in (("a.nc", whole), ("b.nc", mixed))
        for cases in [opened(saved(data, tmp_path / name), **YEARS).cases]
        for batch in [next(cases.batches("test", cases.starts("test")))]
    )
    for expected, converted in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(converted, expected, atol=1e-4)


@pytest.mark.parametrize("flags", [YEARS, {"validation": "2000", "test": "2001"}])
def test_nothing_of_the_test_period_reaches_the_validation_cases(tmp_path, flags):
    forecast, obs = ensemble(first="1995-01-01", last="2001-12-31")
    path = saved(forecast, tmp_path / "f.nc")
    one, other = (
        gathered(opened(path, obs=saved(data, tmp_path / name), **flags).cases, "validation")
        for name, data in (("a.nc", obs), ("b.nc", obs.where(obs.time.dt.year != 2001, 2 - obs)))
    )
    assert "damped_persistence" in one
    for key, values in one.items():
        np.testing.assert_array_equal(values, other[key])


def test_persistence_is_the_last_complete_day_and_its_damping_is_the_memory_of_the_weather(tmp_path):
    forecast, obs = ensemble(GRID, first="1995-01-01", last="2001-12-31")
    cases = opened(saved(paired(forecast, obs), tmp_path / "f.nc"), validation="2000", test="2001").cases
    found = gathered(cases)
    day_before = obs.sel(time=(found["starts"] - 1).astype("datetime64[D]")).values.reshape(-1, 12)
    for lead in (0, 1):
        np.testing.assert_allclose(found["persistence"][:, lead], day_before, atol=1e-6)
        slope = np.sum(found["damped_persistence"][:, lead] * day_before) / np.sum(day_before**2)
        assert slope == pytest.approx(0.6 ** (lead + 2), abs=0.02)


def test_weekly_pairs_have_no_persistence(tmp_path):
    found = opened(saved(paired(*ensemble(GRID)).isel(time=slice(0, None, 7)), tmp_path / "f.nc"))
    assert found.cases.layout.baselines == ()
    assert any("too few starts" in note for note in found.notes)


def test_each_time_of_day_has_its_own_climatology(tmp_path):
    random = np.random.default_rng(0)
    times = pd.date_range("1997-01-01", "2002-01-03", freq="12h")
    obs = xr.DataArray(random.standard_normal(len(times)) + 10 * (times.hour == 12), {"time": times})
    steps = np.array([0, 6, 12, 24])
    values = np.stack([obs.values[step // 12 : len(obs) - 2 + step // 12] for step in steps], axis=1)
    axes = {"time": times[:-2], "step": ("step", steps, {"units": "h"}), "member": [0, 1]}
    forecast = xr.DataArray(values[..., None] + [-0.1, 0.1], axes, list(axes))
    found = opened(
        saved(forecast.rename("t"), tmp_path / "f.nc"), obs=saved(obs.rename("t"), tmp_path / "o.nc"), **YEARS
    )
    cases = gathered(found.cases)
    assert found.cases.layout.leads == (0.5, 1.0) and found.lead == 1
    assert "The leads 6 h meet no observation, and are left out." in found.warnings
    for start in (0, 0.5):
        truth = cases["truth"][cases["starts"] % 1 == start]
        assert np.abs(np.nanmean(truth, axis=0)).max() < 0.2
        assert np.nanstd(truth) == pytest.approx(1, abs=0.1)
    assert np.nanmax(np.abs(cases["members"].mean(axis=2) - cases["truth"])) < 1e-4


def test_seasons_that_the_climatology_never_saw_are_missing(tmp_path):
    path = saved(raw({}), tmp_path / "f.nc")
    found = opened(path, **YEARS | {"climatology": "1999-06-01:1999-08-31"})
    assert 92 <= np.isfinite(gathered(found.cases)["truth"][:, 0]).sum() <= 100
    assert any("does not cover" in warning for warning in found.warnings)
    with pytest.raises(UserError, match="covers none of the times of year in the test period"):
        opened(path, climatology="1999-06-01:1999-08-31", validation="2000", test="2001-01-01:2001-02-01")
    with pytest.raises(UserError, match="outside the observations, which run from 1995-01-02"):
        opened(path, **YEARS | {"climatology": "1961:1990"})
