"""`distheat forecast` and `distheat export` on a folder of `score`, whose own files have gone."""

import datetime
import runpy
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distheat
from distheat.report import figures
from distheat.report.forecast import pictures
from tests.readers.forecasts.ensembles import DAY, STATIONS, ensemble, saved
from tests.report.conventions import cf_complaints
from tests.running import command, succeed

START = np.datetime64("2001-01-20")  # whose recent errors reach back into the validation period
PERIODS = ["--climatology", "2000", "--validation", "2000", "--test", "2001"]

IDEAS = """
import numpy as np

def top(members, threshold):
    return np.sort(members, axis=1)[:, -2:].mean(axis=1)

def lowest(members, threshold):
    return members.min(axis=1)

class Unbiased:
    def sums(self, cases, truth):
        errors = np.bincount(cases.site, cases.members.mean(1) - truth, cases.sites)
        return {"errors": errors, "cases": np.bincount(cases.site, minlength=cases.sites)}

    def fit(self, sums):
        return {"bias": sums["errors"] / sums["cases"]}

    def score(self, cases, threshold):
        return cases.members.mean(1) - self.state["bias"][cases.site]
"""


def biased_ensemble():
    """Simulated, in kelvin against °C, with a bias that drifts, so that recent errors matter."""
    forecast, obs = ensemble(STATIONS, first="2000-01-01", last="2001-04-30", members=6)
    drift = np.sin((forecast.time - forecast.time[0]) / DAY / 25)
    forecast = (288.15 + 3 * (forecast + drift)).assign_attrs(units="K").rename("t2m")
    return forecast, (15 + 3 * obs).assign_attrs(units="degC")


FORECAST, OBS = biased_ensemble()
pytestmark = pytest.mark.filterwarnings("ignore:The climatology rests on fewer")


@pytest.fixture(scope="module", autouse=True)
def no_pictures():
    """They take most of the time, and one test here draws them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(figures, "draw_figures", lambda results, example=None: {})
        original = pictures.draw_pictures
        patch.setattr(pictures, "draw_pictures", lambda product, forecast: {})
        yield original


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scored")
    (folder / "old").mkdir()
    paths = saved(FORECAST, folder / "old/forecast.nc"), saved(OBS, folder / "old/obs.nc")
    small = ["--quantiles", "0.8,0.9", "--powers", "1,5", "evaluate.resamples=100", "data.simulated=true"]
    (folder / "ideas.py").write_text(IDEAS)
    small += [f"evaluate.methods.{name}={folder}/ideas.py:{name}" for name in ("top", "Unbiased")]
    line = ["score", paths[0], "--obs", paths[1], *PERIODS, *small, "--out"]
    succeed(*line, folder / "run")
    shutil.copytree(folder / "run", folder / "earlier", ignore=shutil.ignore_patterns("reading"))
    lacking = command("forecast", folder / "earlier", "--date", START, "--out", folder / "f.nc")
    succeed(*line, folder / "earlier")
    succeed("export", folder / "earlier", "--out", folder / "cases.nc")
    exported = distheat.export(folder / "earlier")
    (folder / "old").rename(folder / "moved")
    return SimpleNamespace(
        run=folder / "run",
        files=["--source", folder / "moved/forecast.nc", "--obs", folder / "moved/obs.nc"],
        cases=folder / "cases.nc",
        exported=exported,
        lacking=lacking,
        ideas=folder / "ideas.py",
    )


def issued(study, out, *arguments):
    text = succeed("forecast", study.run, "--date", START, *arguments, "--out", out)
    return xr.load_dataset(out), text


def test_a_forecast_is_what_the_test_period_judged(study, tmp_path, no_pictures, monkeypatch):
    monkeypatch.setattr(pictures, "draw_pictures", no_pictures)
    file, text = issued(study, tmp_path / "f.nc", *study.files)
    cases = xr.load_dataset(study.cases)
    assert file.method == "best" and "Simulated weather" in text
    assert text.count("Warning") == 1 and "The climatology rests on fewer than 3 years" in text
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
    assert file.method == "emos" and "Method: emos, in place of emos_running" in text
    np.testing.assert_allclose(rows.brier_skill.astype(float), file.brier_skill.T.values.ravel(), rtol=1e-6)


def test_a_case_without_a_probability_has_no_method_and_no_skill(study, tmp_path):
    source = saved(FORECAST.sel(time=[START]).where(FORECAST.station != "007"), tmp_path / "new.nc")
    succeed("forecast", study.run, "--source", source, "--out", tmp_path / "f.csv")
    rows = pd.read_csv(tmp_path / "f.csv", dtype={"station": str})
    for column in ("probability", "method", "brier_skill"):
        assert rows[column][rows.station == "007"].isna().all()
    assert rows.method[rows.station != "007"].notna().all()


def test_the_latest_start_is_one_at_an_hour_that_was_scored(study):
    start = FORECAST.sel(time=[START])
    source = xr.concat([start, start.assign_coords(time=start.time + np.timedelta64(36, "h"))], "time")
    assert distheat.forecast(study.run, source=source, method="emos").forecast_reference_time == START


def test_an_observation_counts_though_its_start_lacks_the_shortest_lead(study, tmp_path):
    rows = FORECAST.to_dataframe().reset_index()
    lacking = rows.time.between(START - 4 * DAY, START - DAY) & (rows.lead == rows.lead.min())
    rows[~lacking].to_csv(tmp_path / "f.csv", index=False)
    files = ["--source", tmp_path / "f.csv", *study.files[2:], "data.units={forecast: K, lead: days}"]
    file, _ = issued(study, tmp_path / "f.nc", *files, "--method", "emos_running")
    succeed("export", study.run, *files, "--method", "emos_running", "--out", tmp_path / "e.nc")
    cases = xr.load_dataset(tmp_path / "e.nc")
    np.testing.assert_allclose(file.probability, cases.probability.sel(start=START), atol=1e-6)


def test_python_gives_what_the_files_hold(study, tmp_path):
    file, _ = issued(study, tmp_path / "f.nc", *study.files)
    forecast = distheat.forecast(study.run, START, source=study.files[1], obs=[study.files[3]])
    for dataset, stored in ((forecast, file), (study.exported, xr.load_dataset(study.cases))):
        xr.testing.assert_identical(dataset.assign_attrs(history=stored.history), stored)
    xr.testing.assert_equal(distheat.forecast(study.run, START, source=FORECAST, obs=OBS), file)
    assert list(tmp_path.iterdir()) == [tmp_path / "f.nc"]


@pytest.mark.parametrize(
    "date",
    [
        "latest",
        datetime.date(2001, 1, 20),
        datetime.datetime(2001, 1, 20),
        START.astype("M8[ns]"),
        pd.Timestamp("2001-01-20T09:00+09:00"),
    ],
)
def test_a_date_may_have_any_usual_type(study, date):
    forecast = distheat.forecast(
        study.run, date, source=FORECAST.sel(time=slice(START - DAY, START)), method="emos"
    )
    assert forecast.forecast_reference_time == START


def test_warnings_and_errors_reach_python_with_its_own_names(study):
    with pytest.warns(UserWarning) as caught:
        distheat.forecast(study.run, source=FORECAST, method="emos_running")
    assert "Give the observations with `obs`" in str(caught[0].message) and caught[0].filename == __file__
    with pytest.raises(distheat.DistheatError, match=r"`source`.* has no start on 2002.* Change `date`"):
        distheat.forecast(study.run, "2002-01-01", source=FORECAST)
    with pytest.raises(distheat.DistheatError, match=r"--source.* the command `distheat export`"):
        distheat.export(study.run)


@pytest.mark.parametrize("name", ["top", "Unbiased"])
def test_an_own_method_gives_the_cases_that_were_judged_once_its_code_is_named(study, tmp_path, name):
    code = f"{study.ideas}:{name}"
    status, text = command("export", study.run, *study.files, "--method", name, "--out", tmp_path / "e.nc")
    assert status == 2 and "name it with --method FILE.py:name" in text
    succeed("export", study.run, *study.files, "--method", code, "--out", tmp_path / "e.nc")
    cases = xr.load_dataset(tmp_path / "e.nc")
    table = distheat.open_results(study.run).tables["methods"].query("method == @name")
    brier = ((cases.probability - cases.event) ** 2).mean(["start", "station"])
    np.testing.assert_allclose(brier.values.ravel(), table.sort_values(["quantile", "lead"]).brier, atol=1e-3)

    file, _ = issued(
        study, tmp_path / "f.nc", *study.files, "--method", name, f"evaluate.methods.{name}={code}"
    )
    assert file.method == cases.method == name and file.brier_skill.notnull().all()
    np.testing.assert_array_equal(file.probability, cases.probability.sel(start=START))
    itself = runpy.run_path(str(study.ideas))[name]
    xr.testing.assert_equal(distheat.forecast(study.run, START, source=FORECAST, method=itself), file)


def test_code_that_is_not_chosen_or_was_not_judged_is_refused(study, tmp_path):
    status, text = command(
        "export", study.run, f"evaluate.methods.top={study.ideas}:top", "--out", tmp_path / "e.nc"
    )
    assert status == 2 and "Add --method top" in text
    with pytest.raises(distheat.DistheatError, match="lowest"):
        distheat.forecast(study.run, source=FORECAST, method=f"{study.ideas}:lowest")


def test_an_observation_that_new_files_end_after_the_start_is_not_used(study, tmp_path):
    def probability(obs, hours):
        obs = obs.to_dataset(name="obs")
        ends = obs.time.values[:, None] + np.array([hours, hours + 24], "m8[h]")
        obs = obs.assign(time_bounds=(("time", "ends"), ends))
        obs.time.attrs["bounds"], obs.time.encoding["units"] = "time_bounds", "hours since 2000-01-01"
        obs.to_netcdf(path := tmp_path / "obs.nc")
        return distheat.forecast(
            study.run, START, source=FORECAST, obs=path, method="emos_running"
        ).probability

    changed = OBS.where(OBS.time != START - DAY, OBS + 4)
    assert abs(probability(changed, 0) - probability(OBS, 0)).max() > 0.01
    np.testing.assert_array_equal(probability(changed, 8), probability(OBS, 8))


def test_a_folder_that_lacks_its_reading_says_how_to_add_it(study):
    """The fixture then does as it is told, and exports from that folder."""
    assert study.lacking.status == 2 and "run the same `distheat score` command again" in study.lacking.text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--method", "linear"], "The methods to choose from"),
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
    xr.load_dataset(tmp_path / "f.nc").assign(mine=1).to_netcdf(tmp_path / "analysis.nc")
    assert (
        "is not a distheat forecast" in command(*line, *study.files, "--out", tmp_path / "analysis.nc").text
    )
    status, text = command(*line, "--source", tmp_path / "*.nc", "--out", tmp_path / "g.nc")
    assert status == 2 and "would become part of the ensemble's files" in text


@pytest.mark.slow
def test_the_file_may_lie_in_a_bucket(bucket, study, tmp_path):
    for _ in range(2):  # the second replaces the first
        succeed("export", study.run, *study.files, "--out", "s3://weather/cases.nc")
    bucket.get("weather/cases.nc", str(tmp_path / "cases.nc"))
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "cases.nc"), xr.load_dataset(study.cases))
