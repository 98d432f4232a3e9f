"""The regression of EMOS, on simulated cases whose coefficients are known."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.stats import norm

from distheat.postprocess.cross_validation import Folds, fit_shifts
from distheat.postprocess.regression import FOLDS, FULL, PLAIN, UNFITTED, RegressionCases, fit_regression

MEAN, SPREAD = (0.3, 0.8), (-0.2, 0.6)


def simulated(days, sites, bias=0.0, log_factor=0.0, memory=0.0, seed=0):
    random = np.random.default_rng(seed)
    start, site = np.indices((days, sites))
    mean, log_spread = random.normal(size=start.shape), random.normal(-0.7, 0.4, start.shape)
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=start.shape), axis=0)
    truth = MEAN[0] + MEAN[1] * mean + bias + noise * np.exp(SPREAD[0] + SPREAD[1] * log_spread + log_factor)
    flat = (one.ravel() for one in (truth, start, site, start * FOLDS // days))
    return RegressionCases(mean.reshape(1, -1), log_spread.reshape(1, -1), *flat)


def test_it_recovers_known_coefficients_and_each_sites_bias_and_spread():
    bias, log_factor = np.linspace(-0.5, 0.5, 10), np.linspace(0.3, -0.3, 10)
    fit = fit_regression(simulated(3000, 10, bias, log_factor), 10)
    np.testing.assert_allclose([fit.mean[1], fit.spread[1]], [MEAN[1], SPREAD[1]], atol=0.02)
    np.testing.assert_allclose(fit.mean[0] + fit.sites.bias, MEAN[0] + bias, atol=0.03)
    np.testing.assert_allclose(fit.spread[0] + fit.sites.log_factor, SPREAD[0] + log_factor, atol=0.04)


def test_it_maximises_the_likelihood():
    cases = simulated(2000, 1)

    def cost(theta):
        deviation = np.exp(theta[2] + theta[3] * cases.spread[0])
        return -norm.logpdf(cases.truth, theta[0] + theta[1] * cases.mean[0], deviation).mean()

    fit = fit_regression(cases, 1)
    np.testing.assert_allclose([*fit.mean, *fit.spread], minimize(cost, [0, 1, 0, 0]).x, atol=5e-3)


def test_a_site_leans_on_the_pooled_fit_as_far_as_it_lacks_history():
    cases = simulated(1000, 12, np.append(np.tile([-0.3, 0.3], 5), [0.6, 0.6]))
    fit = fit_regression(cases.take((cases.site < 10) | ((cases.site == 10) & (cases.start < 3))), 12)
    assert fit.sites.bias[11] == fit.sites.log_factor[11] == 0
    assert 0 < fit.sites.bias[10] < 0.45 and fit.sites.bias[9] == pytest.approx(0.3, abs=0.05)


def test_errors_that_last_for_days_are_not_taken_for_a_sites_bias():
    cases = simulated(365, 60, memory=0.85)
    fit = fit_regression(cases, 60)
    plain = np.bincount(cases.site, cases.truth - MEAN[0] - MEAN[1] * cases.mean[0]) / 365
    assert fit.sites.bias.std() < 0.25 * plain.std()


@pytest.mark.parametrize(
    ("days", "sites", "form"),
    [(0, 1, UNFITTED), (4, 500, UNFITTED), (14, 1, UNFITTED), (59, 1, PLAIN), (19, 50, PLAIN), (60, 1, FULL)],
)
def test_few_cases_get_a_simpler_form(days, sites, form):
    cases = simulated(100, sites)
    fit = fit_regression(cases.take(cases.start < days), sites)
    assert fit.form == form and (fit.spread[1] != 0) == (form == FULL)
    assert np.isfinite(fit.normal(cases.mean, cases.spread, cases.site)).all()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda cases: cases._replace(truth=cases.mean[0]),
        lambda cases: cases._replace(truth=0 * cases.truth),
        lambda cases: cases._replace(mean=0 * cases.mean),
        lambda cases: cases._replace(spread=np.nan * cases.spread),
        lambda cases: cases._replace(truth=np.where(cases.start == 5, 40, cases.truth)),
    ],
    ids=["perfect", "constant truth", "constant mean", "no spread", "outlier"],
)
def test_degenerate_cases_still_give_a_distribution(spoil):
    cases = simulated(200, 2)
    mean, deviation = fit_regression(spoil(cases), 2).normal(cases.mean, 100 * cases.spread, cases.site)
    assert np.isfinite([mean, deviation]).all() and deviation.min() > 0 and deviation.max() < 100


def shifts_for(noise, seed=0):
    """At q = 0.98, for errors with a deviation of 0.6 that `noise` shapes. Also the forecasts and events."""
    random, case = np.random.default_rng(seed), np.arange(20_000)
    mean = 0.8 * random.normal(size=len(case))
    scores, events = (mean - 2.05) / 0.6, mean + 0.6 * noise(random, len(case)) >= 2.05
    groups = Folds(events[None], np.ones(len(case)), case // 4000, case // 500, case % 7, 0.0)
    return fit_shifts(scores, events, np.ones(len(case)), groups), scores, events


def test_a_tail_that_is_not_normal_is_shifted_to_the_rate_of_events():
    shifts, scores, events = shifts_for(lambda random, n: 1 - random.exponential(size=n))
    assert norm.cdf(scores).sum() > 1.4 * events.sum()
    np.testing.assert_allclose([norm.cdf(scores + one).sum() for one in shifts], events.sum(), rtol=0.1)


def test_a_normal_tail_is_mostly_left_alone():
    found = np.array([shifts_for(lambda random, n: random.normal(size=n), seed)[0][-1] for seed in range(30)])
    assert (found == 0).mean() > 0.5 and np.abs(found).max() < 0.1
