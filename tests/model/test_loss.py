import jax
import numpy as np
import pytest
import scoringrules

from distheat.model.training import crps, difference_crps, mean_crps


@pytest.mark.parametrize("members", [2, 5, 50])
@pytest.mark.parametrize(("fair", "estimator"), [(True, "fair"), (False, "nrg")])
def test_it_agrees_with_scoringrules(members, fair, estimator):
    random = np.random.default_rng(members)
    forecast, truth = random.normal(size=(members, 40)), random.normal(size=40)
    expected = scoringrules.crps_ensemble(truth, forecast.T, estimator=estimator, backend="numpy")
    np.testing.assert_allclose(jax.jit(crps, static_argnums=2)(forecast, truth, fair), expected, atol=2e-6)


def test_a_missing_truth_adds_nothing_to_the_loss_or_its_gradient():
    forecast, truth = np.array([[0.0, 5.0], [2.0, 7.0]]), np.array([3.0, np.nan])
    loss, gradient = jax.jit(jax.value_and_grad(lambda x: mean_crps(x, truth, fair=True)))(forecast)
    assert loss == 1
    np.testing.assert_array_equal(gradient, [[0, 0], [-1, 0]])


def test_the_crps_of_differences_agrees_with_scoringrules_and_leaves_out_missing_values():
    random = np.random.default_rng(0)
    both = random.normal(size=(4, 12, 6, 8, 8))  # the truth, and three members
    both[0, 3, 2, 4, 4] = np.nan
    differences = [np.diff(both, axis=axis) for axis in (1, 3, 4)]
    differences += [both[..., 2:, :] - both[..., :-2, :], both[..., 2:] - both[..., :-2]]
    expected = [
        np.nanmean(scoringrules.crps_ensemble(one[0], np.moveaxis(one[1:], 0, -1), estimator="fair"))
        for one in differences
    ]
    flat = both.reshape(4, 12, -1)
    found = jax.jit(difference_crps, static_argnums=(2, 3))(flat[1:], flat[0], (6, 8, 8), True)
    assert found == pytest.approx(np.mean(expected), rel=1e-5)


def test_targets_are_compared_on_the_same_day_and_leads_within_a_target():
    both = np.random.default_rng(0).normal(size=(4, 2, 3, 1, 4, 4))
    differences = [np.diff(both, axis=axis) for axis in (1, 2, 4, 4, 5, 5)]
    expected = [
        scoringrules.crps_ensemble(own[0], np.moveaxis(own[1:], 0, -1), estimator="fair").mean()
        for own in differences
    ]
    flat = both.reshape(4, 6, -1)
    assert difference_crps(flat[1:], flat[0], (1, 4, 4), True, 2) == pytest.approx(
        np.mean(expected), rel=1e-5
    )
