import numpy as np

from distheat.grids.cube import Cube
from distheat.readers.contents.sites import Sites, locate


def points(latitude, longitude):
    stacked = np.stack(np.broadcast_arrays(latitude, longitude), axis=-1).reshape(-1, 2)
    return Sites(len(stacked), points=stacked)


def test_the_land_of_a_grid_is_weighted_by_area():
    grid = points(np.arange(0.0, 80, 10)[:, None], np.array([0.0, 10, 20, 200, 210]))
    land = grid.take(np.flatnonzero(np.arange(grid.count) % 7))
    np.testing.assert_allclose(land.weights(), np.cos(np.deg2rad(land.points[:, 0])))


def test_the_cells_of_a_cube_are_not_taken_for_a_grid():
    for size in (4, 8, 16):
        assert points(Cube(size).latitude, Cube(size).longitude).weights() is None


def test_rounding_is_forgiven_across_the_seam_but_a_shifted_fine_grid_is_not():
    owners = ("these", "those")
    assert locate(points(5.0, [359.999, 2.8125]), points(5.0, [2.81, 0.0]), owners).tolist() == [1, 0]
    fine = np.arange(3) * 0.01
    assert (locate(points(5.0, fine), points(5.0, fine + 0.005), owners) < 0).all()
