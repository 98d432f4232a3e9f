import numpy as np
import pytest
from sklearn.linear_model import Ridge

from distheat.core.storage import Folder
from distheat.data import linear
from tests.data.made_up import STARTS, prepare, weather


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    return prepare(weather(), tmp_path_factory.mktemp("climate"))


def test_it_agrees_with_scikit_learn_on_exact_modes(prepared, monkeypatch):
    monkeypatch.setattr(linear, "MODES_PER_FIELD", 48)  # the subspace is then whole, and the modes exact
    fitted, (train, validation, test) = linear.fit_linear(prepared), STARTS.values()
    x = prepared.anomalies(prepared.days).astype(float)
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
        np.testing.assert_allclose(fitted.forecast(prepared, test)[:, lead - 1], best[test], atol=2e-3)
    assert fitted.ridges[1] < 1 < fitted.ridges[11]


def test_it_finds_the_sea_s_influence_and_nothing_where_there_is_none(prepared, tmp_path):
    fitted, test = linear.stored_linear(linear.store_linear(Folder(tmp_path), prepared)), STARTS["test"]
    forecast = fitted.forecast(prepared, test)

    def against_damped_persistence(lead):
        truth, damped = (
            prepared.anomalies(test + lead),
            prepared.anomalies(test) * prepared.climate.damping[lead - 1],
        )
        return np.std(forecast[:, lead - 1] - truth) / np.std(damped - truth)

    assert against_damped_persistence(2) < 0.9
    assert against_damped_persistence(12) == pytest.approx(1, abs=0.01)


def test_the_test_years_do_not_reach_the_fit_nor_later_days_a_forecast(prepared, tmp_path):
    values = weather()
    values[2000:] += 3
    changed = prepare(values, tmp_path)
    first, second = linear.fit_linear(prepared), linear.fit_linear(changed)
    start = STARTS["test"][:1]
    np.testing.assert_array_equal(first.forecast(prepared, start), second.forecast(changed, start))


def test_missing_values_cost_no_case(tmp_path):
    values = weather()
    values[:, 0, 5] = values[::7, 0, 6] = np.nan
    prepared = prepare(values, tmp_path)
    forecast = linear.fit_linear(prepared).forecast(prepared, STARTS["test"])
    assert np.isfinite(forecast).all() and not forecast[..., 5].any()
    assert forecast[:, 0, 6].std() > 0.3
