import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr, ndtri
from scores.probability import crps_for_ensemble
from sklearn.metrics import roc_auc_score

from distheat import DistheatError, auc, auc_sweep, crps, power_mean
from tests.verify.studies import QUANTILES, flat, forecasts, log_power_mean, oracle_auc

pytestmark = pytest.mark.filterwarnings("ignore:.*standardised anomalies")  # tails are tested on purpose
POWERS = (1, 2, 18.3, 300, 1000, 1e6)


def ensemble(cases):
    return flat(forecasts(2 * cases, 1, (1,)), "test", 1)


def labelled(members, truth):
    time = {"time": np.arange(len(truth))}
    return xr.DataArray(members, time, ("time", "member")), xr.DataArray(truth, time)


def test_power_mean_is_the_papers_equation():
    members, _ = ensemble(50)
    expected = (ndtr(members.astype(float)) ** 3).mean(axis=1) ** (1 / 3)
    np.testing.assert_allclose(power_mean(members, 3), expected, rtol=1e-13)
    np.testing.assert_allclose(power_mean(members.T, 3, axis=0), expected, rtol=1e-13)
    assert power_mean([0, 0], 7) == 0.5


@pytest.mark.parametrize("p", POWERS)
def test_power_mean_neither_underflows_nor_overflows(p):
    members = ensemble(50)[0] + np.linspace(-30, 30, 50)[:, None]
    np.testing.assert_allclose(power_mean(members, p), np.exp(log_power_mean(members, p)), rtol=1e-11)
    extremes = [[-np.inf, -1e300], [np.inf, 1e300], [-np.inf, np.inf]]
    np.testing.assert_allclose(power_mean(extremes, p), [0, 1, 0.5 ** (1 / p)])


def test_missing_members_are_skipped():
    members = np.array([[0.3, np.nan, 1.2], [np.nan] * 3])
    np.testing.assert_allclose(power_mean(members, 5), [power_mean([0.3, 1.2], 5), np.nan])
    np.testing.assert_allclose(crps(members, [0, 0]), [crps([0.3, 1.2], 0), np.nan])
    assert power_mean(np.ma.masked_equal([0.3, -999, 1.2], -999), 5) == power_mean([0.3, 1.2], 5)


@pytest.mark.parametrize("seed", range(5))
def test_auc_agrees_with_scikit_learn_under_ties_and_weights(seed):
    random = np.random.default_rng(seed)
    scores, weights = random.integers(0, 8, 200), random.uniform(0, 3, 200)
    labels = random.uniform(0, 12, 200) < scores
    assert auc(scores, labels) == pytest.approx(roc_auc_score(labels, scores), abs=1e-14)
    expected = roc_auc_score(labels, scores, sample_weight=weights)
    assert auc(scores, labels, weights) == pytest.approx(expected, abs=1e-14)


def test_auc_leaves_out_missing_cases_and_needs_two_classes():
    assert auc([0.1, 0.9, np.nan, 0.0], [0, 1, 0, np.nan]) == 1
    assert np.isnan([auc([1, 2], [1, 1]), auc([], []), auc([1, 2], [0, 1], [1, 0])]).all()


@pytest.mark.parametrize(("cases", "tolerance"), [(3000, 2e-6), (70_000, 1e-5)])
def test_sweep_agrees_with_scikit_learn(cases, tolerance):
    members, truth = ensemble(cases)
    scores = [log_power_mean(members, p) for p in POWERS]
    expected = [[oracle_auc(score, truth, q) for score in scores] for q in QUANTILES]
    np.testing.assert_allclose(auc_sweep(members, truth, QUANTILES, POWERS), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("shift", [-60, -12, 7])
def test_sweep_ranks_cases_far_out_in_either_tail(shift):
    members, truth = ensemble(3000)
    members = members + np.float32(shift)
    expected = [oracle_auc(log_power_mean(members, p), truth, 0.8) for p in POWERS]
    np.testing.assert_allclose(auc_sweep(members, truth, QUANTILES, POWERS)[1], expected, atol=1e-4)


def test_sweep_keeps_the_order_asked_for_and_skips_what_is_missing():
    members, truth = ensemble(500)
    whole = auc_sweep(members[20:], truth[20:], QUANTILES, POWERS)
    members[:10], truth[10:20] = np.nan, np.nan
    np.testing.assert_array_equal(auc_sweep(members, truth, QUANTILES[::-1], POWERS[::-1]), whole[::-1, ::-1])
    assert np.isnan(auc_sweep(members, truth - 20, QUANTILES, POWERS)).all()
    assert np.isnan(auc_sweep(members[:0], truth[:0], QUANTILES, POWERS)).all()


def test_a_truth_on_the_threshold_is_an_event():
    members = np.repeat([[0.0], [1.0]], 12, axis=1)
    truth = [np.nextafter(ndtri(0.8), 0), ndtri(0.8)]
    assert auc_sweep(members, truth, QUANTILES, [1])[1, 0] == 1


@pytest.mark.parametrize(("fair", "method"), [(False, "ecdf"), (True, "fair")])
def test_crps_agrees_with_scores(fair, method):
    members, truth = labelled(*ensemble(100))
    expected = crps_for_ensemble(
        members.astype(float), truth.astype(float), "member", method=method, preserve_dims="time"
    )
    np.testing.assert_allclose(crps(members.values, truth.values, fair), expected, atol=1e-13)


@pytest.mark.parametrize("fair", [False, True])
@pytest.mark.parametrize("kind", [np.float32, np.float64, np.int16])
def test_crps_is_its_definition_over_many_cases_with_gaps_and_far_from_zero(kind, fair):
    random = np.random.default_rng(1)
    members, truth = np.split((290 + 3 * random.normal(size=(40_000, 6))).astype(kind), [5], axis=1)
    if kind != np.int16:
        members[random.random(members.shape) < 0.3], truth[::7] = np.nan, np.nan
    given, exact = members.copy(), members.astype(float)
    size = np.isfinite(exact).sum(axis=1)
    size = np.where(size > fair, size, np.nan)
    pairs = np.nansum(np.abs(exact[:, None] - exact[:, :, None]), axis=(1, 2))
    expected = np.nansum(np.abs(exact - truth), axis=1) / size - pairs / (2 * size * (size - fair))
    expected[np.isnan(truth[:, 0])] = np.nan
    np.testing.assert_allclose(crps(members, truth[:, 0], fair), expected, atol=1e-13)
    np.testing.assert_array_equal(members, given)


def test_xarray_input_is_matched_by_names_and_coordinates():
    members, truth = labelled(*ensemble(300))
    turned, backwards = members.T, truth[::-1]
    xr.testing.assert_allclose(power_mean(turned, 4), truth.copy(data=power_mean(members.values, 4)))
    xr.testing.assert_allclose(crps(turned, backwards), truth.copy(data=crps(members.values, truth.values)))
    expected = auc_sweep(members.values, truth.values, QUANTILES, POWERS)
    np.testing.assert_array_equal(auc_sweep(turned, backwards, QUANTILES, POWERS), expected)
    assert auc(truth, backwards > 0) == pytest.approx(1)
    with pytest.raises(DistheatError, match="differ along 'time'"):
        crps(members, truth.assign_coords(time=truth.time + 1))


def test_xarray_weights_broadcast_by_name():
    random = np.random.default_rng(0)
    scores = xr.DataArray(random.normal(size=(9, 9)), dims=("latitude", "longitude"))
    labels, weights = scores + random.normal(size=(9, 9)) > 0, xr.DataArray(np.arange(9), dims="latitude")
    assert auc(scores, labels.T, weights) == auc(scores.values, labels.values, np.arange(9)[:, None])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: power_mean([1, 2], 0.5), "0.5 does not"),
        (lambda: power_mean([1, 2], np.nan), "nan does not"),
        (lambda: power_mean([1, 2], [1, 2]), "one p"),
        (lambda: power_mean([1, 2], 2, axis=1), "no members along axis 1"),
        (lambda: power_mean(["warm"], 2), "array of numbers"),
        (lambda: auc([1, 2], [0, 2]), "0 or 1"),
        (lambda: auc([1, 2], [0, 1, 1]), "shape"),
        (lambda: auc([1, 2], [0, 1], [1, -1]), "not negative"),
        (lambda: auc([1, 2], [0, 1], [1, 1, 1]), "do not fit"),
        (lambda: auc_sweep(np.ones((4, 3)), np.ones(3), [0.9], [1]), r"\(cases, n\)"),
        (lambda: auc_sweep(np.ones((4, 3)), np.ones(4), [90], [1]), "write 0.9"),
        (lambda: auc_sweep(np.ones((4, 3)), np.ones(4), [0.9], []), "not 0"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(DistheatError, match=message):
        call()
