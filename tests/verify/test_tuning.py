import json

import numpy as np
import pytest
from scipy import stats

from distheat.core.errors import UserError
from distheat.verify.encoding import stamp
from distheat.verify.paper import law
from distheat.verify.paper.tuning import Tuning, coarse_powers, fine_powers, finish_tuning, sweep, sweep_aucs
from tests.verify.studies import QUANTILES, flat, forecasts, log_power_mean, oracle_auc, tune


@pytest.fixture(scope="module")
def data():
    return forecasts(sites=120, leads=(1, 2))


@pytest.fixture(scope="module")
def tuning(data):
    return tune(data, data.study(powers=None, lead=2))


def test_the_sweep_is_the_auc_of_validation_at_the_tuning_lead(data, tuning):
    members, truth = flat(data, "validation", 2)
    for row in tuning.tables()["sweep"][::7].itertuples():
        expected = oracle_auc(log_power_mean(members, row.p), truth, row.quantile)
        mean = oracle_auc(members.mean(axis=1), truth, row.quantile)
        assert row.auc == pytest.approx(expected, abs=2e-5)
        assert row.ri == pytest.approx(100 * (expected - mean) / mean, abs=5e-3)


def test_the_grid_spans_1_to_1000_and_is_fine_around_each_best(tuning):
    assert tuning.powers[[0, -1]].tolist() == [1, 1000]
    best = tuning.aucs.argmax(axis=1)
    assert (tuning.powers[best] == tuning.p_opt).all()
    assert (tuning.powers[best + 1] / tuning.p_opt < 1.1).all()
    assert ((tuning.p_intervals[:, 0] <= tuning.p_opt) & (tuning.p_opt <= tuning.p_intervals[:, 1])).all()
    assert tuning.flags[1:].tolist() == ["", ""]


def test_the_fit_is_the_regression_of_log_p_on_q(tuning):
    line, found = stats.linregress(QUANTILES, np.log(tuning.p_opt)), tuning.summary()["fit"]
    assert [found["slope"], found["intercept"], found["r2"]] == pytest.approx([*line[:2], line.rvalue**2])
    assert 0 < found["slope_interval"][0] < found["slope"] < found["slope_interval"][1]


def test_trials_may_finish_in_any_order_and_the_fine_grid_ends():
    data = forecasts()
    study, rows = data.study(powers=None), data.rows("validation")
    coarse = coarse_powers(study)
    sweeps = [sweep(study, data.batches(rows), group) for group in (coarse[:8], coarse[8:])]
    sweeps += [sweep(study, data.batches(rows), group) for group in fine_powers(study, sweeps)]
    assert fine_powers(study, sweeps) == []
    tuning = finish_tuning(study, sweeps)
    assert finish_tuning(study, sweeps[::-1]).summary() == tuning.summary()
    np.testing.assert_array_equal(sweep_aucs(sweeps[0]), tuning.aucs[:, np.isin(tuning.powers, coarse[:8])])


def test_an_optimum_on_the_edge_is_flagged_and_the_fit_says_so(data):
    summary = tune(data, data.study(powers=(1, 2, 3))).summary()
    assert summary["p_flag"]["0.95"] == "edge"
    assert "edge of the grid at q = " in summary["fit"]["note"]
    assert summary["fit"]["note"] in summary["warnings"]


def test_a_curve_that_only_noise_shapes_is_flagged_flat():
    data = forecasts()
    data.truth = forecasts(seed=3).truth
    summary = tune(data, data.study()).summary()
    assert "flat" in summary["p_flag"].values()
    assert "too flat" in summary["fit"]["note"]


def test_a_quantile_with_one_class_has_no_power():
    data = forecasts()
    data.truth = np.minimum(data.truth, 1.5)
    summary = tune(data, data.study(powers=None)).summary()
    assert (summary["p_opt"]["0.95"], summary["p_flag"]["0.95"]) == (None, "undefined")
    assert summary["fit"]["slope"] is not None
    assert "NaN" not in json.dumps(summary)


def test_validation_without_cases_is_refused():
    data = forecasts()
    data.truth[:] = np.nan
    with pytest.raises(UserError, match="No case of the validation period"):
        tune(data, data.study(powers=None))


def test_another_format_is_refused(tuning):
    with pytest.raises(UserError, match="tuning format 99"):
        Tuning.from_arrays(tuning.to_arrays() | {"format_version": np.array(99)})


DEFAULT_QUANTILES = np.array([0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98])


@pytest.mark.parametrize(("slope", "ceiling"), [(17, 1000), (17, 5), (-9, 1000), (3, 1000)])
def test_the_clipped_fit_recovers_a_law_that_meets_the_floor_or_the_ceiling(slope, ceiling):
    powers = np.clip(np.exp(slope * (DEFAULT_QUANTILES - 0.82)), 1, ceiling)
    assert law.fit_clipped_line(DEFAULT_QUANTILES, powers, 1, ceiling) == pytest.approx(
        [slope, -0.82 * slope, 1]
    )
    assert abs(law.fit_line(DEFAULT_QUANTILES, powers)[0]) < 0.7 * abs(slope)


def test_the_clipped_fit_is_no_worse_than_any_line_on_a_fine_grid():
    logs = np.clip(12 * (DEFAULT_QUANTILES - 0.7) + np.random.default_rng(0).normal(size=(20, 8)), 0, 3)
    slopes, middles = np.meshgrid(np.linspace(-10, 60, 141), np.linspace(-6, 6, 121))
    tried = np.clip(middles.reshape(-1, 1) + slopes.reshape(-1, 1) * (DEFAULT_QUANTILES - 0.8), 0, 3)
    lines = law.fit_clipped_line(DEFAULT_QUANTILES, np.exp(logs), 1, np.exp(3))
    errors = ((np.clip(lines[:, 1:2] + lines[:, :1] * DEFAULT_QUANTILES, 0, 3) - logs) ** 2).sum(axis=1)
    assert (errors <= ((tried - logs[:, None]) ** 2).sum(axis=2).min(axis=1) + 1e-9).all()


def tuned_to(optimum, noise, seed=0):
    """Tuning on curves that peak at the given ln p. Noise tilts each quantile's curve, block by block."""
    powers = np.geomspace(1, 1000, 76)
    tilts = noise * np.random.default_rng(seed).normal(size=(40, 1, len(optimum)))
    logs = np.append(0, np.log(powers))[:, None]
    aucs = 0.8 - 1e-3 * (logs - optimum - tilts * np.sqrt(40)) ** 2
    weights = np.ones((*aucs.shape, 2))
    swept = {"powers": powers, "sums": aucs[..., None] * weights, "weights": weights} | stamp("tuning")
    study = forecasts(1200, 1, (1,)).study(tuple(DEFAULT_QUANTILES), evaluate={"resamples": 300})
    return finish_tuning(study, [swept]).summary()["floor_fit"]


def test_a_true_law_is_recovered_and_rarely_rejected():
    fits = [tuned_to(17 * (DEFAULT_QUANTILES - 0.82), 0.3, seed) for seed in range(20)]
    assert sum(found["rejected"] for found in fits) <= 1
    assert (
        sum(low <= 17 <= (high or np.inf) for low, high in (found["slope_interval"] for found in fits)) >= 18
    )
    exact = tuned_to(17 * (DEFAULT_QUANTILES - 0.82), 0)
    assert exact["slope"] == pytest.approx(17, abs=0.3) and not exact["rejected"]
    assert 0 <= exact["largest_loss"] < 1e-3


def test_a_p_opt_that_rises_and_falls_rejects_the_law():
    assert tuned_to(np.array([0, 1, 2, 3, 3, 2, 1, 0.0]), 0.1)["rejected"]


def test_one_p_opt_off_the_floor_bounds_the_slope_from_below_only():
    found = tuned_to(np.array([*[-3] * 7, 2.0]), 0.1)
    assert found["slope"] is None and not found["rejected"]
    assert found["slope_interval"][0] > 50 and found["slope_interval"][1] is None


def test_a_tuning_of_the_first_release_opens_without_the_later_intervals(tuning):
    arrays = {k: v for k, v in tuning.to_arrays().items() if k not in ("p_bands", "clipped_slope_interval")}
    old, new = (one.summary()["floor_fit"] for one in (Tuning.from_arrays(arrays), tuning))
    assert old == new | {"slope_interval": None, "rejected": None}
