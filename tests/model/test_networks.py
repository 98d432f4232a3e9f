"""Users' networks, through the seam that the built-in ones use."""

from pathlib import Path

import numpy as np
import pytest

from distheat.core.errors import UserError
from distheat.grids.cube import Cube
from distheat.model.architecture import Architecture
from distheat.model.forecaster import Forecaster, flat
from distheat.model.probe import try_network
from distheat.runs.fingerprints import infer_fingerprint, study_identity, train_fingerprint
from distheat.settings.loading import load_settings
from distheat.settings.model import NETWORKS
from tests.running import TINY, command

FILE = Path(__file__).with_name("networks.py")
CUBE, STATIC = Cube(4), np.zeros((3, 96), np.float32)
WINDOW = np.random.default_rng(0).normal(size=(4, 3, 96)).astype(np.float32)


def settings_of(name, *overrides, file=FILE):
    return load_settings(str(TINY), [f"model.network={file}:{name}", *overrides])


def forecaster(settings):
    weights = flat(Architecture.of(settings, CUBE).initial_weights(0, 15))
    return Forecaster.load(settings, CUBE, weights, STATIC), weights


def test_an_ordinary_module_starts_from_its_own_initialisers_and_gives_distinct_members():
    model, weights = forecaster(settings_of("Ordinary", "model.options.sizes=[5, 6]"))
    assert (weights["LayerNorm_1/scale"] == np.ones(6)).all() and (weights["field"] == 3).all()
    assert weights["Conv_0/kernel"].std() == pytest.approx((9 * 15) ** -0.5, rel=0.1)  # LeCun's variance
    assert np.asarray(model.members(WINDOW, 0, 4)).std(axis=1).mean() > 0.1
    assert model.first_noise(WINDOW, 0)[0] == ()


def test_a_layer_added_to_a_copy_of_the_paper_s_network_is_alive(tmp_path):
    from distheat.model.networks import paper

    text = Path(paper.__file__).read_text().replace("PReLU()(Conv(", "nn.LayerNorm()(Conv(")
    default = "    settings: ModelSettings = ModelSettings(width=2, noise_frequencies=(2,))\n"
    (tmp_path / "copy.py").write_text(text.replace("    settings: ModelSettings\n", default))
    weights = Architecture.of(settings_of("Network", file=tmp_path / "copy.py"), CUBE).initial_weights(0, 15)
    assert (weights["unet"]["LayerNorm_0"]["scale"] == 1).all()


def test_channels_and_cells_reach_a_network_in_the_documented_order_and_pairs_are_opposite():
    model, weights = forecaster(settings_of("Linear", "infer.mirrored=true"))
    members = np.asarray(model.members(WINDOW, 0, 6))
    expected = weights["Dense_0/kernel"][:12].T @ WINDOW.reshape(12, 96)
    for pair in range(3):
        np.testing.assert_allclose(members[:, 2 * pair : 2 * pair + 2].mean(axis=1), expected, atol=1e-5)
    assert (members[:, 0] - members[:, 2]).std() == pytest.approx(2**0.5, rel=0.1)


def line_of(text):
    return 1 + FILE.read_text().splitlines().index(text)


@pytest.mark.parametrize(
    ("name", "override", "line", "message"),
    [
        ("ElevenLeads", "seed=0", line_of("class ElevenLeads(nn.Module):") + 1, "shape (6, 4, 4, 11)"),
        ("Logarithm", "seed=0", line_of("class Logarithm(nn.Module):") + 1, "returned NaN"),
        (
            "Raises",
            "seed=0",
            line_of("        return distheat.HaloConv(12)(inputs[0])"),
            "fields on the cube",
        ),
        ("Batched", "seed=0", line_of("class Batched(nn.Module):") + 1, "LayerNorm or GroupNorm"),
        ("NoWeights", "seed=0", line_of("class NoWeights(nn.Module):") + 1, "no weights"),
        ("function", "seed=0", line_of("def function(inputs, key):"), "flax.linen.Module"),
        ("Ordinary", "model.options.size=3", None, "Did you mean 'sizes'"),
        ("Ordinary", "infer.mirrored=true", None, "copies of each other"),
    ],
)
def test_a_mistake_is_told_before_anything_is_prepared(name, override, line, message, tmp_path):
    status, text = command("run", TINY, f"model.network={FILE}:{name}", override, "--out", tmp_path / "out")
    assert status == 2 and message in text and f"{FILE}, line {line or ''}" in text
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", NETWORKS)
def test_every_built_in_network_is_accepted_for_mirrored_members(name):
    settings = load_settings(str(TINY), [f"model.network={name}", "infer.mirrored=true"])
    assert try_network(settings, CUBE, 2) is None  # a refusal would be raised


def test_nan_in_a_later_forecast_does_not_pass_for_a_missing_member():
    settings = settings_of("Linear")
    try_network(settings, CUBE, 2)
    with pytest.raises(UserError, match="NaN or infinity in a forecast"):
        forecaster(settings)[0].members(np.full_like(WINDOW, np.inf), 0, 2)


def fingerprints(settings):
    return train_fingerprint(settings, {"train": "", "validation": ""}), study_identity(settings, [], {})


def test_code_and_options_change_the_fingerprints_and_the_file_s_place_does_not(tmp_path):
    first, copy = fingerprints(settings_of("Linear")), tmp_path / "moved.py"
    copy.write_text(FILE.read_text())
    assert fingerprints(settings_of("Linear", file=copy)) == first
    copy.write_text(FILE.read_text().replace("+ scale", "- scale"))
    others = [
        settings_of("Linear", file=copy),
        settings_of("Ordinary"),
        settings_of("Ordinary", "model.options.sizes=[2]"),
    ]
    assert len({*first, *(one for settings in others for one in fingerprints(settings))}) == 8


def test_a_new_version_of_a_built_in_network_is_trained_again(monkeypatch):
    settings = load_settings(str(TINY))
    before = fingerprints(settings)
    monkeypatch.setitem(NETWORKS, "paper", NETWORKS["paper"] + 1)
    assert set(fingerprints(settings)).isdisjoint(before)


def test_inflation_widens_the_members_about_their_mean_and_is_part_of_their_fingerprint():
    plain, wide = settings_of("Linear"), settings_of("Linear", "infer.inflation=1.5")
    before, after = (np.asarray(forecaster(one)[0].members(WINDOW, 0, 4)) for one in (plain, wide))
    np.testing.assert_allclose(after.mean(axis=1), before.mean(axis=1), atol=1e-5)
    np.testing.assert_allclose(after.std(axis=1), 1.5 * before.std(axis=1), rtol=1e-4)
    assert infer_fingerprint(plain, "weights") != infer_fingerprint(wide, "weights")


def test_a_network_of_twelve_leads_serves_for_fewer_and_is_told_how_to_give_more():
    whole, short = (
        forecaster(settings_of("Linear", *more))[0].members(WINDOW, 0, 2) for more in ([], ["model.leads=3"])
    )
    np.testing.assert_allclose(short, whole[:3], atol=1e-6)
    for setting in ("model.leads=15", "data.target=[a, b]"):
        with pytest.raises(UserError, match=r"distheat\.output_shape\(\)"):
            try_network(settings_of("Linear", setting), CUBE, 2)
    own = forecaster(settings_of("AnyOutputs", "model.leads=15", "data.target=[a, b]"))[0]
    assert own.members(WINDOW, 0, 2).shape == (30, 2, 96)
