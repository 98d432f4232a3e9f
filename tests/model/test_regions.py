"""Networks, noise and the loss on a region."""

import jax
import numpy as np
import pytest
import scoringrules
from scipy import ndimage

import distheat
from distheat.grids.domain import Canvas
from distheat.grids.noise import perlin_noise
from distheat.grids.region import Region
from distheat.model.architecture import Architecture
from distheat.model.convolution import region_convolution
from distheat.model.forecaster import Forecaster, flat, static_fields
from distheat.model.training import mean_crps
from distheat.settings.loading import load_settings
from tests.model.test_networks import settings_of
from tests.running import TINY

ODD = Region.of(np.arange(40, 47), np.arange(-4, 5))
RANDOM = np.random.default_rng(0)


def test_cells_have_the_areas_of_a_sphere():
    band = Region.of(np.arange(0.5, 30), np.arange(360))
    assert band.is_ring and not ODD.is_ring
    assert band.areas.sum() == pytest.approx(np.pi)  # a quarter of the globe lies between 0° and 30°
    cosine = np.cos(np.deg2rad(ODD.latitude))
    np.testing.assert_allclose(ODD.weights, cosine / cosine.mean())


@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize(("dilation", "is_ring"), [(1, False), (5, False), (2, True)])
def test_the_convolution_repeats_the_edge_or_goes_round_the_globe(on_cpu, dilation, is_ring):
    field, kernel = RANDOM.normal(size=(4, 8)), RANDOM.normal(size=(3, 3))
    spread = np.zeros((2 * dilation + 1,) * 2)
    spread[::dilation, ::dilation] = kernel
    expected = ndimage.correlate(np.tile(field, 3) if is_ring else field, spread, mode="nearest")
    found = region_convolution(field[None, ..., None], kernel[..., None, None], dilation, is_ring, on_cpu)
    np.testing.assert_allclose(found[0, ..., 0], expected[:, 8:16] if is_ring else expected, atol=1e-5)


def test_a_cell_s_output_lies_where_its_input_does():
    settings = settings_of("Linear")
    architecture = Architecture.of(settings, ODD)
    assert architecture.shape == (1, 12, 16)
    weights = architecture.initial_weights(0, 5) | {"scale": np.float32(0)}
    inputs = RANDOM.normal(size=(ODD.cells, 5)).astype(np.float32)
    (member,) = architecture.ensemble(weights, inputs, jax.random.split(jax.random.key(0), 1), 1)
    np.testing.assert_allclose(member.T, inputs @ weights["Dense_0"]["kernel"], atol=1e-5)


@pytest.mark.parametrize("network", ["paper", "gated"])
@pytest.mark.slow
def test_the_edges_do_not_show_in_the_spread(network):
    """With the same weather everywhere, cells on the edge must vary as much as those inside."""
    region = Region.of(np.arange(13), np.arange(10))
    settings = load_settings(str(TINY), [f"model.network={network}", "model.noise_frequencies=[4,8]"])
    weights = flat(Architecture.of(settings, region).initial_weights(0, 15))
    static = np.zeros_like(static_fields(region, None, settings.model))
    members = Forecaster.load(settings, region, weights, static).members(np.ones((4, 3, 130), "f4"), 0, 200)
    spread = np.asarray(members).std(axis=1).mean(axis=0).reshape(13, 10)
    for edge in (spread[0], spread[-1], spread[:, 0], spread[:, -1]):
        assert edge.mean() == pytest.approx(spread[3:-3, 3:-3].mean(), rel=0.12)


def test_noise_is_as_large_as_the_region_whatever_its_size():
    def correlation(step):
        """Between cells that are neighbours, and between cells over a third of the region apart."""
        canvas = Canvas.around(Region.of(np.arange(16) * step, np.arange(16) * step))
        noise = np.asarray(jax.jit(lambda key: perlin_noise(key, canvas, 300, (2,), 0))(jax.random.key(0)))
        noise = noise.reshape(20, 20, -1)
        return [np.corrcoef(noise[apart:].ravel(), noise[:-apart].ravel())[0, 1] for apart in (1, 6)]

    (near, far), large = correlation(0.1), correlation(2)
    assert near > 0.95 and far < 0.6
    assert large == pytest.approx([near, far], abs=0.1)


def test_noise_has_no_seam_on_a_band_round_the_globe():
    points = Canvas.around(Region.of(np.arange(30, 60, 5), np.arange(0, 360, 5))).noise_points.reshape(
        12, 72, 3
    )
    steps = np.linalg.norm(points - np.roll(points, 1, axis=1), axis=-1)
    np.testing.assert_allclose(steps, np.broadcast_to(steps[:, 1:2], steps.shape))


def test_the_layers_can_be_tried_on_a_region_outside_a_run():
    fields, key = np.ones((1, 5, 7, 3), np.float32), jax.random.key(0)
    assert jax.eval_shape(distheat.HaloConv(8).init_with_output, key, fields)[0].shape == (1, 5, 7, 8)
    assert jax.eval_shape(distheat.PerlinNoise().apply, {}, key, fields).shape == (1, 5, 7, 4)


def test_the_loss_is_weighted_by_area_over_the_cells_that_have_a_truth():
    members, truth = RANDOM.normal(size=(3, 2, ODD.cells)), RANDOM.normal(size=(2, ODD.cells))
    scores = scoringrules.crps_ensemble(truth, np.moveaxis(members, 0, -1), estimator="fair")
    truth[:, :9] = np.nan
    expected = np.average(scores[:, 9:].mean(axis=0), weights=np.cos(np.deg2rad(ODD.latitude[9:])))
    assert mean_crps(members, truth, True, ODD.weights) == pytest.approx(expected, rel=1e-5)
