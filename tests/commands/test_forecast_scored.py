"""`distheat forecast` and `distheat export` on a folder of `score`, whose own files have gone."""

import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distheat
from distheat.commands import forecast as forecasting
from distheat.report import figures
from tests.readers.forecasts.ensembles import DAY, STATIONS, ensemble, saved
from tests.report.conventions import cf_complaints
from tests.running import command, succeed

START = np.datetime64("2001-01-20")  # whose recent errors reach back into the validation period
PERIODS = ["--climatology", "2000", "--validation", "2000", "--test", "2001"]


def biased_ensemble():
    """Simulated, in kelvin against °C, with a bias that drifts, so that recent errors matter."""
    forecast, obs = ensemble(STATIONS, first="2000-01-01", last="2001-04-30", members=6)
    drift = np.sin((forecast.time - forecast.time[0]) / DAY / 25)
    forecast = (288.15 + 3 * (forecast + drift)).assign_attrs(units="K").rename("t2m")
    return forecast, (15 + 3 * obs).assign_attrs(units="degC")


FORECAST, OBS = biased_ensemble()


@pytest.fixture(scope="module", autouse=True)
def no_pictures():
    """They take most of the time, and one test here draws them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(figures, "draw_figures", lambda results, example=None: {})
        original = forecasting.draw_pictures
        patch.setattr(forecasting, "draw_pictures", lambda product, fields: {})
        yield original


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scored")
    (folder / "old").mkdir()
    paths = saved(FORECAST, folder / "old/forecast.nc"), saved(OBS, folder / "old/obs.nc")
    small = ["--quantiles", "0.8,0.9", "--powers", "1,5", "evaluate.resamples=100", "data.simulated=true"]
    line = ["score", paths[0], "--obs", paths[1], *PERIODS, *small, "--out"]
    succeed(*line, folder / "run")
    shutil.copytree(folder / "run", folder / "earlier", ignore=shutil.ignore_patterns("reading"))
    lacking = command("forecast", folder / "earlier", "--date", START, "--out", folder / "f.nc")
    succeed(*line, folder / "earlier")
    succeed("export", folder / "earlier", "--out", folder / "cases.nc")
    (folder / "old").rename(folder / "moved")
    return SimpleNamespace(
        run=folder / "run",
        files=["--source", folder / "moved/forecast.nc", "--obs", folder / "moved/obs.nc"],
        cases=folder / "cases.nc",
        lacking=lacking,
    )


def issued(study, out, *arguments):
    text = succeed("forecast", study.run, "--date", START, *arguments, "--out", out)
    return xr.load_dataset(out), text


def test_a_forecast_is_what_the_test_period_judged(study, tmp_path, no_pictures, monkeypatch):
    monkeypatch.setattr(forecasting, "draw_pictures", no_pictures)
    file, text = issued(study, tmp_path / "f.nc", *study.files)
    cases = xr.load_dataset(study.cases)
    assert file.method == "best" and "Warning" not in text and "Simulated weather" in text
    assert file.probability.dims == ("quantile", "lead", "station") and file.simulated == "true"
    assert sorted(file.station.values) == sorted(STATIONS["station"])
    assert ((file.probability > 0) & (file.probability < 1)).all()
    for name in ("probability", "threshold", "time"):
        np.testing.assert_array_equal(file[name], cases[name].sel(start=START))
    assert cf_complaints(tmp_path / "f.nc") == [] == cf_complaints(study.cases)
    assert {path.name for path in tmp_path.iterdir()} == {"f.nc", "f_chart.png"}


def test_thresholds_are_in_the_units_of_the_observations_and_define_the_events(study):
    cases = xr.load_dataset(study.cases)
    observed = OBS.rename(time="valid").sel(valid=cases.time, station=cases.station)
    assert cases.threshold.units == "degC" and 0.1 < cases.event.mean() < 0.2
    assert ((observed >= cases.threshold) == cases.event).where(cases.event.notnull()).min() == 1
    assert (cases.event.notnull() == (cases.time.dt.year == 2001)).all()


@pytest.mark.parametrize("method", ["emos_running", "efi"])
def test_the_exported_table_gives_the_published_brier_scores(study, tmp_path, method):
    text = succeed("export", study.run, *study.files, "--method", method, "--out", tmp_path / "cases.csv")
    rows = pd.read_csv(tmp_path / "cases.csv", keep_default_na=False, dtype={"station": str})
    assert set(rows.station) == {"007", "<b>", "'=1+1", "NA", "Zürich; Kloten"} and "Warning" not in text
    brier = ((rows.probability - rows.event) ** 2).groupby([rows["quantile"], rows.lead]).mean()
    table = distheat.open_results(study.run).tables["methods"].query("method == @method")
    np.testing.assert_allclose(brier, table.set_index(["quantile", "lead"]).brier[brier.index], atol=1e-3)


@pytest.mark.parametrize("method", ["best", "emos_running"])
def test_no_observation_from_the_start_onward_moves_the_forecast(study, tmp_path, method):
    def probability(name, obs):
        files = [*study.files[:3], saved(obs, tmp_path / f"{name}_obs.nc"), "--method", method]
        return issued(study, tmp_path / f"{name}.nc", *files)[0].probability

    usual = probability("usual", OBS)
    np.testing.assert_array_equal(probability("later", OBS.where(OBS.time < START, 500 - OBS)), usual)
    assert abs(probability("before", OBS.where(OBS.time != START - DAY, OBS + 4)) - usual).max() > 0.01


def test_a_lone_start_is_forecast_without_recent_errors_and_says_so(study, tmp_path):
    source = saved(FORECAST.sel(time=START, station=["NA", "007"]), tmp_path / "new.csv")
    file, text = issued(
        study, tmp_path / "f.nc", "--source", source, "data.units.forecast=K", "--method", "emos_running"
    )
    for warning in (
        "Give the observations with --obs and earlier starts",
        "no probability for the stations '<b>'",
    ):
        assert warning in text and warning in file.warnings
    succeed(
        "forecast", study.run, "--date", START, *study.files, "--method", "emos", "--out", tmp_path / "f.csv"
    )
    rows = pd.read_csv(tmp_path / "f.csv", keep_default_na=False).query("station == 'NA'")
    np.testing.assert_allclose(
        rows.probability, file.probability.sel(station="NA").T.values.ravel(), atol=1e-5
    )
    assert set(rows.start) == {"2001-01-20"} and set(rows.valid) == {"2001-01-21", "2001-01-22"}


def test_a_folder_that_lacks_its_reading_says_how_to_add_it(study):
    """The fixture then does as it is told, and exports from that folder."""
    assert study.lacking.status == 2 and "run the same `distheat score` command again" in study.lacking.text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--method", "persistence"], "The methods to choose from"),
        (["--network", "net.py:Net"], "is for a folder of `run`"),
        (["event.tail=cold"], "cannot change after scoring"),
        (["other.nc"], "Give the forecast with --source"),
        (["--obs", ""], "The name of a file is empty"),
        ([], "It is the ensemble that was scored: give its files with --source"),
    ],
)
def test_a_mistaken_argument_is_refused(study, tmp_path, arguments, cause):
    status, text = command("forecast", study.run, "--date", START, *arguments, "--out", tmp_path / "f.nc")
    assert status == 2 and cause in text and not list(tmp_path.iterdir())


def test_only_an_earlier_forecast_is_replaced_and_none_joins_the_ensemble(study, tmp_path):
    line = ["forecast", study.run, "--date", START, "--method", "mean"]
    (tmp_path / "mine.csv").write_text("start,valid,obs\n")
    status, text = command(*line, *study.files, "--out", tmp_path / "mine.csv")
    assert status == 2 and "is not a distheat forecast" in text
    assert (tmp_path / "mine.csv").read_text() == "start,valid,obs\n"
    for name in ("f.csv", "f.csv", "f.nc", "f.nc"):
        succeed(*line, *study.files, "--out", tmp_path / name)
    status, text = command(*line, "--source", tmp_path / "*.nc", "--out", tmp_path / "g.nc")
    assert status == 2 and "would become part of the ensemble's files" in text


@pytest.mark.slow
def test_the_file_may_lie_in_a_bucket(bucket, study, tmp_path):
    for _ in range(2):  # the second replaces the first
        succeed("export", study.run, *study.files, "--out", "s3://weather/cases.nc")
    bucket.get("weather/cases.nc", str(tmp_path / "cases.nc"))
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "cases.nc"), xr.load_dataset(study.cases))
