import numpy as np

from distheat.grids.cube import Cube


def test_faces_lie_where_the_design_puts_them():
    cube = Cube(5)
    latitude, longitude = cube.latitude.reshape(cube.shape), cube.longitude.reshape(cube.shape)
    np.testing.assert_allclose(latitude[:, 2, 2], [0, 0, 0, 0, -90, 90], atol=1e-6)
    np.testing.assert_allclose(np.cos(np.deg2rad(longitude[:4, 2, 2] - [0, 90, 180, 270])), 1)
    np.testing.assert_allclose(np.diff(longitude[1, 2]), 18)
    np.testing.assert_allclose(np.diff(latitude[1, :, 2]), 18)


def test_cells_tile_the_sphere():
    cube = Cube(4)
    points = np.random.default_rng(0).normal(size=(200_000, 3))
    np.testing.assert_allclose(cube.areas.sum(), 4 * np.pi)
    np.testing.assert_allclose(
        np.bincount(cube.locate(points)) / len(points), cube.areas / 4 / np.pi, rtol=0.1
    )
    np.testing.assert_array_equal(cube.locate(cube.centres), np.arange(cube.cells))
