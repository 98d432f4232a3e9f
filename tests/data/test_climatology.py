import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri

from distheat.core.calendars import Calendar
from distheat.core.errors import UserError
from distheat.core.periods import Period
from distheat.core.storage import pack_arrays, unpack_arrays
from distheat.data.climatology import Climatology, fit_climatology, fit_damping
from distheat.settings.data import ClimatologySettings

CALENDAR = Calendar()


def days_of(period, calendar=CALENDAR):
    first, last = calendar.span(Period.parse(period))
    return np.arange(first, last + 1)


def reader(days, values, size=100):
    return lambda: ((days[i : i + size], values[i : i + size]) for i in range(0, len(days), size))


def fit(days, values, calendar=CALENDAR, empirical=False, **settings):
    return fit_climatology(reader(days, values), calendar, ClimatologySettings(**settings), empirical)


def seasons(days, calendar=CALENDAR):
    angle = 2 * np.pi * calendar.phase(days)[:, None]
    return 280 - 20 * np.cos(angle - 0.3) + 2 * np.sin(2 * angle)


def weather(days, sites, memory=0.7, seed=0):
    shocks = np.random.default_rng(seed).standard_normal((len(days) + 50, sites))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[50:]


@pytest.mark.parametrize("name", ["standard", "noleap", "all_leap", "360_day"])
def test_recovers_the_seasonal_peak_and_deviation(name):
    calendar = Calendar(name)
    days, later = days_of("1990:1999", calendar), days_of("2003:2004", calendar)

    def deviation(days):
        return 3 + np.cos(2 * np.pi * calendar.phase(days))

    values = seasons(days, calendar) + deviation(days)[:, None] * weather(days, 300, memory=0)
    climatology = fit(days, values, calendar)
    assert np.abs((climatology.mean(later) - seasons(later, calendar)).mean(axis=1)).max() < 0.1
    np.testing.assert_allclose(climatology.deviation(later).mean(axis=1), deviation(later), rtol=0.04)


def test_is_continuous_through_leap_days_and_the_new_year():
    days = days_of("1990:1992")
    climatology = fit(days, seasons(days) + weather(days, 5))
    later = days_of("1999:2001")
    assert np.abs(np.diff(climatology.mean(later), 2, axis=0)).max() < 0.08
    assert np.abs(np.diff(climatology.deviation(later), axis=0)).max() < 0.03
    assert climatology.covers(later).all()


def test_the_ends_of_a_partly_covered_year_are_neither_biased_nor_wild():
    days, later = days_of("2012-03-03:2012-08-31"), days_of("2015-03-03:2015-08-31")
    climatology = fit(days, seasons(days) + 3 * weather(days, 2000))
    error = climatology.mean(later) - seasons(later)
    assert np.abs(error.mean(axis=1)).max() < 0.2 * 3  # in deviations of the weather
    assert error.std(axis=1).max() < 0.65 * 3
    assert climatology.covers(later).all()
    assert not climatology.covers(days_of("2015-09-06:2016-02-25")).any()
    assert np.isfinite(climatology.mean(days_of("2015"))).all()


def test_each_site_is_fitted_on_its_own_days():
    days = days_of("1990:1993")
    values = seasons(days) + weather(days, 4)
    whole = fit(days, values)
    values[:, 0] = np.nan
    values[CALENDAR.months(days) > 6, 1] = np.nan
    values[np.random.default_rng(1).random(len(days)) < 0.3, 2] = np.nan
    gappy = fit(days, values, empirical=True)
    assert np.isnan(gappy.anomalies(np.ones((len(days), 4)), days)[:, 0]).all()
    assert gappy.covers_sites(CALENDAR.day("2000-10-01")).tolist() == [False, False, True, True]
    assert np.abs(gappy.mean(days) - whole.mean(days))[:, 2].max() < 0.4
    np.testing.assert_allclose(gappy.mean(days)[:, 3], whole.mean(days)[:, 3], atol=1e-3)
    assert (np.diff(gappy.local_quantiles(days), axis=-1) > 0).all()


@pytest.mark.parametrize("window", [7, 30, 365])
def test_any_window_and_any_cut_into_batches(window):
    days = days_of("1990:1992")
    values = 280 + weather(days, 20)
    settings = ClimatologySettings(window_days=window)
    one, other = (fit_climatology(reader(days, values, size), CALENDAR, settings) for size in (9, 5000))
    np.testing.assert_allclose(one.anomalies(values, days), other.anomalies(values, days), atol=1e-3)
    assert one.anomalies(values, days).std() == pytest.approx(1, abs=0.05)


def test_a_constant_site_gets_the_floor():
    days = days_of("1990:1992")
    values = 271.35 + weather(days, 9) * [0, 0, 0, 0, 0, 0, 2, 2, 2]
    climatology = fit(days, values, empirical=True, floor=0.1)
    np.testing.assert_allclose(climatology.deviation(days)[:, 0], 0.2, rtol=0.1)
    assert (np.diff(climatology.local_quantiles(days), axis=-1) > 0).all()


def test_refuses_what_has_no_climate():
    days = days_of("1990:1992")
    with pytest.raises(UserError, match="never varies"):
        fit(days, np.full((len(days), 2), 280.1))
    with pytest.raises(UserError, match="longer period"):
        fit(days[:5], weather(days[:5], 2))
    with pytest.raises(UserError, match="no data"):
        fit(days[:0], np.zeros((0, 2)))


def test_with_warming_the_static_event_rate_drifts_and_the_trend_options_does_not():
    days = days_of("1990:2019")
    values = seasons(days) + 2 * weather(days, 200) + 0.04 * (days - days[0])[:, None] / 365.2425
    years = CALENDAR.years(days)
    rates = {}
    for trend in (False, True):
        climatology = fit(days[years < 2010], values[years < 2010], trend=trend)
        events = climatology.anomalies(values, days) >= ndtri(0.9)
        rates[trend] = [events[(years >= first) & (years < first + 5)].mean() for first in (1990, 2010, 2015)]
    assert rates[False][0] < 0.085 < 0.14 < rates[False][1] < rates[False][2] - 0.015
    np.testing.assert_allclose(rates[True], 0.1, atol=0.007)


def test_partly_covered_years_do_not_pass_the_seasons_off_as_a_trend():
    days = days_of("1990-11-01:1997-08-31")
    climatology = fit(days, seasons(days) + 0.01 * weather(days, 3), trend=True)
    assert np.abs(climatology.trend).max() < 2e-3


@pytest.mark.parametrize("period", ["1990:1993", "1990-12-01:1994-01-31"])
def test_a_trend_needs_five_years(period):
    days = days_of(period)
    with pytest.raises(UserError, match="at least 5 full years"):
        fit(days, weather(days, 2), trend=True)
    days = days_of("1990:1994")
    assert np.isfinite(fit(days, weather(days, 2), trend=True).trend).all()


def test_empirical_local_quantiles_hit_the_rates_of_skewed_weather():
    days = days_of("1990:2019")
    values = seasons(days) + np.exp(0.5 * weather(days, 100, memory=0.3))
    train = CALENDAR.years(days) < 2010
    climatology = fit(days[train], values[train], empirical=True)
    anomalies, local_quantiles = (
        climatology.anomalies(values[~train], days[~train]),
        climatology.local_quantiles(days[~train]),
    )
    below = (anomalies[..., None] < local_quantiles).mean(axis=(0, 1))
    np.testing.assert_allclose(below, ndtr(climatology.quantile_levels), atol=0.005)
    assert (anomalies >= ndtri(0.99)).mean() > 0.025  # the normal assumption is far out here
    assert 1 - below[-2] == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("trend", [False, True])
def test_survives_storage_and_local_quantiles_change_nothing_else(trend):
    days = days_of("1990:1995")
    values = seasons(days) + weather(days, 11)
    plain, empirical = (fit(days, values, empirical=flag, trend=trend) for flag in (False, True))
    stored = Climatology.from_arrays(unpack_arrays(pack_arrays(empirical.to_arrays()), "climate"))
    assert plain.local_quantiles(days) is None
    np.testing.assert_array_equal(stored.anomalies(values, days), plain.anomalies(values, days))
    np.testing.assert_array_equal(stored.local_quantiles(days), empirical.local_quantiles(days))


def test_three_plasim_years_standardise_a_fourth(shared_data):
    def read(years):
        for year in years:
            with xr.open_dataset(shared_data / "plasim" / f"plasim_{year}.nc") as dataset:
                field = dataset["2m_temperature"].values[:, ::2, ::4]
                yield dataset.time.values.astype("datetime64[D]").astype(int), field.reshape(len(field), -1)

    climatology = fit_climatology(lambda: read([1990, 1991, 1992]), CALENDAR, ClimatologySettings())
    days, values = next(read([2010]))
    anomalies = climatology.anomalies(values, days)
    assert abs(anomalies.mean()) < 0.05
    assert 1 < anomalies.std() < 1.12
    assert (anomalies >= ndtri(0.9)).mean() == pytest.approx(0.1, abs=0.015)


@pytest.mark.parametrize("size", [1, 7, 5000])
def test_damping_is_least_squares_on_pairs_exactly_a_lead_apart(size):
    random = np.random.default_rng(2)
    every = np.arange(400)
    values = weather(every, 3)
    values[random.random(values.shape) < 0.1] = np.nan
    values[:, 2] = np.nan
    kept = random.random(400) < 0.8
    slopes = fit_damping(reader(every[kept], values[kept], size), [1, 2, 12])
    values[~kept] = np.nan
    for row, lead in enumerate([1, 2, 12]):
        for site in range(2):
            before, after = values[:-lead, site], values[lead:, site]
            both = np.isfinite(before + after)
            expected = np.linalg.lstsq(before[both, None], after[both])[0][0]
            assert slopes[row, site] == pytest.approx(expected, abs=1e-5)
    assert np.isnan(slopes[:, 2]).all()
