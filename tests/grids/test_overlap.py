import numpy as np
import pytest
from numpy.testing import assert_allclose

from distheat.grids import regrid
from distheat.grids.cube import Cube
from distheat.grids.latlon import latitude_edges, longitude_edges
from tests.grids.grids import GRIDS


def edges(name):
    return latitude_edges(GRIDS[name][0]), longitude_edges(GRIDS[name][1])


def random_edges(seed):
    generator = np.random.default_rng(seed)
    parallels = np.concatenate([[-90], np.sort(generator.uniform(-90, 90, 9)), [90]])
    meridians = np.sort(generator.uniform(0, 360, 12)) - generator.uniform(0, 90)
    return parallels, np.append(meridians, meridians[0] + 360)


@pytest.mark.parametrize("size", [4, 12])
@pytest.mark.parametrize("grid", [*map(edges, GRIDS), *map(random_edges, range(6))])
def test_overlaps_add_up_to_the_cells_of_both_grids(grid, size):
    parallels, meridians = np.deg2rad(grid[0]), np.deg2rad(grid[1])
    shared = regrid.overlaps(*grid, Cube(size))
    assert_allclose(shared.sum(axis=1), Cube(size).areas, atol=1e-11)
    boxes = np.outer(np.diff(np.sin(parallels)), np.diff(meridians))
    assert_allclose(shared.sum(axis=0), boxes.ravel(), atol=1e-11)


@pytest.mark.parametrize("grid", [edges("coarse"), random_edges(0)])
def test_each_overlap_agrees_with_a_count_of_evenly_spread_points(grid):
    cube, count = Cube(4), 400_000
    height = (2 * np.arange(count) + 1) / count - 1  # a Fibonacci lattice
    angle = np.arange(count) * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - height**2)
    cell = cube.locate(np.stack([radius * np.cos(angle), radius * np.sin(angle), height], axis=-1))
    row = np.digitize(np.rad2deg(np.arcsin(height)), grid[0]) - 1
    column = np.digitize((np.rad2deg(angle) - grid[1][0]) % 360 + grid[1][0], grid[1]) - 1
    counted = np.zeros((cube.cells, len(grid[0]) - 1, len(grid[1]) - 1))
    np.add.at(counted, (cell, row, column), 4 * np.pi / count)
    shared = regrid.overlaps(*grid, cube).toarray().reshape(counted.shape)
    assert_allclose(shared, counted, atol=0.005 * cube.areas.mean())


def test_working_in_blocks_changes_nothing(monkeypatch):
    whole = regrid.overlaps(*edges("poles"), Cube(4)).toarray()
    monkeypatch.setattr(regrid, "_PAIRS_AT_ONCE", 50)
    assert_allclose(regrid.overlaps(*edges("poles"), Cube(4)).toarray(), whole, atol=1e-15)
