"""Moves fields from a latitude-longitude grid to a region or the cube, and back from the cube.

The coordinates are cell centres in degrees, in either longitude convention. For the cube they may come in any
order; the fields' last two axes follow them.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from distheat.core.errors import UserError
from distheat.grids.cube import Cube, face_points, unit_vectors
from distheat.grids.latlon import circles_globe, latitude_edges, longitude_edges, reaches_poles
from distheat.grids.region import Region

NEIGHBOURS = 4
_VALUES_AT_ONCE = 1 << 18  # a block of fields this large stays in the processor's cache
_PAIRS_AT_ONCE = 100_000  # bounds the working memory to some tens of MB
_ROUNDING = 1e-14  # steradians; smaller overlaps are cells that only touch
_TURN = 2 * np.pi
# Of the narrower of two cells. Coordinates are often rounded, and cells that only touch must share nothing:
# a sliver of its neighbour would give a value to a cell that has none.
_SLIVER = 0.03


@dataclass(frozen=True, eq=False)
class Regridder:
    """A weighted mean of source cells for each target cell, as `weights` (target cells, source cells).

    Call it on fields. Each row of the weights sums to 1.
    """

    weights: sparse.csr_array
    source_shape: tuple[int, ...]
    target_shape: tuple[int, ...]

    @classmethod
    def normalised(
        cls, weights: sparse.sparray, source_shape: tuple[int, ...], target_shape: tuple[int, ...]
    ) -> "Regridder":
        """A regridder whose `weights` (target cells, source cells) are scaled to sum to 1 in each row."""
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


def to_region(latitude: np.ndarray, longitude: np.ndarray, region: Region) -> Regridder:
    """The conservative regridder from a grid, with ascending latitudes, that `covers` the region.

    Both have parallels and meridians for edges, so the area that two cells share is a product: of the part of
    sin(latitude) that their rows share, and the part of longitude that their columns share.
    """
    source = Region.of(latitude, longitude)
    columns = shared_columns(source, region)[:, column_places(source, longitude)]
    weights = sparse.kron(sparse.csr_array(shared_rows(source, region)), sparse.csr_array(columns), "csr")
    return Regridder.normalised(weights, (len(latitude), len(longitude)), (region.cells,))


def covers(source: Region, region: Region) -> bool:
    """Whether the source has values for at least half of each row and of each column of the region."""
    heights, widths = np.diff(np.sin(np.deg2rad(region.parallels))), np.diff(region.meridians)
    least = 0.5 - _SLIVER
    return bool(
        (shared_rows(source, region).sum(axis=1) > least * heights).all()
        and (shared_columns(source, region).sum(axis=1) > least * widths).all()
    )


def touched(source: Region, region: Region) -> tuple[np.ndarray, np.ndarray]:
    """Whether each of the source's rows overlaps the region, and each of its columns."""
    return shared_rows(source, region).sum(axis=0) > 0, shared_columns(source, region).sum(axis=0) > 0


def column_places(source: Region, longitude: ArrayLike) -> np.ndarray:
    """The place among the source's columns of each of the longitudes that it was made from."""
    west = source.meridians[0]
    return np.searchsorted(source.meridians, (np.asarray(longitude) - west) % 360 + west) - 1


def shared_rows(source: Region, region: Region) -> np.ndarray:
    """The span of sin(latitude) that each of the region's rows shares with each of the source's."""
    low, high = _shared(np.array(source.parallels), np.array(region.parallels))
    return np.sin(np.deg2rad(high)) - np.sin(np.deg2rad(low))


def shared_columns(source: Region, region: Region) -> np.ndarray:
    """The degrees of longitude that each of the region's columns shares with each of the source's."""
    spans = [
        _shared(np.array(source.meridians) + turn, np.array(region.meridians)) for turn in (-360, 0, 360)
    ]
    return np.sum([east - west for west, east in spans], axis=0)


def _shared(source: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends (target, source) of what the intervals between two sets of edges share; equal if nothing."""
    low, high = np.maximum.outer(target[:-1], source[:-1]), np.minimum.outer(target[1:], source[1:])
    is_real = high - low > _SLIVER * np.minimum.outer(np.diff(target), np.diff(source))
    return low, np.where(is_real, high, low)


def conservative(latitude: ArrayLike, longitude: ArrayLike, cube: Cube) -> Regridder:
    """The first-order conservative regridder to the cube: a source cell counts by the area that it shares."""
    grid = _GlobalGrid(latitude, longitude)
    return Regridder.normalised(grid.as_given(grid.overlaps(cube)), grid.shape, (cube.cells,))


def to_latlon(cube: Cube, latitude: ArrayLike, longitude: ArrayLike) -> Regridder:
    """The conservative regridder from the cube. It makes no new extremes, so probabilities stay in range."""
    grid = _GlobalGrid(latitude, longitude)
    return Regridder.normalised(grid.as_given(grid.overlaps(cube)).T, (cube.cells,), grid.shape)


def nearest(latitude: ArrayLike, longitude: ArrayLike, cube: Cube) -> Regridder:
    """The regridder to the cube that weights each cell's four nearest source points by inverse distance."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    grid = _GlobalGrid(latitude, longitude)
    latitudes, longitudes = np.meshgrid(grid.latitude, grid.longitude, indexing="ij")
    repeats_pole = (np.abs(latitudes) > 90 - 1e-4) & (longitudes != grid.longitude[0])
    distinct = np.flatnonzero(~repeats_pole)
    points = unit_vectors(latitudes.ravel()[distinct], longitudes.ravel()[distinct])
    distance, closest = KDTree(points).query(cube.centres, k=NEIGHBOURS)
    cells = np.repeat(np.arange(cube.cells), NEIGHBOURS)
    entries = (1 / np.maximum(distance.ravel(), 1e-12), (cells, distinct[closest.ravel()]))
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


def overlaps(latitude_edges: np.ndarray, longitude_edges: np.ndarray, cube: Cube) -> sparse.csr_array:
    """Exact shared areas (cube cells, lat × lon) in steradians, for ascending global edges in degrees.

    With s = sin(latitude), area is ds dλ. By Green's theorem, the part of a cube cell that lies
    between two meridians and north of the parallel s₀ has the area -∮ max(s - s₀, 0) dλ, taken
    anticlockwise along the cell's sides between those meridians. The sides are great circles, along
    which the integral has a closed form. Two parallels then give one overlap by subtraction.
    """
    if cube.size % 2:
        raise ValueError("Faces must have an even size, so that the poles are corners of cells.")
    parallels = np.deg2rad(latitude_edges)
    rows, columns = len(latitude_edges) - 1, len(longitude_edges) - 1
    one_turn = np.deg2rad(longitude_edges[:-1])
    meridians = np.concatenate([one_turn + turns * _TURN for turns in (-2, -1, 0, 1, 2)])

    # With an even size, no side bulges past its ends, so the corners bound each cell.
    corners = _corners(cube)
    longitudes = _corner_longitudes(corners, np.deg2rad(cube.longitude))
    first_row, heights = _spanned(parallels, np.arcsin(corners[..., 2]))
    first_column, widths = _spanned(meridians, longitudes)

    counts = heights * widths
    blocks = []
    for cells in _groups(counts):
        local = np.repeat(np.arange(len(cells)), counts[cells])
        cell = cells[local]
        place = np.arange(len(local)) - (np.cumsum(counts[cells]) - counts[cells])[local]
        row = first_row[cell] + place // widths[cell]
        column = first_column[cell] + place % widths[cell]
        south_and_north = parallels[np.stack([row, row + 1])]
        beyond = _area_north_of(
            south_and_north, meridians[column], meridians[column + 1], corners[cell], longitudes[cell]
        )
        area = beyond[0] - beyond[1]
        real = area > _ROUNDING
        source = (row * columns + column % columns)[real].astype(np.int32)
        entries = (area[real], (local[real].astype(np.int32), source))
        blocks.append(sparse.csr_array(entries, shape=(len(cells), rows * columns)))
    return sparse.vstack(blocks, format="csr")


def _corners(cube: Cube) -> np.ndarray:
    """Unit vectors (cells, 4, 3), anticlockwise."""
    points = face_points(cube.edge_angles)
    ring = [points[:, :-1, :-1], points[:, :-1, 1:], points[:, 1:, 1:], points[:, 1:, :-1]]
    return np.stack(ring, axis=-2).reshape(-1, 4, 3)


def _corner_longitudes(corners: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Radians (cells, 4), continuous about each cell's centre; NaN for a corner on a pole."""
    offset = np.arctan2(corners[..., 1], corners[..., 0]) - centre[:, None]
    on_pole = np.hypot(corners[..., 0], corners[..., 1]) < 1e-12
    return np.where(on_pole, np.nan, centre[:, None] + (offset + np.pi) % _TURN - np.pi)


def _spanned(edges: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of the intervals between `edges` that each cell reaches, and their number."""
    ends = np.stack([np.nanmin(corners, axis=1), np.nanmax(corners, axis=1)])
    first, last = np.clip(np.searchsorted(edges, ends) - 1, 0, len(edges) - 2)
    return first, last - first + 1


def _groups(counts: np.ndarray) -> list[np.ndarray]:
    group = np.cumsum(counts) // _PAIRS_AT_ONCE
    return np.split(np.arange(len(counts)), np.flatnonzero(np.diff(group)) + 1)


def _area_north_of(
    parallel: np.ndarray, west: np.ndarray, east: np.ndarray, corners: np.ndarray, longitudes: np.ndarray
) -> np.ndarray:
    """The area of each cell between two meridians and north of a parallel (..., cells)."""
    within = np.clip(longitudes, west[:, None], east[:, None])
    area = np.zeros(parallel.shape)
    for start, end in ((0, 1), (1, 2), (2, 3), (3, 0)):
        # A side along a meridian adds nothing, and neither does one outside the strip.
        some = np.flatnonzero(np.abs(within[:, end] - within[:, start]) > 1e-14)
        normal = np.cross(corners[some, start], corners[some, end])
        ends = np.stack([within[some, start], within[some, end]])[:, None]
        before, after = _height_integral(normal, parallel[:, some], ends)
        area[:, some] -= after - before
    # In the (λ, s) plane the North Pole is one more side, at s = 1.
    polar = np.flatnonzero(np.isnan(within).any(axis=1) & (corners[:, 0, 2] > 0))
    width = np.nanmax(within[polar], axis=1) - np.nanmin(within[polar], axis=1)
    area[:, polar] += (1 - np.sin(parallel[:, polar])) * width
    return area


def _height_integral(normal: np.ndarray, parallel: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """An antiderivative in longitude of max(s - sin(parallel), 0) along a great circle."""
    x, y, z = (normal * np.copysign(1, normal[:, 2:])).T
    tilt = np.hypot(x, y)  # the circle is tan(latitude) = tilt / z * cos(longitude - summit)
    from_summit = longitude - np.arctan2(-y, -x)
    reach = np.arccos(np.clip(np.tan(parallel) * z / np.maximum(tilt, 1e-100), -1, 1))

    def integral(angle: np.ndarray) -> np.ndarray:
        below_circle = np.arctan2(tilt * np.sin(angle), np.sqrt(z**2 + (tilt * np.cos(angle)) ** 2))
        return below_circle - np.sin(parallel) * angle

    turns = np.round(from_summit / _TURN)
    return integral(np.clip(from_summit - turns * _TURN, -reach, reach)) + 2 * turns * integral(reach)
