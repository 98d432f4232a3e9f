"""The options of training, on a linear network whose steps can be followed by hand."""

import jax
import numpy as np
import pytest

from distheat.core.errors import UserError
from distheat.model.training import Learner, Samples, optimiser
from distheat.settings.model import TrainSettings
from tests.model.test_networks import CUBE, STATIC, settings_of

RATE = 0.05


def trained(steps, *overrides):
    """The state before the first step and after each. The truth is white noise, and the inputs are zero."""
    settings = settings_of("Linear", f"train.learning_rate={RATE}", *overrides)
    learner, random = Learner(settings, CUBE, STATIC, 2, None), np.random.default_rng(0)
    states = [learner.arrays()]
    for step in range(steps):
        truth = random.standard_normal((4, 12, 96), np.float32)
        learner.train(Samples(np.zeros((4, 4, 3, 96), np.float32), truth, np.arange(4, dtype="i4")), step)
        states.append(learner.arrays())
    return states


@pytest.mark.parametrize(("loss", "members"), [("fair", 2), ("paper", 2), ("paper", 10)])
@pytest.mark.slow
def test_each_loss_learns_the_spread_that_minimises_it(loss, members):
    """The expected loss is √(2/π) (√(1 + s²) − k s / √2), with k = 1 if fair and else 1 − 1/n."""
    k = 1 if loss == "fair" else 1 - 1 / members
    states = trained(150, f"train.loss={loss}", f"train.members={members}")
    found = np.mean([state["weights/scale"] for state in states[-50:]])
    assert found == pytest.approx(k / np.sqrt(2 - k**2), abs=0.03)


@pytest.mark.slow
def test_weight_decay_shrinks_kernels_alone_and_the_average_trails_the_weights():
    plain = trained(12)
    states = trained(12, "train.weight_decay=2", "train.averaging=0.3")
    kernel = "weights/Dense_0/kernel"  # its inputs are zero, so only decay moves it
    np.testing.assert_array_equal(plain[-1][kernel], plain[0][kernel])
    np.testing.assert_allclose(states[-1][kernel], states[0][kernel] * (1 - 2 * RATE) ** 12, rtol=1e-5)
    for name in ("weights/scale", "weights/Dense_0/bias"):
        np.testing.assert_allclose(states[-1][name], plain[-1][name], atol=1e-6)

    np.testing.assert_array_equal(plain[-1]["average/Dense_0/bias"], plain[-1]["weights/Dense_0/bias"])
    np.testing.assert_allclose(states[1]["average/Dense_0/kernel"], states[1][kernel], rtol=1e-6)
    expected = 0.3 * states[-2]["average/Dense_0/kernel"] + 0.7 * states[-1][kernel]
    np.testing.assert_allclose(states[-1]["average/Dense_0/kernel"], expected, rtol=1e-5)


@pytest.mark.slow
def test_the_loss_on_differences_moves_the_weights_and_leaves_the_logged_loss_alone():
    truth = np.random.default_rng(0).standard_normal((4, 12, 96), np.float32)
    samples = Samples(np.zeros((4, 4, 3, 96), np.float32), truth, np.arange(4, dtype="i4"))
    plain, weighted = (
        Learner(settings_of("Linear", f"train.difference_weight={weight}"), CUBE, STATIC, 2, None)
        for weight in (0, 2)
    )
    assert float(weighted.train(samples, 0)) == pytest.approx(float(plain.train(samples, 0)))
    assert not np.allclose(*(one.arrays()["optimiser/0/mu/scale"] for one in (plain, weighted)))


@pytest.mark.slow
def test_lead_decay_weighs_each_lead_by_a_power_of_it():
    """A truth far from the members makes each lead's CRPS the truth itself, here 1000 times the lead."""
    leads = np.arange(1.0, 13)
    truth = np.broadcast_to(1000 * leads[:, None], (4, 12, 96)).astype(np.float32)
    samples = Samples(np.zeros((4, 4, 3, 96), np.float32), truth, np.arange(4, dtype="i4"))
    learner = Learner(settings_of("Linear", "train.lead_decay=2"), CUBE, STATIC, 2, None)
    expected = pytest.approx(np.average(1000 * leads, weights=leads**-2), abs=1)
    assert learner.validate(samples) / 4 == expected
    assert float(learner.train(samples, 0)) == expected


def test_muon_evens_out_the_singular_values_of_hidden_kernels_and_leaves_the_rest_to_adam():
    random = np.random.default_rng(0)
    shapes = {"dense": (5, 20), "halo": (2, 3, 3, 4, 6), "decoder": (8, 3)}
    gradient = {
        name: {"kernel": random.normal(size=shape) * np.geomspace(1, 20, shape[-1]), "bias": np.full(3, 7.0)}
        for name, shape in shapes.items()
    }
    gradient["halo"]["kernel"][1] *= 1e-3
    muon = optimiser(TrainSettings(optimiser="muon", learning_rate=1))
    steps = jax.jit(lambda gradient: muon.update(gradient, muon.init(gradient), gradient)[0])(gradient)
    for matrix in (steps["dense"]["kernel"], *steps["halo"]["kernel"].reshape(2, 36, 6)):
        singular = np.linalg.svd(matrix, compute_uv=False) / (0.2 * max(matrix.shape) ** 0.5)
        assert singular.min() > 0.6 and singular.max() < 1.25
    np.testing.assert_allclose(steps["decoder"]["kernel"], -np.sign(gradient["decoder"]["kernel"]), atol=1e-4)
    np.testing.assert_allclose(steps["dense"]["bias"], -1, atol=1e-4)


def test_training_begins_from_weights_that_fit_and_names_the_layer_of_those_that_do_not():
    weights = {
        "Dense_0/kernel": np.ones((15, 12), "f4"),
        "Dense_0/bias": np.ones(12, "f4"),
        "scale": np.float32(3),
    }
    state = Learner(settings_of("Linear"), CUBE, STATIC, 2, weights).arrays()
    assert state["weights/scale"] == state["average/scale"] == 3
    for unfit, message in (
        (weights | {"Dense_0/kernel": np.ones((19, 12), "f4")}, r"Dense_0/kernel has the shape \(19, 12\)"),
        (weights | {"more": np.ones(1, "f4")}, "layer more is not in this network"),
        ({"scale": np.float32(3)}, "lack the layer Dense_0/bias, and 1 more"),
    ):
        with pytest.raises(UserError, match=message):
            Learner(settings_of("Linear"), CUBE, STATIC, 2, unfit)
