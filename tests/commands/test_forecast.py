"""`distheat forecast` on a real, tiny run."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

import distheat
from distheat.core.storage import Folder
from distheat.grids.cube import Cube
from distheat.grids.regrid import to_latlon
from distheat.readers.archive.simulated import simulated_weather
from distheat.readers.files.locations import takes_in
from distheat.report.forecast import pictures
from distheat.runs.outputs import open_finished
from tests.report.conventions import cf_complaints
from tests.running import TINY, command, succeed

DATE = "2001-05-10"  # in the validation period, whose members the run has stored


@pytest.fixture(scope="module")
def finished(finished_run):
    return open_finished(Folder(finished_run))


@pytest.fixture(scope="module")
def four_days():
    return simulated_weather(2001, 2001).sel(time=slice("2001-05-07", DATE)).copy(deep=True)


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def issued(finished_run, tmp_path_factory):
    """The file, its folder and what the command printed."""
    folder, before = tmp_path_factory.mktemp("forecast"), stamps(finished_run)
    text = succeed("forecast", finished_run, "--date", DATE, "--out", folder / "f.nc")
    assert stamps(finished_run) == before
    return xr.load_dataset(folder / "f.nc"), folder, text


def made(run, date=DATE, **options):
    """The Dataset from Python, and the warnings that reach the caller, but for that of a short record."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        forecast = distheat.forecast(run, date, **options)
    warned = [str(warning.message) for warning in caught if warning.category is UserWarning]
    assert warned == forecast.warnings.split("\n")
    (short,) = (text for text in warned if text.startswith("The climatology rests on fewer than 3 years"))
    return forecast, [text for text in warned if text != short]


def on_grid(file, field):
    return to_latlon(Cube(4), file.latitude, file.longitude)(np.ravel(field))


def test_the_file_is_cf_with_maps_beside_it(issued):
    file, folder, text = issued
    assert cf_complaints(folder / "f.nc") == []
    assert dict(file["probability"].sizes) == {"quantile": 3, "lead": 12, "latitude": 32, "longitude": 64}
    names = {path.name for path in folder.iterdir()}
    assert names == {"f.nc", "f_q0.5.png", "f_q0.8.png", "f_q0.9.png", "f_anomaly.png"}
    assert all(name in text for name in names) and "2001-05-11 to 2001-05-22" in text
    assert file.simulated == "true" and "Simulated weather" in text
    assert "tuned and calibrated on 2001-04-01" in file.warnings
    assert all(warning in text for warning in file.warnings.split("\n"))


def test_probabilities_never_rise_with_the_quantile(issued):
    probability = issued[0]["probability"]
    assert ((probability >= 0) & (probability <= 1)).all()
    assert (probability.diff("quantile") <= 0).all()
    assert (probability.sel(lead=1).std(["latitude", "longitude"]) > 0.01).all()


def test_the_forecast_is_the_one_that_the_run_verified(issued, finished, finished_run):
    file = issued[0]
    stored = distheat.open_ensemble(finished_run, "validation").sel(time=DATE, lead=2)
    members = stored["forecast"].transpose("member", ...).values.astype(float)
    day = file.sel(lead=2, quantile=0.9)
    assert day["time"] == stored["valid_time"]
    np.testing.assert_allclose(day["mean_anomaly"], on_grid(file, members.mean(axis=0)), atol=2e-3)
    p = finished.results.summary["p_opt"]["0.9"]
    score = (norm.cdf(members) ** p).mean(axis=0) ** (1 / p)
    np.testing.assert_allclose(day["score"], on_grid(file, score), atol=2e-3)
    skill = finished.results.tables["probability"].query("quantile == 0.9 and lead == 2")["brier_skill"]
    assert day["brier_skill"] == pytest.approx(skill.item())


def test_the_threshold_is_in_kelvin_and_of_the_valid_day(issued, finished):
    file, climatology = issued[0], finished.predictor.climatology
    day = climatology.calendar.day("2001-05-17")
    kelvin = climatology.mean(day) + norm.ppf(0.9) * climatology.deviation(day)
    assert file["threshold"].units == "K"
    np.testing.assert_allclose(file["threshold"].sel(quantile=0.9, lead=7), on_grid(file, kelvin), atol=1e-3)


def test_four_days_in_another_layout_give_the_same_forecast(issued, finished_run, four_days):
    weather = four_days.isel(latitude=slice(None, None, -1))
    weather = weather.assign(
        {"2m_temperature": (weather["2m_temperature"] - 273.15).assign_attrs(units="degC")}
    )
    forecast, _ = made(finished_run, source=weather)
    assert forecast.input == "`source`"
    np.testing.assert_allclose(forecast.mean_anomaly, issued[0]["mean_anomaly"], atol=1e-3)


def test_a_coarser_source_with_a_hole_is_used_with_warnings(finished_run, four_days):
    weather = four_days.coarsen(latitude=2, longitude=2).mean(keep_attrs=True)
    weather["2m_temperature"] = weather["2m_temperature"].where(weather["latitude"] < 30)
    forecast, warned = made(finished_run, source=weather)
    assert forecast.probability.shape == (3, 12, 16, 32) and np.isfinite(forecast.probability).all()
    assert "grid is 32 × 16" in " ".join(warned) and "is missing in" in " ".join(warned)


def test_days_past_the_covered_season_are_forecast_and_flagged(finished_run):
    forecast, (warning,) = made(finished_run, "2002-08-27")
    assert forecast.in_season[:4].all() and not forecast.in_season[-1]
    assert "2002-09-08" in warning and "unreliable" in warning
    assert np.isfinite(forecast.threshold).all() and np.isfinite(forecast.probability).all()
    assert made(finished_run, "2002-06-10")[1] == []


def test_python_gives_what_the_file_holds(issued, finished_run):
    forecast, _ = made(finished_run, pd.Timestamp(DATE))
    xr.testing.assert_identical(forecast.assign_attrs(history=issued[0].history), issued[0])


def test_the_latest_date_is_the_last_with_usable_input_days(finished_run, tmp_path):
    weather = simulated_weather(2002, 2002).sel(time=slice("2002-06-01", "2002-06-12")).copy(deep=True)
    forecast, warned = made(finished_run, "latest", source=weather)
    assert forecast.forecast_reference_time == np.datetime64("2002-06-12") and warned == []
    weather["geopotential"] = weather["geopotential"].where(weather["time.day"] < 8)
    forecast, (warning,) = made(finished_run, "latest", source=weather)
    assert forecast.forecast_reference_time == np.datetime64("2002-06-07") and "runs to 2002-06-12" in warning


def test_a_cold_spell_has_fewer_leads_and_thresholds_that_fall(issued, finished_run, tmp_path):
    out = shutil.copytree(finished_run, tmp_path / "out")
    succeed("run", TINY, "event.tail=cold", "event.spell_days=3", "tune.powers=[1,5]", "--out", out)
    (forecast, _), hot = made(out, DATE), issued[0]["threshold"].values[:, :10]
    assert forecast.lead.values.tolist() == list(range(1, 11))
    np.testing.assert_allclose(forecast.threshold, 2 * hot[0] - hot, atol=1e-3)  # mirrored about the median
    assert (forecast.time_bounds.diff("ends") == np.timedelta64(3, "D")).all()


def test_members_in_physical_units_are_those_whose_truth_the_cube_holds(finished_run):
    anomalies, kelvin = (distheat.open_ensemble(finished_run, physical=flag) for flag in (False, True))
    assert kelvin["forecast"].units == "K" and not kelvin["forecast"].variable._in_memory
    target = distheat.open_cube(finished_run)["target"].sel(time=kelvin["valid_time"].rename(time="start"))
    np.testing.assert_allclose(kelvin["obs"], target, atol=1e-3)
    warmer = [(day["forecast"] - day["obs"]).isel(time=3) for day in (anomalies, kelvin)]
    assert (warmer[1] / warmer[0]).where(abs(warmer[0]) > 0.1).std("member").max() < 0.01  # the deviation


def test_a_table_holds_the_same_forecast(issued, finished_run, tmp_path, monkeypatch):
    monkeypatch.setattr(pictures, "draw_pictures", lambda product, forecast: {})
    succeed("forecast", finished_run, "--date", DATE, "--method", "power", "--out", tmp_path / "f.csv")
    rows = pd.read_csv(tmp_path / "f.csv")
    table = rows.set_index(list(issued[0]["probability"].dims))[["probability", "threshold"]].to_xarray()
    for name in table:
        np.testing.assert_allclose(table[name], issued[0][name], rtol=1e-6)
    assert rows["simulated"].all() and set(rows.query("lead == 2")["valid"]) == {"2001-05-12"}


def test_a_method_with_recent_errors_gives_what_the_test_period_judged(finished, finished_run, tmp_path):
    succeed("export", finished_run, "--method", "emos_running", "--out", tmp_path / "cases.nc")
    cases = xr.load_dataset(tmp_path / "cases.nc")
    table = finished.results.tables["methods"].query("method == 'emos_running' and quantile == 0.9")
    errors = (cases["probability"] - cases["event"]).sel(quantile=0.9) ** 2
    np.testing.assert_allclose(errors.mean(["start", "site"]), table["brier"], atol=1e-4)

    case = cases.isel(start=-1)
    forecast, warned = made(finished_run, case["start"], method="emos_running")
    regrid = to_latlon(Cube(4), forecast.latitude, forecast.longitude)
    np.testing.assert_allclose(forecast.probability, regrid(case["probability"].values), atol=2e-3)
    np.testing.assert_allclose(forecast.threshold, regrid(case["threshold"].values), atol=1e-3)
    np.testing.assert_allclose(forecast.brier_skill[2], table["brier_skill"])
    assert warned == []


def blank_day(weather):
    return weather.assign(geopotential=weather["geopotential"].where(weather["time.day"] != 9))


def chilled(weather):
    return weather.assign(
        {"2m_temperature": weather["2m_temperature"].copy(data=weather["2m_temperature"] - 60)}
    )


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda weather: weather.isel(time=[1, 2]), "no complete data for 2001-05-07, 2001-05-10"),
        (blank_day, "unusable on 2001-05-09"),
        (lambda weather: weather.drop_vars("geopotential"), "geopotential"),
        (lambda weather: weather.convert_calendar("noleap"), "noleap calendar"),
        (lambda weather: weather.sel(latitude=slice(0, 60)), "globe"),
        (chilled, "standard deviations from the run's climatology"),
    ],
)
def test_an_unfit_source_is_refused_with_its_cause(finished_run, four_days, tmp_path, spoil, cause):
    spoil(four_days).to_netcdf(source := tmp_path / "latest.nc")
    status, text = command(
        "forecast", finished_run, "--date", DATE, "--source", source, "--out", tmp_path / "f.nc"
    )
    assert status == 2 and cause in text
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize(
    ("date", "out", "cause"),
    [
        ("10/05/2001", "f.nc", "not a date"),
        ("2001-02-29", "f.nc", "does not exist"),
        ("2010-01-02", "f.nc", "2010-01-01, 2010-01-02"),
        (f"{DATE}T06", "f.nc", "Give only the date"),
        (DATE, "maps", "does not end in .nc"),
    ],
)
def test_a_mistaken_argument_is_refused(finished_run, tmp_path, date, out, cause):
    status, text = command("forecast", finished_run, "--date", date, "--out", tmp_path / out)
    assert status == 2 and cause in text and not list(tmp_path.iterdir())


def test_nothing_is_written_into_a_source_or_the_run(finished_run, four_days, tmp_path):
    four_days.to_netcdf(tmp_path / "latest.nc")
    before = stamps(finished_run)
    for out, whose in (
        (tmp_path / "f.nc", "the --source"),
        (finished_run / "results/f.csv", "the study's own"),
    ):
        status, text = command("forecast", finished_run, "--source", tmp_path, "--out", out)
        assert status == 2 and f"would become part of {whose}" in text
    assert len(list(tmp_path.iterdir())) == 1 and stamps(finished_run) == before


def test_only_an_earlier_forecast_is_replaced(issued, finished_run, four_days, tmp_path):
    four_days.to_netcdf(source := tmp_path / "latest.nc")
    content = source.read_bytes()
    (tmp_path / "link.nc").symlink_to(source)
    arguments = ("forecast", finished_run, "--date", DATE, "--source", source, "--out")
    for out in ("latest.nc", "link.nc"):
        status, text = command(*arguments, tmp_path / out)
        assert status == 2 and "not a distheat forecast" in text and source.read_bytes() == content

    (tmp_path / "f.nc").write_bytes((issued[1] / "f.nc").read_bytes())
    succeed(*arguments, tmp_path / "f.nc")
    again = xr.load_dataset(tmp_path / "f.nc")
    assert again.input == str(source)
    np.testing.assert_array_equal(again["probability"], issued[0]["probability"])


@pytest.mark.parametrize(
    ("source", "out", "joins"),
    [
        ("era", "era/new/f.nc", True),
        ("era [old]", "era [old]/f.nc", True),
        ("era/*.nc", "era/f.nc", True),
        ("era/**/*.nc", "era/a/b/f.nc", True),
        ("era/*.nc", "era/new/f.nc", False),
        ("era/t2m_*.nc", "era/f.nc", False),
        ("era", "era5/f.nc", False),
        ("era/**/b", "era/a/b/f.nc", True),
        ("era/**/*.zarr", "era/a/t.zarr/f.nc", True),
        ("era/**/a*.nc", "era/april/f.nc", False),
        ("linked", "linked/2020/f.nc", True),
        ("linked/*/*.nc", "linked/2020/f.nc", True),
        ("linked", "big/f.nc", True),
        ("linked/*/t*.nc", "big/f.nc", False),
    ],
)
def test_a_file_that_would_join_the_source_is_recognised(tmp_path, source, out, joins):
    for folder in ("big", "linked"):
        (tmp_path / folder).mkdir()
    (tmp_path / "big/t.nc").touch()
    (tmp_path / "linked/2020").symlink_to(tmp_path / "big")
    assert takes_in(Folder(tmp_path / source), Folder(tmp_path / out)) == joins


@pytest.mark.slow
def test_the_last_day_of_era_interim(ray_running, shared_data, tmp_path):
    run, out = tmp_path / "run", tmp_path / "f.nc"
    data = (f"data.source={shared_data}/erainterim/*.nc", "data.inputs=[2m_temperature]")
    splits = ("train=[2012,2012]", "validation=[2015-03-01,2015-05-31]", "test=[2015-06-01,2015-08-31]")
    succeed("run", TINY, *data, *(f"splits.{split}" for split in splits), "--out", run)
    text = succeed("forecast", run, "--date", "2015-08-31", "--out", out)
    file = xr.load_dataset(out)
    assert cf_complaints(out) == [] and file.simulated == "false"
    assert "unreliable" in file.warnings and "unreliable" in text
    assert np.isfinite(file["probability"]).all()
    threshold = file["threshold"].sel(quantile=0.9, lead=1)
    assert threshold.sel(latitude=25, longitude=10) > 305 > 260 > threshold.sel(latitude=-85, longitude=10)


@pytest.mark.slow
def test_empirical_thresholds_of_a_target_that_only_land_has(ray_running, tmp_path):
    soil = "volumetric_soil_water_layer_1"
    weather = simulated_weather(2000, 2002)[["2m_temperature", "geopotential", soil, "land_sea_mask"]]
    weather[soil] = weather[soil].where(weather["land_sea_mask"] > 0.5)
    (source := tmp_path / "weather").mkdir()
    weather.to_netcdf(source / "all.nc")
    event = (f"data.target={soil}", "event.thresholds=empirical", "event.tail=cold")
    succeed("run", TINY, f"data.source={source}", *event, "--out", tmp_path / "run")
    arguments = ("forecast", tmp_path / "run", "--date", "2002-07-10", "--out")
    status, text = command(*arguments, source / "f.nc")
    assert status == 2 and "would become part of the run's data.source" in text
    succeed(*arguments, tmp_path / "f.nc")
    file = xr.load_dataset(tmp_path / "f.nc")
    assert cf_complaints(tmp_path / "f.nc") == [] and file["threshold"].units == "m3 m-3"
    defined = file["probability"].notnull()
    assert 0.2 < defined.mean() < 1 and defined.equals(file["threshold"].notnull())
    assert not (file["threshold"].diff("quantile") >= 0).any()
    assert not (file["probability"].diff("quantile") > 0).any()


@pytest.mark.slow
def test_run_source_and_file_may_lie_in_a_bucket(bucket, finished_run, four_days, issued, tmp_path):
    four_days.to_netcdf(tmp_path / "latest.nc")
    bucket.put(str(tmp_path / "latest.nc"), "weather/latest.nc")
    bucket.put(f"{finished_run}/", "weather/run", recursive=True)
    line = ("forecast", "s3://weather/run", "--date", DATE, "--source", "s3://weather/latest.nc", "--out")
    for _ in range(2):  # the second replaces the first
        succeed(*line, "s3://weather/issued/f.nc")
    assert len(bucket.ls("weather/issued", refresh=True)) == 5
    bucket.get("weather/issued/f.nc", str(tmp_path / "f.nc"))
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "f.nc").probability, issued[0].probability)
    status, text = command(*line, "s3://weather/latest.nc")
    assert status == 2 and "is not a distheat forecast" in text
