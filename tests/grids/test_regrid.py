import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from distheat.core.errors import UserError
from distheat.grids.cube import Cube
from distheat.grids.latlon import latlon_areas
from distheat.grids.regrid import Regridder, conservative, nearest, to_latlon
from tests.grids.grids import GRIDS

CUBE = Cube(8)
FINE = ["poles", "centred", "gaussian"]


def tilted(latitude, longitude):
    """A smooth field that any flip, shift or turn of the globe changes."""
    lat, lon = np.deg2rad(latitude), np.deg2rad(longitude)
    return 3 * np.sin(lat) + np.cos(lat) * (np.cos(lon) + 2 * np.sin(lon))


def rough(*shape):
    return np.random.default_rng(0).uniform(0, 1, shape)


@pytest.mark.parametrize("name", GRIDS)
def test_the_integral_is_conserved_both_ways(name):
    areas = latlon_areas(*GRIDS[name])
    field, cells = rough(*areas.shape), rough(CUBE.cells)
    assert_allclose(conservative(*GRIDS[name], CUBE)(field) @ CUBE.areas, (field * areas).sum(), rtol=1e-7)
    back = to_latlon(CUBE, *GRIDS[name])(cells)
    assert_allclose((back * areas).sum(), cells @ CUBE.areas, rtol=1e-7)
    assert cells.min() - 1e-7 <= back.min() and back.max() <= cells.max() + 1e-7


@pytest.mark.parametrize("name", FINE)
@pytest.mark.parametrize(("method", "error"), [(conservative, 0.05), (nearest, 0.12)])
def test_a_smooth_field_lands_in_place_at_the_seam_and_the_poles_too(name, method, error):
    latitude, longitude = GRIDS[name]
    cells = method(latitude, longitude, CUBE)(tilted(latitude[:, None], longitude))
    assert_allclose(cells, tilted(CUBE.latitude, CUBE.longitude), atol=error)


def test_north_is_face_five_and_90_east_is_face_one():
    latitude, longitude = GRIDS["centred"]
    regrid = conservative(latitude, longitude, CUBE)
    north = regrid(np.outer(latitude > 0, np.ones(64))).reshape(6, -1).mean(axis=1)
    east = regrid(np.outer(np.ones(32), longitude < 180)).reshape(6, -1).mean(axis=1)
    assert_allclose(north, [0.5, 0.5, 0.5, 0.5, 0, 1], atol=1e-6)
    assert_allclose(east, [0.5, 1, 0.5, 0, 0.5, 0.5], atol=1e-6)


def test_the_way_back_follows_the_given_coordinates():
    latitude, longitude, cube = np.linspace(90, -90, 19), np.arange(-180, 181, 10.0), Cube(32)
    back = to_latlon(cube, latitude, longitude)(tilted(cube.latitude, cube.longitude))
    assert_allclose(back[1:-1], tilted(latitude[1:-1, None], longitude), atol=0.05)
    assert_allclose(back[[0, -1]].mean(axis=1), [3, -3], atol=0.02)


@pytest.mark.parametrize("method", [conservative, nearest])
def test_order_convention_and_a_repeated_meridian_change_nothing(method):
    latitude, longitude = GRIDS["poles"]
    field = rough(37, 72)
    columns = np.r_[36:72, 0:37]
    other = method(latitude[::-1], np.arange(-180, 181, 5.0), CUBE)(field[::-1, columns])
    assert_allclose(other, method(latitude, longitude, CUBE)(field), atol=1e-6)


def test_nearest_agrees_with_a_search_of_all_points():
    latitude, longitude = GRIDS["centred"][0], GRIDS["centred"][1] + 0.7  # off the axes: no ties
    field = rough(32, 64)
    lat, lon = (np.deg2rad(one).ravel() for one in np.meshgrid(latitude, longitude, indexing="ij"))
    there, east = np.deg2rad(CUBE.latitude)[:, None], np.deg2rad(CUBE.longitude)[:, None]
    angle = np.arccos(np.sin(lat) * np.sin(there) + np.cos(lat) * np.cos(there) * np.cos(lon - east))
    four = np.argsort(angle, axis=1)[:, :4]
    expected = np.average(field.ravel()[four], weights=1 / np.take_along_axis(angle, four, 1), axis=1)
    assert_allclose(nearest(latitude, longitude, CUBE)(field), expected, atol=2e-4)


def test_missing_cells_are_left_out_of_the_mean():
    latitude, longitude = GRIDS["centred"]
    fields = np.full((2, 1, 32, 64), 7.0)
    fields[1, 0, latitude < 20] = np.nan
    whole, northern = conservative(latitude, longitude, CUBE)(fields)[:, 0]
    assert_array_equal(whole, 7)
    assert_array_equal(northern[CUBE.latitude > 25], 7)
    assert np.isnan(northern[CUBE.latitude < 10]).all()
    assert np.isnan(fields).any() and whole.dtype == np.float32


def test_a_stencil_with_negative_weights_does_not_blow_up_beside_a_gap():
    regrid = Regridder.normalised(sparse.csr_array([[-0.1, 1.0, 0.1]]), (3,), (1,))
    assert_allclose(regrid([[1, 2, 4], [1, np.nan, 4]]), [[2.3], [4]], rtol=1e-6)


def test_many_fields_come_out_in_order():
    fields = np.arange(300.0)[:, None, None] * np.ones((37, 72))
    assert_allclose(conservative(*GRIDS["poles"], CUBE)(fields)[:, 5], np.arange(300), rtol=1e-6)


@pytest.mark.parametrize(
    "grid", [(np.arange(-60, 61, 5), np.arange(0, 360, 5)), (np.arange(-90, 91, 5), np.arange(0, 340, 5))]
)
def test_a_regional_grid_is_refused(grid):
    with pytest.raises(UserError, match="does not cover the globe"):
        conservative(*grid, CUBE)
