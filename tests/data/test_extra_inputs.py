import numpy as np
import pytest

from distheat.model.forecaster import input_channels, network_inputs
from distheat.runs.fingerprints import selection_fingerprint
from distheat.settings.loading import load_settings
from distheat.settings.model import ModelSettings
from tests.data.made_up import TRAINING_DAYS, prepare, weather

ALL = ModelSettings(extra_inputs=["tendencies", "season", "anomalies"])


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    values = weather()
    values[2000, 1, 50] = 1e4
    return prepare(values, tmp_path_factory.mktemp("climate"))


def test_the_extra_channels_lie_between_the_inputs_and_the_target_s_anomaly(prepared):
    plain, rich = prepared.tensors(TRAINING_DAYS), prepared.for_model(ALL).tensors(TRAINING_DAYS)
    assert (plain.shape[1], rich.shape[1]) == (
        prepared.daily_channels,
        prepared.for_model(ALL).daily_channels,
    )
    assert rich.shape[1] == 8  # the target, orography and insolation get no anomaly of their own
    np.testing.assert_array_equal(rich[:, [0, 1, 2, 3, -1]], plain)
    np.testing.assert_allclose(rich[[0, 91, 182], 4:6, 0], [[1, 0], [0, 1], [-1, 0]], atol=0.03)


def test_an_input_s_anomaly_is_standard_in_every_season_bounded_and_zero_where_missing(prepared):
    tensors = prepared.for_model(ALL).tensors(TRAINING_DAYS)
    for season in (tensors[:, 4, 0] > 0.7, tensors[:, 4, 0] < -0.7):
        assert tensors[season, 6, 10:].mean() == pytest.approx(0, abs=0.05)
        assert tensors[season, 6, 10:].std() == pytest.approx(1, abs=0.05)
    assert not tensors[:, 6, :10].any()
    assert prepared.for_model(ALL).tensors(np.array([2000]))[0, 6, 50] == 10


def test_the_climatology_and_the_means_come_before_the_anomalies(prepared):
    rich = prepared.for_model(ModelSettings(extra_inputs=["anomalies", "means", "climatology"]))
    tensors, climatology = rich.tensors(TRAINING_DAYS), prepared.climate.climatology
    assert tensors.shape[1] == rich.daily_channels == 10
    normals = climatology.mean(TRAINING_DAYS), np.log(climatology.deviation(TRAINING_DAYS))
    for found, normal in zip(np.moveaxis(tensors[:, 4:6], 1, 0), normals, strict=True):
        np.testing.assert_allclose(found, (normal - normal.mean()) / normal.std(), atol=0.05)
    # The first ten cells of that input are missing, and do not count.
    np.testing.assert_allclose(tensors[:, 6, 0], tensors[:, 8, 10:].mean(axis=1), atol=1e-5)
    np.testing.assert_allclose(tensors[:, 7, 5], tensors[:, 9].mean(axis=1), atol=1e-5)


def test_tendencies_follow_the_days_and_have_a_size_of_one_unless_nothing_changes():
    window = np.random.default_rng(0).normal(size=(4, 3, 96)) * np.array([5, 0.3, 0])[:, None] + 7
    inputs = np.asarray(network_inputs(window, np.full((3, 96), 9.0), ALL)).T
    assert len(inputs) == input_channels(ALL, 2)
    np.testing.assert_allclose(inputs[:12], window.reshape(12, 96), atol=1e-5)
    changes, found = np.diff(window, axis=0)[:, :2], inputs[12:21].reshape(3, 3, 96)
    np.testing.assert_allclose(found[:, :2], changes / changes.std(axis=(0, 2), keepdims=True), rtol=0.01)
    assert not found[:, 2].any() and (inputs[21:] == 9).all()


def test_prepare_is_done_again_only_for_the_inputs_climatologies():
    def selection(*overrides):
        return selection_fingerprint(load_settings(None, overrides))

    assert selection("model.extra_inputs=[season, tendencies]") == selection()
    needing = ["model.extra_inputs=anomalies", "evaluate.linear=true"]
    needing += ["search.space={model.extra_inputs: [[], [anomalies]]}"]
    assert {selection(one) for one in needing} == {selection(needing[0])} != {selection()}
