from itertools import product

import jax
import numpy as np
import pytest
from scipy import stats

from distheat.grids.cube import Cube, stencil
from distheat.grids.noise import interpolate, lattice, perlin_noise, random_gradients

SIZE = 24


@pytest.fixture(scope="module")
def noise():
    return np.asarray(jax.jit(lambda key: perlin_noise(key, Cube(SIZE), 200, (2, 8), 0.5))(jax.random.key(0)))


def test_it_is_perlin_noise():
    """Against the textbook form: eight dot products, blended along one axis after another."""
    random = np.random.default_rng(0)
    points, shift = Cube(2).centres, np.array([0.1, 0.5, 0.8])
    grid, gradients = lattice(points, 3, shift), random.normal(size=(6, 6, 6, 3))
    by_node, expected = np.zeros((grid.nodes, 3, 1), np.float32), []
    for position, nodes in zip((points + 1) / 2 * 3 + shift, grid.corners, strict=True):
        base, dots = np.floor(position).astype(int), np.zeros((2, 2, 2))
        for node, corner in zip(nodes, product((0, 1), repeat=3), strict=True):
            by_node[node, :, 0] = gradients[tuple(base + corner)]
            dots[corner] = gradients[tuple(base + corner)] @ (position - base - corner)
        for t in position - base:
            dots = dots[0] + t**3 * (t * (6 * t - 15) + 10) * (dots[1] - dots[0])
        expected.append(dots)
    np.testing.assert_allclose(jax.jit(lambda g: interpolate(grid, g))(by_node)[:, 0], expected, atol=1e-5)


def test_it_has_no_seam(noise):
    cells = np.arange(6 * SIZE**2)[:, None]
    neighbours = stencil(SIZE, 1)[:, [1, 3, 5, 7]]
    across = neighbours // SIZE**2 != cells // SIZE**2
    steps = np.mean((noise[0][neighbours] - noise[0][cells]) ** 2, axis=-1)
    assert steps[across].max() <= 1.2 * steps[~across].max()
    assert steps.max() < 0.2 * noise[0].var()


def test_it_varies_everywhere_and_is_rougher_at_a_higher_frequency(noise):
    assert noise.std(axis=-1).min() > 0.01
    roughness = np.diff(noise.reshape(2, 6, SIZE, SIZE, -1), axis=3).std(axis=(1, 2, 3, 4))
    assert roughness[1] > 2.5 * roughness[0]


def test_gradients_have_log_normal_lengths_and_uniform_directions():
    gradients = np.asarray(jax.jit(lambda key: random_gradients(key, 4000, 1, 0.7))(jax.random.key(1)))[
        ..., 0
    ]
    lengths = np.linalg.norm(gradients, axis=1)
    assert stats.kstest(lengths, stats.lognorm(0.7).cdf).pvalue > 0.001
    assert stats.kstest(gradients[:, 2] / lengths, stats.uniform(-1, 2).cdf).pvalue > 0.001
