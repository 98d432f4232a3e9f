"""Each kind of condition against a plain loop, xclim, thermofeel or a published list."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.special import ndtri
from thermofeel import excess_heat

from distheat.cases.bounds import Bounds, End
from distheat.core.calendars import Calendar
from distheat.core.errors import UserError
from distheat.events.episodes import MemberWaves, WaveDays
from distheat.events.named import read_files
from distheat.events.nesting import in_order
from distheat.events.official import official_definitions
from distheat.readers.contents.sites import Sites
from tests.events.made_up import DEVIATION, MEAN, event, happens, random_definition, weather

LEVELS = {
    "q0.7": MEAN + DEVIATION * ndtri(0.7),
    "q0.4": MEAN + DEVIATION * ndtri(0.4),
    "normal+1.7 K": 23,
    "normal-2 degF": MEAN - 10 / 9,
}


def series(seed, shape, mean=MEAN):
    """Persistent weather along axis 1, in whole degrees, so that many days equal a threshold."""
    return np.rint(
        mean + DEVIATION * lfilter([0.6], [1, -0.8], np.random.default_rng(seed).normal(size=shape), 1)
    )


def by_loop(definition, values, day):
    def on(day):
        if parts := definition.get("all") or definition.get("any"):
            return (all if "all" in definition else any)([by_loop(part, values, day) for part in parts])
        text = definition.get("at_least") or definition["at_most"]
        value, level = values[definition["variable"]][day], LEVELS.get(text) or float(text.split()[0])
        return value >= level if "at_least" in definition else value <= level

    return min(on(day + later) for later in range(definition.get("days", 1)))


def random_event(random, name="it"):
    definition = random_definition(random, 2) | (
        {"days": int(random.integers(1, 4))} if random.random() < 0.5 else {}
    )
    window = (
        {"within": [int(random.integers(1, 4)), int(random.integers(9, 12))]} if random.random() < 0.4 else {}
    )
    return definition, window, event(definition | window, range(1, 12), name)


@pytest.mark.parametrize("seed", range(40))
def test_a_nested_event_is_what_a_plain_loop_finds(seed):
    definition, window, named = random_event(np.random.default_rng(seed))
    values = {"tmax": series(seed, (2, 11, 2, 5)), "tmin": series(seed + 100, (2, 11, 2, 5))}
    found = happens(named, weather(**values))
    for start, site, member in np.ndindex(2, 2, 5):
        first, last = window.get("within", (1, 11))
        own, each = {name: array[start, :last, site, member] for name, array in values.items()}, []
        for day in range(first - 1, last):
            try:
                each.append(by_loop(definition, own, day))
            except IndexError:  # it reaches past the end
                break
        assert found[start, :, site, member].tolist() == ([any(each)] if window else each)
    assert named.leads == ((first,) if window else tuple(range(1, len(each) + 1)))


@pytest.mark.parametrize("seed", range(8))
def test_probabilities_are_put_in_order_and_true_ones_are_left(seed):
    random = np.random.default_rng(seed)
    events = [random_event(random, str(number))[2] for number in range(3)]
    events += [
        event(own, range(1, 12))
        for own in ("knmi", "imd", {"at_least": "25 degC"}, {"at_least": "30 degC", "days": 5})
    ]
    days = weather(range(-29, 12), tmax=series(seed, (1, 41, 2, 300), 26), tmin=series(99, (1, 41, 2, 300)))
    shares = [happens(own, days)[0].mean(axis=-1) for own in events]
    for true, ordered in zip(shares, in_order(events, shares, days), strict=True):
        np.testing.assert_allclose(ordered, true, atol=1e-12)  # so no nesting is claimed that does not hold
    *_, knmi, imd, summer, tropical = in_order(events, [random.random(own.shape) for own in shares], days)
    assert (tropical <= knmi).all() and (knmi <= summer[:7]).all() and (imd <= summer).all()


def test_every_usual_nesting_is_found():
    hot, night = {"at_least": "28 degC"}, {"variable": "tmin", "at_least": "20 degC"}
    chain = [
        {"all": [hot | {"at_least": "90 degF"}, night], "days": 3},
        hot | {"days": 3},
        hot | {"days": 3, "within": [1, 5]},
        hot | {"days": 2, "within": [1, 7]},
        hot | {"within": [1, 7]},
        {"at_least": "q0.9", "within": [1, 8]},  # 27.3 °C here
        {"any": [{"at_least": "q0.8"}, night], "within": [1, 14]},
    ]
    events, days = list(map(event, chain)), weather(tmax=np.zeros(14), tmin=np.zeros(14))
    backward = [np.full((len(own.leads), 1), 0.9 - place / 10) for place, own in enumerate(events)]
    assert [own[0, 0] for own in in_order(events, backward, days)] == pytest.approx([0.6] * 7)


@pytest.mark.parametrize(
    ("level", "degrees"), [("35 degC", 35), ("308.15 K", 35), ("95°F", 35), ("28.1 C", 28.1)]
)
@pytest.mark.parametrize(("units", "scale", "offset"), [("degC", 1, 0), ("K", 1, 273.15), ("degF", 1.8, 32)])
@pytest.mark.parametrize("side", ["at_least", "at_most"])
def test_a_value_that_equals_the_threshold_counts_in_any_units(level, degrees, units, scale, offset, side):
    values = (degrees + np.array([-0.01, 0, 0.01])) * scale + offset
    named = event({side: level}, [1, 2, 3], units=units)
    for mean in np.linspace(-20, 40, 31) * scale + offset:
        found = happens(named, weather(mean=mean, tmax=values)).ravel().tolist()
        assert found == [side == "at_most", True, side == "at_least"]


def test_packing_is_allowed_for_at_a_round_threshold_only():
    days = weather(tmax=[32.1, 32.2, 32.3])
    found = [
        happens(event({"at_least": level}, [1, 2, 3], packing=0.1), days).ravel()
        for level in ("90 degF", "32.23 degC")
    ]
    assert np.array(found).tolist() == [[False, True, True], [False, False, True]]


def test_a_dry_day_is_never_wet_and_always_dry():
    about = {"units": "kg m-2", "bounds": Bounds(End(0, 0.05, 0.6))}
    days = weather(mean=1.0, tmax=[0, 0.1, 1, 1.1])
    for definition, expected in (
        ({"at_least": "q0.3"}, [False, True, True, True]),
        ({"at_most": "q0.1"}, [True, False, False, False]),
        ({"at_most": "0 mm"}, [True, False, False, False]),
        ({"at_most": "1 mm"}, [True, True, True, False]),
    ):
        assert happens(event(definition, range(1, 5), **about), days).ravel().tolist() == expected


def test_a_missing_day_leaves_the_event_unknown():
    values = np.array([30, 30, np.nan, 30, 30, 10])
    margins = event({"at_least": "25 degC", "days": 2}, range(1, 7)).condition.margins(
        weather(tmax=values), np.arange(1.0, 6)
    )
    assert np.sign(margins).ravel() == pytest.approx([1, np.nan, np.nan, 1, -1], nan_ok=True)


def episodes(named, values, **others):
    wave, days = named.condition.wave, weather(tmax=values, **others)
    runs, peaks = WaveDays.of(wave, days, days.leads).episodes(wave)
    return runs, peaks


@pytest.mark.parametrize("length", [1, 3, 6])
def test_spells_agree_with_xclim(length):
    from xclim.compute import run_length

    values = series(length, (1, 400, 6, 1))
    hot = xr.DataArray(
        values[0, :, :, 0] >= 24, {"time": pd.date_range("2001", periods=400)}, ["time", "site"]
    )
    runs, peaks = episodes(event({"at_least": "24 degC", "days": length}), values)
    count, days = np.bincount(runs.row, minlength=6), np.bincount(runs.row, runs.length, 6)
    assert (
        count.min() > 0
        and count.tolist() == run_length.windowed_run_events(hot, length, ufunc_1dim=False).values.tolist()
    )
    assert days.tolist() == run_length.windowed_run_count(hot, length, ufunc_1dim=False).values.tolist()
    lengths = run_length.rle(hot).transpose("time", "site").fillna(0).values
    assert runs.length.tolist() == lengths[runs.first, runs.row].tolist()
    assert peaks == pytest.approx(
        [values[0, first : first + days, site].max() for site, first, days in zip(*runs, strict=True)],
        abs=1e-4,
    )


def test_the_six_heat_waves_of_de_bilt(shared_data):
    tmax = xr.load_dataset(shared_data / "stations/europe_18.nc")["tmax"].sel(station="de_bilt")
    runs, _ = episodes(event("knmi"), tmax.values)
    assert dict(zip(tmax.indexes["time"][runs.first].strftime("%F"), runs.length, strict=True)) == {
        "2001-08-22": 5,
        "2003-07-31": 14,
        "2004-08-02": 10,
        "2005-06-18": 7,
        "2006-06-30": 7,
        "2006-07-15": 16,
    }


def test_the_five_heat_waves_of_algiers(shared_data, tmp_path):
    """heatwaveR's threshold: a percentile of 11 days, smoothed over 31, on a year that has 29 February."""
    tmin = xr.load_dataset(shared_data / "stations/algiers.nc")["tmin"].to_pandas()
    dates, year = tmin.index, pd.date_range("2000", "2000-12-31")
    day = dates.day_of_year + ((dates.month > 2) & ~dates.is_leap_year)
    table = tmin.groupby([dates.year, day]).first().unstack().loc[:1990]
    table[60] = table[60].fillna((table[59] + table[61]) / 2)
    around = (np.arange(366)[:, None] + np.arange(-15, 16)) % 366
    levels = np.nanquantile(table.values[:, around[:, 10:21]], 0.8, axis=(0, 2))[around].mean(axis=1)
    rows = {"month": year.month, "day": year.day, "threshold (degC)": levels}
    pd.DataFrame(rows).to_csv(tmp_path / "levels.csv", index=False)
    named = event({"at_least": f"{tmp_path}/levels.csv", "days": 10})
    by_site = read_files([named], Sites(1), {"tmax": np.ones(1, bool)})
    days = weather(dates.to_numpy("datetime64[D]").astype(int), by_site=by_site, tmax=tmin.values)
    runs, _ = WaveDays.of(named.wave, days, days.leads).episodes(named.wave)
    assert dict(zip(dates[runs.first].strftime("%F"), runs.length, strict=True)) == {
        "1977-10-18": 10,
        "1990-09-09": 13,
        "1991-08-22": 11,
        "1997-05-23": 10,
        "2003-07-13": 13,
    }


def test_episodes_need_leads_a_day_apart_and_a_window_takes_the_observed_steps():
    spell, leads = {"at_least": "30 degC", "days": 2, "within": [1, 3]}, np.arange(1, 8) / 2
    assert event(spell).wave and not event(spell, leads).wave
    assert event(spell, leads).condition.steps == (0, 1)
    assert event(spell, leads, is_daily=False).condition.steps == (0, 0.5, 1)


def test_the_excess_heat_factor_is_refused_on_summers_alone():
    days = np.arange(1500.0)
    summers = np.where(np.isin(Calendar().months(days), (5, 6, 7, 8, 9)), 25, np.nan)
    with pytest.raises(UserError, match="whole years"):
        event("ehf").condition.learn(lambda _: [(weather(days, tmax=summers, tmin=summers), days)])


@pytest.mark.parametrize(
    ("name", "warm", "length", "hot"),
    [("knmi", 25, 5, 3), ("meteoswiss", 25, 3, 0), ("meteoswiss_4", 27, 3, 0)],
)
def test_a_day_of_a_wave_is_what_a_plain_loop_finds(name, warm, length, hot):
    values, named = series(0, (1, 44, 1, 200), 27), event(name)
    found = happens(named, weather(range(-29, 15), tmax=values, tmean=values))[0, :, 0]

    def in_wave(own, day):
        first = last = day
        while first and own[first - 1] >= warm:
            first -= 1
        while last < day + length - 1 and own[last + 1] >= warm:
            last += 1
        return own[day] >= warm and last - first + 1 >= length and (own[first : last + 1] >= 30).sum() >= hot

    assert found.tolist() == [
        [in_wave(own, 29 + int(lead)) for own in values[0, :, 0].T] for lead in named.leads
    ]
    assert 0.1 < found.mean() < 0.9


def test_a_wave_under_way_counts_the_days_that_are_known_and_no_later_one():
    ahead, knmi = weather(tmax=[26] + [15] * 13), event("knmi")

    def first_day(before, known_to):
        return happens(
            knmi, ahead.after(weather(range(-29, 1), tmax=[15] * (30 - len(before)) + before), known_to)
        )[0, 0, 0, 0]

    assert (
        first_day([31, 31, 31, 26], 0)
        and not first_day([31, 31, 26], 0)
        and not first_day([31, 31, 31, 15], 0)
    )
    assert first_day([31, 31, 31, 15], -1)  # day 0 is not known yet, and lies between 31 and 26
    assert not first_day([31, 31, 15, 31, 31], -2)


def test_the_imd_rule():
    for normal, values, expected in (
        (36, [39.9, 40.4, 40.5], [0, 0, 1]),
        (30, [39.9, 40], [0, 1]),
        (42, [44.9, 45], [0, 1]),
    ):
        named = event("imd", range(1, len(values) + 1))
        assert happens(named, weather(mean=normal, tmax=values)).ravel().tolist() == expected


@pytest.mark.parametrize("name", ["ehf", "ehf_severe"])
def test_the_excess_heat_factor_is_thermofeels(name):
    noise = np.random.default_rng(1).normal(size=(2, 1, 1500, 2, 1))
    high, low = series(2, (1, 1500, 2, 1), 28) + noise[0], series(3, (1, 1500, 2, 1), 15) + noise[1]
    condition, days = event(name).condition, np.arange(1.0, 1501)

    def record(by_site):
        return ((weather(by_site=by_site, tmax=high, tmin=low), some) for some in np.split(days, 3))

    learned = condition.learn(record)
    mean = pd.DataFrame((high + low)[0, :, :, 0] / 2)
    three, earlier = mean.rolling(3).mean().shift(-2), mean.rolling(30, min_periods=20).mean().shift(1)
    factor = excess_heat.excess_heat_factor(three - mean.quantile(0.95), three - earlier)
    level = factor[factor > 0].quantile(0.85) if name == "ehf_severe" else 0
    margins = condition.margins(weather(by_site=learned, tmax=high, tmin=low), days)[0, 30:-2, :, 0]
    clear = (factor - level).abs().values[30:-2] > 1e-4
    assert ((margins >= 0) == (factor > level).values[30:-2])[clear].all() and (margins >= 0).sum() > 5


def test_the_chances_of_an_episode_are_shares_of_the_members():
    hot = [[0, 1, 1, 1, 0, 0], [0, 1, 1, 0, 1, 1], [0, 0, 0, 1, 1, 1], [1, 0, 1, 0, 0, 0]]
    named = event({"at_least": "30 degC", "days": 2})
    values = (np.array(hot) * (20 + np.arange(6)) + 10).T[None, :, None]
    waves = MemberWaves.of(named.condition.wave, weather(tmax=values), 1.0)
    chances = waves.chances(1.0, 5.0, [0, 50, 100])
    np.testing.assert_equal(chances.onset.ravel(), [0, 0.5, 0, 0.25, 0, np.nan])
    assert chances.unfinished == 0.25
    assert chances.length.ravel().tolist() == [0, 0.25, 0.5, 0, 0, 0]
    assert chances.peak.ravel() == pytest.approx([32, 33, 35], abs=1e-4)
    (signal,) = waves.signals(1.0, 0.5).to_dict("records")
    assert signal == pytest.approx(
        {"first": 2, "last": 6, "chance": 0.5, "case": 0, "onset": 2, "length": 2.5, "peak": 32.5}, abs=1e-4
    )


@pytest.mark.parametrize("name", official_definitions())
def test_each_official_definition_says_what_it_is(name):
    assert event(name).words.startswith(official_definitions()[name][0] + ": ")


@pytest.mark.parametrize(
    ("definition", "leads", "message"),
    [
        ({"at_least": "30 mm"}, [1], "'mm' is no unit of that kind"),
        ({"at_least": "30 degC", "within": [1, 8]}, range(1, 8), "ends past the last lead"),
        ({"at_least": "30 degC", "within": [1, 5]}, [1, 3, 5], "a lead on each of its days"),
        ({"at_least": "30 degC", "days": 3}, [1, 2, 4], "needs 3 leads a day apart"),
        ({"definition": "knmi", "within": [1, 4]}, range(1, 9), "shorter than the 5 days"),
        ("knmi", np.arange(1, 9, 0.25), "a forecast for each day"),
        ("kmni", [1], "Did you mean 'knmi'"),
        ({"at_least": "30 degC", "normals": "mine.csv"}, [1], "it has none"),
    ],
)
def test_an_event_that_cannot_be_judged_is_refused(definition, leads, message):
    with pytest.raises(UserError, match=f"evaluate.events.it: .*{message}"):
        event(definition, leads)
