"""Ensembles that are easily misread. Each test checks the right values, and follows the remedy on offer."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from distheat.postprocess.study import Study
from distheat.settings.schema import Settings
from distheat.verify.accuracy import accuracy_sums
from distheat.verify.plan import Plan
from tests.readers.archive.sources import write_grib
from tests.readers.forecasts.ensembles import DAY, assert_holds, ensemble, opened, paired
from tests.readers.remedies import offered, refusal
from tests.running import command, succeed

HOUR = np.timedelta64(1, "h")
FORECAST, OBS = ensemble(members=5)
RAW = {"climatology": "2000-01-01:2000-12-31"}
LONG = [12 + 4 * one for one in ensemble(first="2000-01-01")]  # in °C, with a year for the climatology


@pytest.fixture
def read(tmp_path):
    """Saves forecasts and observations, as a table if they are one, and gives a function that opens them."""

    def save(data, name):
        if isinstance(data, pd.DataFrame | str | bytes):
            text = data.to_csv(index=False) if isinstance(data, pd.DataFrame) else data
            (path := tmp_path / f"{name}.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
            return str(path)
        data.to_netcdf(tmp_path / f"{name}.nc")
        return str(tmp_path / f"{name}.nc")

    def read(forecast, obs=None, **flags):
        if isinstance(forecast, dict):
            (tmp_path / "f").mkdir()
            path = [save(one, f"f/{name}") for name, one in forecast.items()] and tmp_path / "f" / "*"
        else:
            path = save(forecast, "forecast")
        flags |= {} if obs is None else {"obs": save(obs, "obs")}
        return lambda *overrides: opened(path, *overrides, **flags)

    return read


def long_table(forecast=FORECAST, obs=None):
    data = forecast.to_dataset() if obs is None else paired(forecast, obs)
    return data.to_dataframe().reset_index().rename(columns={"lead": "lead_days", "time": "start"})


def wide_table(forecast=FORECAST, obs=None, prefix="m"):
    table = long_table(forecast, obs)
    keys = [name for name in table if name not in ("member", "forecast")]
    return table.pivot(index=keys, columns="member", values="forecast").add_prefix(prefix).reset_index()


def assert_raw(found, forecast=LONG[0], obs=LONG[1]):
    """The raw values of every start, after any conversion."""
    files = found.cases.anomalies.files
    starts = np.unique(files.forecast.records[0])
    assert_allclose(files.forecast.read(starts, files.leads).ravel(), forecast.values.ravel(), atol=1e-3)
    assert_allclose(
        files.truth(starts, files.leads).ravel(), paired(forecast, obs).obs.values.ravel(), atol=1e-3
    )


# Dates


@pytest.mark.parametrize("kind", ["max", "avg"])
def test_grib_ranges_meet_the_observation_of_their_own_day(tmp_path, kind):
    grid = {"latitude": [10.0, 20.0], "longitude": [0.0, 10.0]}
    forecast, obs = ensemble(grid, leads=(1,), members=2, first="2001-01-20")
    for member in range(2):
        keys = {
            "productDefinitionTemplateNumber": 11,
            "number": member,
            "stepType": kind,
            "stepRange": "24-48",
        }
        write_grib(tmp_path / f"{member}.grib", forecast[:, 0, member], edition=2, more=keys)
    obs.to_netcdf(tmp_path / "obs.nc")
    found = opened(tmp_path / "*.grib", obs=str(tmp_path / "obs.nc"))
    (batch,) = found.cases.batches("test", found.cases.starts("test"))
    assert_allclose(batch.truth.ravel(), obs.sel(time=slice("2001-02-01", "2001-02-20")).values.ravel(), 1e-6)
    expected = forecast.sel(time=slice("2001-01-31", "2001-02-19"))
    assert_allclose(batch.members.ravel(), expected.values.ravel(), atol=1e-3)


def test_observations_stamped_at_the_end_of_their_day(read):
    late = OBS.assign_coords(time=OBS.time + DAY).to_dataset()
    days = np.arange(len(OBS), dtype=float)
    time = ("time", days + 1, {"units": "days since 2000-12-20", "bounds": "time_bnds"})
    bounded = late.assign_coords(time=time).assign(time_bnds=(("time", "nb"), np.c_[days, days + 1]))
    assert_holds(read(FORECAST, bounded)().cases, FORECAST, OBS)


def test_observations_that_are_a_day_late_are_noticed_and_can_be_shifted(read):
    forecast, obs = ensemble({"station": list("abcdef")})
    forecast = forecast.rename(time="start")
    reading = read(forecast, obs.assign_coords(time=obs.time + DAY))
    (warning,) = [text for text in reading().warnings if "day after" in text]
    assert_holds(reading(offered(warning, "shift")).cases, forecast.rename(start="time"), obs)


@pytest.mark.parametrize(
    ("date", "hour", "value"),
    [("init_date", "init_hour", 12), ("start", "cycle", "12z"), ("init_date", "init_time", 1200)],
)
def test_a_column_of_hours_completes_the_start(read, date, hour, value):
    table = wide_table().rename(columns={"start": date}).assign(**{hour: value})
    noon, night = OBS.assign_coords(time=OBS.time + 12 * HOUR), -OBS
    files = read(table, xr.concat([noon, night], "time"))().cases.anomalies.files
    starts = np.unique(files.forecast.records[0])
    assert_allclose(files.truth(starts, files.leads)[..., 0], paired(FORECAST, OBS).obs, atol=1e-6)


@pytest.mark.parametrize("select", [[], ["data.select.hour=12"]])
def test_an_axis_of_hours_completes_the_start(read, select):
    both = xr.concat([-FORECAST, FORECAST], pd.Index([0, 12], name="hour"))
    obs = xr.concat([-OBS, OBS.assign_coords(time=OBS.time + 12 * HOUR)], "time")
    files = read(both, obs)(*select).cases.anomalies.files
    starts = FORECAST.time.values.astype("datetime64[s]").astype(int) + 12 * 3600
    assert_allclose(files.forecast.read(starts, files.leads)[..., 0], FORECAST, atol=1e-6)


@pytest.mark.parametrize(
    "above",
    [
        "latitude,longitude,utc_offset_seconds,timezone\n35.7,139.7,32400,Asia/Tokyo\n\n",
        "# timezone: Asia/Tokyo\n",
        "Forecasts for Tokyo; all times are UTC+09:00\n",
        "utc_offset=9\n",
    ],
)
def test_an_offset_from_utc_above_the_header_is_applied(read, above):
    table = wide_table()
    found = read(above + table.assign(start=table.start + 9 * HOUR).to_csv(index=False), OBS)()
    assert_holds(found.cases, FORECAST, OBS)
    assert "to UTC" in " ".join(found.notes)


def test_local_times_that_say_nothing_take_a_zone(read):
    table = wide_table()
    reading = read(table.assign(start=table.start - 5 * HOUR), OBS)
    refusal(reading, "data.timezone")
    assert_holds(reading("data.timezone=UTC-5").cases, FORECAST, OBS)


def test_local_times_in_netcdf_take_a_shift_and_no_zone(read):
    reading = read(FORECAST, OBS.assign_coords(time=OBS.time + 2 * HOUR))
    assert_holds(reading(offered(refusal(reading, "do not overlap"), "shift")).cases, FORECAST, OBS)
    refusal(lambda: reading("data.timezone=UTC+2"), "is for tables")


@pytest.mark.parametrize("as_table", [False, True])
def test_leads_in_weeks_are_not_taken_for_days(read, as_table):
    forecast, obs = ensemble({"station": list("abcd")}, leads=(7, 14), first="2000-12-01")
    bare = forecast.assign_coords(lead=[1, 2])
    reading = read(long_table(bare).rename(columns={"lead_days": "lead"}) if as_table else bare, obs)
    assert_holds(reading(offered(refusal(reading, "weeks"), "units.lead")).cases, forecast, obs)


def test_an_assumed_unit_of_the_leads_is_said(read):
    assert "taken for days" in " ".join(read(FORECAST.assign_coords(lead=[1, 2]), OBS)().notes)


@pytest.mark.parametrize("per_second", [1, 1000])
def test_unix_times(read, per_second):
    table = wide_table()
    table["start"] = table.start.to_numpy("datetime64[s]").astype(np.int64) * per_second
    assert_holds(read(table, OBS)().cases, FORECAST, OBS)


def test_a_spreadsheets_serial_days_can_be_declared(read):
    table = wide_table(obs=OBS)
    reading = read(table.assign(start=(table.start - pd.Timestamp("1899-12-30")).dt.days))
    assert_holds(reading(offered(refusal(reading, "spreadsheet"), "units.time")).cases, FORECAST, OBS)


@pytest.mark.parametrize("heading", ["", "Unnamed: 0", "Fecha"])
def test_dates_under_no_name_or_an_unknown_one(read, heading):
    observed = OBS.to_dataframe().to_csv(index_label=heading)
    assert_holds(read(FORECAST, observed)().cases, FORECAST, OBS)


@pytest.mark.parametrize("layout", ["year", "valid_time", "hdate", "table", "table with valid_time"])
def test_reforecasts_by_year(read, layout):
    forecast, obs = ensemble(first="2001-01-10", last="2001-02-25")
    versions = pd.DatetimeIndex(forecast.time.values) + pd.DateOffset(years=20)
    stored = forecast.assign_coords(time=versions.values)
    valid = (("time", "lead"), (forecast.time + forecast.lead * DAY).values)
    if layout == "hdate":
        stored = stored.assign_coords(hdate=("time", forecast.time.values))
    elif layout == "table":
        stored = wide_table(stored).assign(hindcast_year=2001)
    elif layout == "table with valid_time":
        stored = wide_table(stored.assign_coords(valid_time=valid))
    else:
        stored = stored.assign_coords({"valid_time": valid} if layout != "year" else {}).expand_dims(
            year=[2001]
        )
    assert_holds(read(stored, obs)().cases, forecast, obs)


@pytest.mark.parametrize(("given", "lead"), [("0.5", 0.5), ("14.5", 14.5), ("348h", 14.5)])
def test_any_lead_of_the_file_can_be_the_tuning_lead(read, given, lead):
    forecast, obs = ensemble(leads=(0, 14), first="2000-12-01")
    reading = read(forecast.assign_coords(lead=("lead", [0.5, 14.5], {"units": "days"})), obs)
    found = reading(offered(refusal(reading, "12:00"), "units.time"), f"tune.lead={given}")
    assert found.lead == lead and "persistence" in found.cases.layout.baselines


# What belongs together


@pytest.mark.parametrize("as_table", [False, True])
@pytest.mark.parametrize(("ours", "theirs"), [("tmax", "tmax"), ("tasmax", "TX"), ("tasmin", "tmin")])
def test_the_observed_quantity_is_that_of_the_forecast(read, as_table, ours, theirs):
    obs = xr.Dataset({"t2m": OBS - 0.5, theirs: OBS})
    forecast = long_table().rename(columns={"forecast": ours})
    assert_holds(read(forecast, obs.to_dataframe().reset_index() if as_table else obs)().cases, FORECAST, OBS)


def test_maxima_are_scored_against_means_only_on_request(read):
    reading = read(FORECAST.rename("tmax"), OBS.rename("t2m"))
    assert_holds(reading(offered(refusal(reading, "maximum_2m"), "names.obs")).cases, FORECAST, OBS)


def test_the_members_of_two_quantities_in_one_table(read):
    table = wide_table(prefix="temperature_2m_member0").merge(wide_table(-FORECAST, prefix="rain_member0"))
    assert_holds(read(table, OBS)().cases, FORECAST, OBS)


def test_two_models_in_a_table_are_told_apart(read):
    other = long_table(-FORECAST.assign_coords(member=FORECAST.member + 5)).assign(model="b")
    reading = read(pd.concat([long_table().assign(model="a"), other]), OBS)
    message = refusal(reading, "mixes 'a', 'b'")
    assert_holds(reading(offered(message, "select")).cases, FORECAST, OBS)
    assert reading(offered(message, "join_runs")).cases.layout.members == 10


def test_two_models_in_a_folder_are_joined_only_on_request(read):
    halves = {"a": FORECAST[:40], "b": FORECAST[40:]}
    reading = read({name: one.to_dataset().assign_attrs(source_id=name) for name, one in halves.items()}, OBS)
    assert_holds(reading(offered(refusal(reading, "different models"), "join_runs")).cases, FORECAST, OBS)


def with_statistics(*labels):
    statistics = [
        FORECAST.mean("member"),
        FORECAST.std("member"),
        FORECAST.quantile(0.9, "member").drop_vars("quantile"),
    ]
    extra = [one.expand_dims(member=[label]) for one, label in zip(statistics, labels, strict=False)]
    return xr.concat([FORECAST.assign_coords(member=[f"m{n}" for n in range(5)]), *extra], "member")


@pytest.mark.parametrize("labels", [("mean", "spread", "p90"), ("ENS_MEAN", "sd", "90%"), ("geavg", "gespr")])
@pytest.mark.parametrize("layout", ["netcdf", "long", "wide"])
def test_statistics_among_the_members_are_left_out(read, labels, layout):
    stored = with_statistics(*labels)
    stored = {"netcdf": stored, "long": long_table(stored), "wide": wide_table(stored, prefix="t_")}[layout]
    found = read(stored, OBS)(*["data.names.forecast=t_*"] * (layout == "wide"))
    assert_holds(found.cases, FORECAST, OBS)
    assert labels[0] in " ".join(found.warnings)


def test_a_mean_that_is_numbered_like_a_member_is_noticed(read):
    reading = read(with_statistics("m5"), OBS)
    (warning,) = [text for text in reading().warnings if "always the mean" in text]
    assert_holds(reading(offered(warning, "exclude")).cases, FORECAST, OBS)


def test_percentiles_are_no_members(read):
    percentiles = FORECAST.quantile([0.1, 0.5, 0.9], "member")
    refusal(read(percentiles, OBS), "Give the members themselves")
    table = wide_table(percentiles.rename(quantile="member").assign_coords(member=[10, 50, 90]), prefix="p")
    refusal(read(table, OBS), "percentiles")


def test_gribs_ensemble_mean_is_no_member(tmp_path):
    forecast, obs = ensemble(
        {"latitude": [10.0, 20.0], "longitude": [0.0, 10.0]}, (1,), "2001-01-20", members=2
    )
    fields = [*forecast[:, 0].transpose("member", ...), forecast[:, 0].mean("member")]
    for place, field in enumerate(fields):
        kind = {"productDefinitionTemplateNumber": 1, "number": place}
        keys = kind if place < 2 else {"productDefinitionTemplateNumber": 2, "derivedForecast": 0}
        write_grib(tmp_path / f"{place}.grib", field, edition=2, more=keys | {"step": 24})
    obs.to_netcdf(tmp_path / "obs.nc")
    assert_holds(opened(tmp_path / "*.grib", obs=str(tmp_path / "obs.nc")).cases, forecast, obs, 1e-3)


@pytest.mark.parametrize("name", ["member{}", "t2m_2001_ens{:02d}", "gep{:02d}.t00z", "tas_r{}i1p1f1_day"])
def test_a_file_for_each_member(read, name):
    files = {name.format(n + 1): FORECAST.isel(member=n, drop=True) for n in range(5)}
    assert_holds(read(files, OBS)().cases, FORECAST, OBS)


def test_files_whose_names_do_not_say_that_they_are_members(read):
    reading = read({name: FORECAST.isel(member=n, drop=True) for n, name in enumerate("abcde")}, OBS)
    assert_holds(reading(offered(refusal(reading, "one member"), "names.member")).cases, FORECAST, OBS)


def test_a_pattern_takes_the_control_too(read):
    table = wide_table(prefix="t2m_member0").rename(columns={"t2m_member00": "t2m"})
    assert_holds(read(table, OBS)("data.names.forecast=t2m*").cases, FORECAST, OBS)


def test_a_single_forecast_does_not_hide_the_ensemble(read):
    both = xr.Dataset({"fcst": FORECAST.isel(member=0, drop=True), "ensemble": FORECAST})
    assert_holds(read(both.rename(member="ensemble_member"), OBS)().cases, FORECAST, OBS)


def test_an_unknown_dimension_can_be_named_as_the_members(read):
    reading = read(FORECAST.rename(member="draw"), OBS)
    assert_holds(reading(offered(refusal(reading, "'draw'"), "names.member")).cases, FORECAST, OBS)


# Values


@pytest.mark.parametrize("code", [999.9, 99.9, -99, 9999, -32768, 888.8])
@pytest.mark.parametrize("units", ["degC", ""])
def test_one_undeclared_code_in_the_test_period_is_found(read, code, units):
    forecast, obs = (one.assign_attrs(units=units) for one in LONG)
    day = obs.time == np.datetime64("2001-02-10")
    reading = read(forecast, obs.where(~day, code), **RAW)
    message = refusal(reading, f"has the value {code} for 2001-02-10")
    assert_raw(reading(offered(message, "missing")), obs=obs.where(~day))


def test_a_value_that_is_true_after_all_can_be_vouched_for(read):
    obs = LONG[1].where(LONG[1].time != np.datetime64("2001-02-10"), 99.9)
    reading = read(LONG[0], obs, **RAW)
    remedy = offered(refusal(reading, "99.9"), "limits").replace("LOW,HIGH", "-50,100")
    assert_raw(reading(remedy), obs=obs)


def test_a_code_that_the_sample_missed_is_found_as_it_streams(read, monkeypatch):
    monkeypatch.setattr("distheat.data.ensemble_files.plausible.BATCH_VALUES", 8)
    forecast = LONG[0].copy()
    forecast.loc["2001-02-10", 2, 3] = 999
    cases = read(forecast, LONG[1], **RAW)().cases
    refusal(lambda: list(cases.batches("test", cases.starts("test"))), "has the value 999 for 2001-02-12")


@pytest.mark.parametrize(("scale", "offset", "units"), [(1, 273.15, "K"), (1.8, 32, "degF")])
@pytest.mark.parametrize("role", ["forecast", "obs"])
def test_units_that_change_in_the_test_period_are_refused_with_the_date(read, scale, offset, units, role):
    data = dict(zip(("forecast", "obs"), LONG, strict=True))
    data[role] = data[role].where(data[role].time < np.datetime64("2001-02-05"), data[role] * scale + offset)
    message = refusal(read(*data.values(), **RAW), f"from degC to {units}")
    assert f"on 2001-02-0{5 + (role == 'forecast')}" in message


def test_units_of_some_files_are_stated_by_pattern(read):
    forecast, obs = (one.assign_attrs(units="degC") for one in LONG)
    files = {"old": forecast[:400], "new": (forecast[400:] + 273.15).assign_attrs(units="degC")}
    reading = read(files, obs, **RAW)
    remedy = offered(refusal(reading, "from degC to K"), "units").replace("PATTERN", "new*")
    assert_raw(reading(remedy))


def test_observations_in_tenths_take_a_scale(read):
    reading = read(LONG[0], 10 * LONG[1], **RAW)
    assert_raw(reading(offered(refusal(reading, "times as much"), "scale")))


def test_kelvin_against_celsius_with_no_units(read):
    reading = read(LONG[0] + 273.15, LONG[1], **RAW)
    message = refusal(reading, "other units")
    assert_raw(reading(offered(message, "units.forecast"), offered(message, "units.obs")))


def test_running_sums_over_the_leads_are_refused(read):
    forecast, obs = ensemble(leads=(1, 2, 3), first="2000-01-01")
    refusal(
        read(abs(forecast).cumsum("lead").assign_coords(lead=forecast.lead), abs(obs), **RAW), "running sum"
    )


def test_packing_that_wrapped_round_is_reported(read):
    forecast, obs = LONG
    step = float(forecast.max() - forecast.min() - 1) / 65536
    packed = np.rint((forecast - forecast.min()) / step - 32768).astype(np.int64).astype(np.int16)
    offset = float(forecast.min()) + 32768 * step
    packed = packed.assign_attrs(units="degC", scale_factor=step, add_offset=offset)
    found = read(packed, obs, **RAW, validation="2000-01-05:2001-01-31")()
    assert "wrapped round" in " ".join(found.warnings)


def test_observations_that_are_all_missing_are_named_as_the_cause(read):
    refusal(read(LONG[0], LONG[1] * np.nan, **RAW), "observations are all missing")


def test_the_edges_of_a_period_are_not_missing_and_fewer_members_are_noticed(read):
    forecast = FORECAST.where((FORECAST.member < 2) | (FORECAST.time > np.datetime64("2001-01-28")))
    found = read(forecast, OBS)()
    cases, starts = found.cases, map(found.cases.starts, ("validation", "test"))
    plan = Plan(Study.of(Settings(), cases.layout, found.lead, *starts), "test")
    (batch,) = cases.batches("test", plan.starts)
    assert accuracy_sums(batch, plan)["missing"][:3].tolist() == [40, 0, 0]
    assert "tuned on fewer members" in " ".join(found.warnings)


# Stations and text


def test_numbered_stations_meet_by_number_if_one_side_has_no_positions(read):
    forecast, obs = ensemble({"station": [1, 2, 3]})
    table = wide_table(forecast)
    table = table.assign(lat=40 + table.station, lon=8)
    assert_holds(read(table, obs[:, ::-1].to_dataframe().reset_index())().cases, forecast, obs)


def test_a_station_that_moves_is_left_out_and_any_other_can_be(read):
    forecast, obs = ensemble({"station": ["a", "b", "ship"]})
    table = wide_table(forecast, obs)
    reading = read(table.assign(lat=50 + (table.station == "ship") * (table.index % 7), lon=8))
    assert "'ship' moves" in " ".join(reading().warnings)
    assert_holds(reading().cases, forecast[..., :2], obs[:, :2])
    assert_holds(reading("data.exclude.stations=[a,ship]").cases, forecast[..., 1:2], obs[:, 1:2])
    refusal(lambda: reading("data.exclude.stations=c"), "names 'c'")


@pytest.mark.parametrize(
    "other", ["ZÜRICH", unicodedata.normalize("NFD", "Zürich"), " Zürich\xa0", "Ｚürich"]
)
def test_two_spellings_are_one_station(read, other):
    forecast, obs = ensemble({"station": ["Bern", "Zürich"]})
    table = wide_table(forecast, obs)
    table.loc[(table.station == "Zürich") & (table.start > "2001-02-10"), "station"] = other
    cases = read(table)().cases
    assert cases.layout.names == ("Bern", "Zürich")
    assert_holds(cases, forecast, obs)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("北京", "gbk"), ("Москва", "cp1251"), ("서울", "cp949"), ("東京", "cp932"), ("Łódź", "cp1250")],
)
def test_other_code_pages_are_never_read_as_western(read, name, encoding):
    reading = read(wide_table(*ensemble({"station": [name]})).to_csv(index=False).encode(encoding))
    assert f"{name!r} in {encoding}" in refusal(reading, "data.encoding")
    assert reading(f"data.encoding={encoding}").cases.layout.names == (name,)


@pytest.mark.parametrize("name", ["São Paulo", "Île-d’Yeu", "Þórshöfn", "Å"])
def test_western_names_need_no_setting(read, name):
    table = wide_table(*ensemble({"station": [name]}))
    assert read(table.to_csv(index=False).encode("cp1252"))().cases.layout.names == (name,)


def test_a_file_with_names_may_be_open_elsewhere(read, tmp_path):
    forecast, obs = ensemble({"station": ["a", "b"]})
    reading = read(forecast, obs)
    with xr.open_dataset(tmp_path / "forecast.nc"):
        for _ in range(2):
            assert_holds(reading().cases, forecast, obs)


def test_check_says_what_was_read_of_an_ensemble(tmp_path):
    LONG[0].assign_attrs(units="degC").to_netcdf(tmp_path / "f.nc")
    (LONG[1] + 273.15).assign_attrs(units="K").to_netcdf(tmp_path / "o.nc")
    alone = succeed("check", tmp_path / "f.nc")
    assert "'forecast' in f.nc [degC]" in alone and "give --obs" in alone
    periods = ["--climatology", "2000", "--validation", "2000", "--test", "2001"]
    for more in ([], periods):
        text = succeed("check", tmp_path / "f.nc", "--obs", tmp_path / "o.nc", *more)
        assert "[K, converted from degC]" in text and "4 members" in text and "the leads 1, 2 (days)" in text
        assert f"values from {LONG[1].min().item() + 273.15:.5g} to" in text
        assert "'time' is taken for the start" in text
    assert command("check", tmp_path / "f.nc", "--test", "2001").status == 2
