import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn.linear_model import Ridge

from distheat.data import linear
from tests.data.made_up import STARTS, prepare, weather


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    return prepare(weather(), tmp_path_factory.mktemp("climate"))


def forecast_of(fitted, prepared, starts):
    return fitted.forecast(linear.Predictors.of(prepared, starts, fitted.has_memory))


def test_it_agrees_with_scikit_learn_on_exact_modes(prepared, monkeypatch):
    monkeypatch.setattr(linear, "MODES_PER_FIELD", 48)  # the subspace is then whole, and the modes exact
    fitted, (train, validation, test) = linear.fit_linear(prepared), STARTS.values()
    x = prepared.anomalies(prepared.days)[:, 0].astype(float)
    sea = np.nan_to_num(prepared.climate.input_anomalies(prepared.days, prepared.cube.values)[:, 0])
    modes = np.hstack([one @ np.linalg.svd(one[train], full_matrices=False)[2][:48].T for one in (x, sea)])
    modes /= np.sqrt((modes[train] ** 2).mean(axis=0))
    lags = np.stack([np.roll(x, back, axis=0) for back in range(4)], axis=-1)
    for lead in (2, 12):
        truth = np.roll(x, -lead, axis=0)
        own = Ridge(linear.LAG_RIDGE, fit_intercept=False)
        local = np.array([own.fit(lags[train, c], truth[train, c]).predict(lags[:, c]) for c in range(96)]).T
        models = [Ridge(ridge * len(train), fit_intercept=False) for ridge in linear.RIDGES]
        forecasts = [local + one.fit(modes[train], (truth - local)[train]).predict(modes) for one in models]
        best = min(forecasts, key=lambda one: ((one - truth)[validation] ** 2).sum())
        np.testing.assert_allclose(forecast_of(fitted, prepared, test)[:, lead - 1], best[test], atol=2e-3)
    assert fitted.ridges[1] < 1 < fitted.ridges[11]


def test_it_finds_the_sea_s_influence_and_nothing_where_there_is_none(prepared):
    fitted, test = linear.stored_linear(linear.store_linear(prepared, False)), STARTS["test"]
    forecast = forecast_of(fitted, prepared, test)

    def against_damped_persistence(lead):
        truth, damped = (
            prepared.anomalies(test + lead)[:, 0],
            prepared.anomalies(test)[:, 0] * prepared.climate.damping[0, lead - 1],
        )
        return np.std(forecast[:, lead - 1] - truth) / np.std(damped - truth)

    assert against_damped_persistence(2) < 0.9
    assert against_damped_persistence(12) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("memory", [False, True])
def test_the_test_years_do_not_reach_the_fit_nor_later_days_a_forecast(prepared, tmp_path, memory):
    values = weather()
    values[2000:] += 3
    changed = prepare(values, tmp_path)
    first, second = linear.fit_linear(prepared, memory), linear.fit_linear(changed, memory)
    start = STARTS["test"][:1]
    np.testing.assert_array_equal(forecast_of(first, prepared, start), forecast_of(second, changed, start))


def test_missing_values_cost_no_case(tmp_path):
    values = weather()
    values[:, 0, 5] = values[::7, 0, 6] = np.nan
    prepared = prepare(values, tmp_path)
    forecast = forecast_of(linear.fit_linear(prepared), prepared, STARTS["test"])
    assert np.isfinite(forecast).all() and not forecast[..., 5].any()
    assert forecast[:, 0, 6].std() > 0.3


def test_with_the_memory_and_two_targets_it_agrees_with_scikit_learn(tmp_path, monkeypatch):
    monkeypatch.setattr(linear, "MODES_PER_FIELD", 48)
    monkeypatch.setattr(linear, "MOST_MODES", 288)
    values = weather()
    values[::7, 1, 20] = np.nan
    prepared, (train, validation, test) = prepare(values, tmp_path, targets=2, leads=3), STARTS.values()
    truth = prepared.anomalies(prepared.days).astype(float)
    x, angle = np.nan_to_num(truth), 2 * np.pi * prepared.cube.calendar.phase(prepared.days)[:, None]
    columns = []
    for field in x.swapaxes(0, 1):
        modes = field @ np.linalg.svd(field[train], full_matrices=False)[2][:48].T
        modes /= np.sqrt((modes[train] ** 2).mean(axis=0))
        waves = [modes[:, :12] * wave(count * angle) for count in (1, 2) for wave in (np.sin, np.cos)]
        columns += [modes, modes - np.roll(modes, 1, axis=0), *waves]
    modes, kernels = np.hstack(columns), [0.5 ** (np.arange(365) / days) for days in (10, 90)]
    own = [np.roll(x[:, 1], back, axis=0) for back in range(4)]
    own = np.stack(
        [*own, x[:, 0], *(lfilter(kernel / kernel.sum(), 1, x[:, 1], axis=0) for kernel in kernels)], -1
    )
    later, local = np.roll(truth[:, 1], -2, axis=0), np.zeros((len(x), 96))
    for cell in range(10, 96):
        known = train[np.isfinite(later[train, cell])]
        model = Ridge(linear.LAG_RIDGE, fit_intercept=False).fit(own[known, cell], later[known, cell])
        local[:, cell] = model.predict(own[:, cell])
    left = np.nan_to_num(later - local)
    models = [Ridge(ridge * len(train), fit_intercept=False) for ridge in linear.RIDGES]
    best = min(
        (model.fit(modes[train], left[train]).predict(modes) for model in models),
        key=lambda part: ((part - left)[validation] ** 2).sum(),
    )
    found = forecast_of(linear.fit_linear(prepared, True), prepared, test)
    assert found.shape == (len(test), 6, 96)
    np.testing.assert_allclose(found[:, 4], (local + best)[test], atol=3e-3)
