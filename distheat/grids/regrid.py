"""Moves fields between a global latitude-longitude grid and the cube.

The coordinates are cell centres in degrees. They may come in any order and either longitude
convention; the fields' last two axes follow them.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from distheat.core.errors import UserError
from distheat.grids.cube import Cube, unit_vectors
from distheat.grids.latlon import circles_globe, latitude_edges, latlon_areas, longitude_edges, reaches_poles
from distheat.grids.overlap import overlaps

__all__ = ["Regridder", "conservative", "latlon_areas", "nearest", "to_latlon"]

NEIGHBOURS = 4
_VALUES_AT_ONCE = 1 << 18  # a block of fields this large stays in the processor's cache


@dataclass(frozen=True, eq=False)
class Regridder:
    """A weighted mean of source cells for each target cell. Each row of `weights` sums to 1."""

    weights: sparse.csr_array
    source_shape: tuple[int, ...]
    target_shape: tuple[int, ...]

    @classmethod
    def normalised(
        cls, weights: sparse.sparray, source_shape: tuple[int, ...], target_shape: tuple[int, ...]
    ) -> "Regridder":
        scaled = sparse.csr_array(weights, dtype=np.float64, copy=True)
        scaled.eliminate_zeros()
        scaled.data /= np.repeat(scaled.sum(axis=1), np.diff(scaled.indptr))
        return cls(scaled, source_shape, target_shape)

    def __call__(self, values: ArrayLike) -> np.ndarray:
        """(..., *source_shape) to (..., *target_shape) in float32.

        The mean is taken over the source cells that are finite, and is NaN where none is.
        """
        values = np.asarray(values)
        leading = values.shape[: -len(self.source_shape)]
        if values.shape[len(leading) :] != self.source_shape:
            raise ValueError(f"Expected fields of shape {self.source_shape}, not {values.shape}.")
        fields = values.reshape(-1, *self.source_shape)
        result = np.empty((len(fields), self.weights.shape[0]), np.float32)
        step = max(1, _VALUES_AT_ONCE // max(self.weights.shape))
        for first in range(0, len(fields), step):
            block = np.array(np.moveaxis(fields[first : first + step], 0, -1), np.float64, order="C")
            result[first : first + step] = self._mean(block.reshape(math.prod(self.source_shape), -1)).T
        return result.reshape(*leading, *self.target_shape)

    def _mean(self, block: np.ndarray) -> np.ndarray:
        valid = np.isfinite(block)
        if valid.all():
            return self.weights @ block
        block[~valid] = 0
        if self.weights.data.min() > 0:
            return _mean_of_valid(self.weights, block, valid)
        # What is left of a higher-order stencil may sum to nearly 0, so only its positive part is used.
        broken = abs(self.weights) @ ~valid > 0
        return np.where(broken, _mean_of_valid(self.weights.maximum(0), block, valid), self.weights @ block)


def _mean_of_valid(weights: sparse.csr_array, zero_filled: np.ndarray, valid: np.ndarray) -> np.ndarray:
    share = weights @ valid.astype(np.float64)
    return weights @ zero_filled / np.where(share > 0, share, np.nan)


def conservative(latitude: ArrayLike, longitude: ArrayLike, cube: Cube) -> Regridder:
    """First-order conservative regridding: each source cell counts by the area that it shares."""
    grid = _GlobalGrid(latitude, longitude)
    return Regridder.normalised(grid.as_given(grid.overlaps(cube)), grid.shape, (cube.cells,))


def to_latlon(cube: Cube, latitude: ArrayLike, longitude: ArrayLike) -> Regridder:
    """The way back, also conservative. It makes no new extremes, so probabilities stay probabilities."""
    grid = _GlobalGrid(latitude, longitude)
    return Regridder.normalised(grid.as_given(grid.overlaps(cube)).T, (cube.cells,), grid.shape)


def nearest(latitude: ArrayLike, longitude: ArrayLike, cube: Cube) -> Regridder:
    """The four source points nearest to each cell's centre, weighted by inverse distance."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    grid = _GlobalGrid(latitude, longitude)
    latitudes, longitudes = np.meshgrid(grid.latitude, grid.longitude, indexing="ij")
    repeats_pole = (np.abs(latitudes) > 90 - 1e-4) & (longitudes != grid.longitude[0])
    distinct = np.flatnonzero(~repeats_pole)
    points = unit_vectors(latitudes.ravel()[distinct], longitudes.ravel()[distinct])
    distance, found = KDTree(points).query(cube.centres, k=NEIGHBOURS)
    cells = np.repeat(np.arange(cube.cells), NEIGHBOURS)
    entries = (1 / np.maximum(distance.ravel(), 1e-12), (cells, distinct[found.ravel()]))
    weights = sparse.csr_array(entries, shape=(cube.cells, latitudes.size))
    return Regridder.normalised(grid.as_given(weights), grid.shape, (cube.cells,))


class _GlobalGrid:
    """A grid's distinct coordinates in ascending order, and the place among them of each given point."""

    def __init__(self, latitude: ArrayLike, longitude: ArrayLike) -> None:
        self.latitude, row = np.unique(np.asarray(latitude, np.float64), return_inverse=True)
        self.longitude, column = np.unique(np.asarray(longitude, np.float64) % 360, return_inverse=True)
        self.shape = (len(row), len(column))
        self.places = (row[:, None] * len(self.longitude) + column).ravel()
        if not (np.all(np.abs(self.latitude) < 90.001) and np.isfinite(self.longitude).all()):
            raise UserError("The grid's coordinates are not latitudes and longitudes in degrees. Check them.")
        if not (reaches_poles(self.latitude) and circles_globe(self.longitude)):
            raise UserError(
                f"The grid of {len(row)} latitudes ({self.latitude[0]:g}° to {self.latitude[-1]:g}°) and "
                f"{len(column)} longitudes does not cover the globe, as the cube does. Use global data."
            )

    def as_given(self, weights: sparse.csr_array) -> sparse.csr_array:
        """Weights with one column for each given point. A repeated meridian shares its weight."""
        given = weights[:, self.places]
        given.data /= np.bincount(self.places)[self.places][given.indices]
        return given

    def overlaps(self, cube: Cube) -> sparse.csr_array:
        return overlaps(latitude_edges(self.latitude), longitude_edges(self.longitude), cube)
