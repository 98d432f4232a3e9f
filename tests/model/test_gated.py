import jax
import numpy as np
import pytest
from scipy.stats import skew

from distheat.core.errors import UserError
from distheat.grids.cube import Cube
from distheat.model.architecture import Architecture
from distheat.model.forecaster import Forecaster, flat
from distheat.model.networks import gated
from distheat.settings.loading import load_settings
from tests.running import TINY

CUBE = Cube(4)


def settings_of(*overrides):
    return load_settings(str(TINY), ["model.network=gated", *overrides])


def test_members_have_the_predicted_mean_spread_skew_and_memory_in_every_cell():
    architecture = Architecture.of(settings_of("model.options.levels=[0]"), CUBE)
    ones, half = np.ones((12, 96), np.float32), np.arange(96) < 48
    amplitudes = np.stack([0.8 * ones, 0.6 * ones])
    shared = gated.Distribution(
        3 * ones, 2 * ones, 0.5 * half * ones, 0.7 * ones, amplitudes, ones[:0], np.zeros((*CUBE.shape, 0))
    )
    weights = {"params": architecture.initial_weights(0, 15)}
    with architecture.running():
        draw = jax.vmap(lambda key: architecture.module.apply(weights, shared, key, method="member"))
        members = np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), 1500))).reshape(-1, 96, 12)
    skewed, plain = members[:, half], members[:, ~half]
    np.testing.assert_allclose(members.mean(axis=(0, 2)), 3, atol=0.15)
    np.testing.assert_allclose(plain.std(axis=0), 2, rtol=0.1)
    assert skew(skewed.ravel()) > 0.5 > 0.05 > abs(skew(plain.ravel()))
    for apart in (1, 2):
        found = np.corrcoef(plain[..., apart:].ravel(), plain[..., :-apart].ravel())[0, 1]
        assert found == pytest.approx(0.7**apart, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [["model.options.levels=[2, 0, 1]"], ["model.options.learned_fields=3", "model.precision=bfloat16"]],
)
def test_mirrored_pairs_lie_on_either_side_of_one_mean(options):
    settings = settings_of("infer.mirrored=true", "model.options.levels=[1]", *options)
    weights = flat(Architecture.of(settings, CUBE).initial_weights(0, 15))
    weights["unet/decoder/kernel"][:, 24:36] = 0  # no skew
    window = np.random.default_rng(0).normal(size=(4, 3, 96)).astype(np.float32)
    members = Forecaster.load(settings, CUBE, weights, np.zeros((3, 96), np.float32)).members(window, 0, 4)
    assert members.dtype == np.float32 and members.std(axis=1).mean() > 0.5
    np.testing.assert_allclose(members[:, :2].mean(axis=1), members[:, 2:].mean(axis=1), atol=1e-5)


def test_folding_gathers_blocks_of_cells_and_unfolding_undoes_it():
    x = np.arange(6 * 4 * 4 * 3).reshape(6, 4, 4, 3)
    np.testing.assert_array_equal(gated._fold(x)[5, 1, 0], x[5, 2:, :2].ravel())
    np.testing.assert_array_equal(gated._unfold(gated._fold(x)), x)


@pytest.mark.parametrize(
    "option", ["levels=[]", "levels=[3]", "levels=1", "learned_fields=-1", "learned_fields=x"]
)
def test_an_unfit_option_is_refused_by_name(option):
    with pytest.raises(UserError, match=f"model.options.{option.partition('=')[0]}"):
        Architecture.of(settings_of(f"model.options.{option}"), CUBE).initial_weights(0, 15)


def test_targets_are_tied_to_each_other_and_each_keeps_its_own_spread_and_memory():
    settings = settings_of("model.options.levels=[0]", "data.target=[a, b, c]", "model.leads=2")
    architecture, ones = Architecture.of(settings, CUBE), np.ones((6, 96), np.float32)
    ties = np.repeat([0.75, 0, 1], 2)[:, None] * ones  # b to a, c to a, and c to the fresh noise of b
    memory = np.repeat([0.5, 0, 0], 2)[:, None] * ones
    amplitudes = np.stack([0 * ones, ones])
    shared = gated.Distribution(
        0 * ones, ones, 0 * ones, memory, amplitudes, ties, np.zeros((*CUBE.shape, 0))
    )
    weights = {"params": architecture.initial_weights(0, 15)}
    with architecture.running():
        draw = jax.vmap(lambda key: architecture.module.apply(weights, shared, key, method="member"))
        members = np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), 400))).reshape(-1, 6)
    found = np.cov(members.T)
    np.testing.assert_allclose(found.diagonal(), 1, atol=0.03)
    pairs = [found[0, 1], found[1, 2], found[0, 2], found[0, 4], found[2, 4]]
    np.testing.assert_allclose(pairs, [0.5, 0.3, 0.6, 0, 0.8 / 2**0.5], atol=0.02)


def test_each_target_has_its_own_inflation():
    two = ("model.options.levels=[0]", "data.target=[a, b]", "model.leads=2")
    weights = flat(Architecture.of(settings_of(*two), CUBE).initial_weights(0, 15))
    window, static = np.ones((4, 3, 96), np.float32), np.zeros((3, 96), np.float32)
    plain, wide = (
        np.asarray(Forecaster.load(settings_of(*two, *more), CUBE, weights, static).members(window, 0, 4))
        for more in ([], ["infer.inflation=[2, 1]"])
    )
    np.testing.assert_allclose(wide.mean(axis=1), plain.mean(axis=1), atol=1e-5)
    np.testing.assert_allclose((wide.std(axis=1) / plain.std(axis=1)).mean(axis=1), [2, 2, 1, 1], rtol=1e-4)
    with pytest.raises(UserError, match="one for each"):
        settings_of(*two, "infer.inflation=[1, 2, 3]")
