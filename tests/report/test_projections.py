"""Maps of regions."""

import numpy as np
import pytest

from distheat.grids.region import Region
from distheat.report.figures.projections import RegionMap, map_of_domain


@pytest.mark.parametrize("west", [97, -5, 175])
def test_a_cell_is_drawn_where_the_coastlines_put_its_place(west):
    region = Region.of(np.arange(40, 47), west + np.arange(11))
    projection, cells = map_of_domain(region)
    x, y = projection.project((region.longitude + 180) % 360 - 180, region.latitude)
    left, right, bottom, top = projection.extent
    rows, columns = (
        (y - bottom) / (top - bottom) * cells.shape[0],
        (x - left) / (right - left) * cells.shape[1],
    )
    np.testing.assert_array_equal(cells[rows.astype(int), columns.astype(int)], np.arange(region.cells))
    assert projection.aspect == pytest.approx(7 / (11 * np.cos(np.deg2rad(43))))


def test_a_map_across_180_has_the_islands_on_both_sides_and_says_where_it_is():
    fiji = RegionMap(Region.of(np.arange(-20, -14), np.arange(176, 184)))
    x, y = fiji.project(*fiji.coasts().T)
    left, right, *_ = fiji.extent
    assert np.nanmin(x) < (left + right) / 2 - 1 and np.nanmax(x) > (left + right) / 2 + 1
    assert np.nanmax(np.hypot(np.diff(x), np.diff(y))) < 1
    assert "20°S to 15°S, and from 176°E to 177°W" in fiji.caption


def test_no_coast_is_drawn_across_a_band_round_the_globe():
    band = RegionMap(Region.of(np.arange(30, 61), np.arange(360)))
    assert np.nanmax(np.abs(np.diff(band.project(*band.coasts().T)[0]))) < 10
