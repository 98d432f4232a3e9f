import numpy as np
import pytest
from numpy.testing import assert_allclose

from distheat.grids.latlon import latitude_edges, latlon_areas
from tests.grids.grids import GRIDS


def box(south, north, width):
    return (np.sin(np.deg2rad(north)) - np.sin(np.deg2rad(south))) * np.deg2rad(width)


@pytest.mark.parametrize("name", GRIDS)
def test_global_cells_fill_the_sphere(name):
    areas = latlon_areas(*GRIDS[name])
    assert areas.min() > 0
    assert_allclose(areas.sum(), 4 * np.pi)


def test_a_row_on_a_pole_is_half_as_tall():
    assert_allclose(latitude_edges(np.array([-90.0, -30, 30, 90])), [-90, -60, 0, 60, 90])


def test_gaussian_areas_integrate_polynomials_exactly_even_from_rounded_coordinates():
    latitude, longitude = GRIDS["gaussian"]
    rows = latlon_areas(latitude.round(2), longitude).sum(axis=1)
    assert_allclose(rows @ np.sin(np.deg2rad(latitude)) ** 20, 4 * np.pi / 21, rtol=1e-12)


@pytest.mark.parametrize("longitude", [[-10, 0, 10], [350, 0, 10], [170, 180, -170], [30, 20, 10]])
def test_a_region_may_straddle_either_seam_and_run_either_way(longitude):
    expected = np.array([box(55, 65, 10), box(45, 55, 10)])[:, None].repeat(3, axis=1)
    assert_allclose(latlon_areas([60, 50], longitude), expected)


def test_a_repeated_meridian_shares_its_area():
    areas = latlon_areas([-45, 45], [0, 90, 180, 270, 360])
    assert_allclose(areas[0], np.array([1, 2, 2, 2, 1]) * np.pi / 4)


def test_a_single_point_is_a_degree_wide():
    assert_allclose(latlon_areas([52], [11]), [[box(51.5, 52.5, 1)]])
