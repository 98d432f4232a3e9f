"""The censored regression, the copula and the calibrated members, on simulated weather."""

import numpy as np
import pytest
import scoringrules
from scipy.special import ndtri

from distheat.cases.batch import Layout, LocalClimate
from distheat.cases.bounds import Bounds, End
from distheat.cases.weather import Variable
from distheat.core.calendars import Calendar
from distheat.postprocess.members import RAIN_POWER, Distribution, Marginal, completed, correlation
from distheat.postprocess.regression import FULL, RegressionCases, fit_censored
from distheat.postprocess.study import Study
from distheat.settings.schema import Settings
from distheat.verify.variables import calibrated_errors


def test_a_censored_fit_finds_the_coefficients_and_each_sites_bias():
    random, count = np.random.default_rng(0), 12_000
    x, z, site = random.normal(size=count), random.normal(size=count) / 2, np.arange(count) % 3
    truth = np.maximum(
        -0.2 + 0.8 * x + 0.1 * (site - 1) + np.exp(-0.5 + 0.4 * z) * random.normal(size=count), 0
    )
    start = np.arange(count) // 3
    fit = fit_censored(
        RegressionCases(x[None], z[None], truth, start, site, start * 5 // len(set(start))), 3, (FULL,)
    )
    assert (truth == 0).mean() > 0.5
    assert [*fit.mean, *fit.spread] == pytest.approx([-0.2, 0.8, -0.5, 0.4], abs=0.03)
    assert fit.sites.bias == pytest.approx([-0.1, 0, 0.1], abs=0.055) and np.all(
        np.diff(fit.sites.bias) > 0.03
    )


def test_the_crps_of_rain_is_that_of_many_draws():
    layout, random = Layout(Calendar(), (1.0,), 5, 20), np.random.default_rng(1)
    study = Study.of(Settings(), layout, 1.0, np.arange(9), np.arange(9, 20))
    marginal = Marginal.unfitted(Variable("rain", "rain", bounds=Bounds(End(0, 0.05, 0.5))), study, layout)
    mean = random.normal(size=20)
    deviation = random.uniform(0.2, 1, 20)
    observed = random.gamma(0.5, 6, 20).round()
    climate = LocalClimate(np.full((1, 1, 20), 2.0), np.full((1, 1, 20), 4.0))
    errors = calibrated_errors(
        marginal,
        Distribution(mean[None, None], deviation[None, None], climate),
        (observed - 2) / 4 + climate.mean * 0,
    )
    draws = 4 * np.maximum(
        mean[:, None] + deviation[:, None] * ndtri((np.arange(20_000) + 0.5) / 20_000), 0
    ) ** (1 / RAIN_POWER)
    assert 4 * errors.crps.ravel() == pytest.approx(
        scoringrules.crps_ensemble(observed, draws, estimator="qd"), rel=5e-3, abs=1e-3
    )


def test_the_correlation_is_found_through_gaps_and_can_be_drawn_from():
    random, true = np.random.default_rng(2), np.kron([[1, 0.5], [0.5, 1]], [[1, 0.7], [0.7, 1]])
    errors = random.multivariate_normal(np.zeros(4), true, 5000)
    errors[random.random(errors.shape) < 0.3] = np.nan
    assert correlation(errors, (1, 2)) == pytest.approx(true, abs=0.04)
    for few in (errors[:0], errors[:3], np.ones((500, 4))):
        assert np.linalg.eigvalsh(correlation(few, (1, 2))).min() > 0


@pytest.mark.parametrize("edge", [0, 1.3])
def test_dry_days_do_not_weaken_the_correlation(edge):
    random, true = np.random.default_rng(3), 0.7 ** np.abs(np.subtract.outer(range(3), range(3)))
    errors = random.multivariate_normal(np.zeros(3), true, 10_000)
    errors[random.random(errors.shape) < 0.1] = np.nan
    whole = completed(np.maximum(errors, edge), errors <= edge, (1, 2, 3))
    assert correlation(whole, (1, 2, 3)) == pytest.approx(true, abs=0.06)
