import json

import numpy as np
import pytest
from scipy import stats

from distheat.core.errors import UserError
from distheat.verify.tuning import Tuning, coarse_powers, fine_powers, finish_tuning, sweep, sweep_aucs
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
    line, fit = stats.linregress(QUANTILES, np.log(tuning.p_opt)), tuning.summary()["fit"]
    assert [fit["slope"], fit["intercept"], fit["r2"]] == pytest.approx([*line[:2], line.rvalue**2])
    assert 0 < fit["slope_interval"][0] < fit["slope"] < fit["slope_interval"][1]


def test_trials_may_finish_in_any_order_and_the_fine_grid_ends():
    data = forecasts()
    study, rows = data.study(powers=None), data.rows("validation")
    coarse = coarse_powers(study)
    sweeps = [sweep(study, data.batches(rows), group) for group in (coarse[:8], coarse[8:])]
    sweeps += [sweep(study, data.batches(rows), group) for group in fine_powers(study, sweeps)]
    assert fine_powers(study, sweeps) == []
    tuning = finish_tuning(study, sweeps)
    assert finish_tuning(study, sweeps[::-1]).summary() == tuning.summary()
    np.testing.assert_array_equal(
        sweep_aucs(study, sweeps[0]), tuning.aucs[:, np.isin(tuning.powers, coarse[:8])]
    )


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
