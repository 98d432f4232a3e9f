"""The exact areas that cube cells share with latitude-longitude cells.

With s = sin(latitude), area is ds dλ. By Green's theorem, the part of a cube cell that lies
between two meridians and north of the parallel s₀ has the area -∮ max(s - s₀, 0) dλ, taken
anticlockwise along the cell's sides between those meridians. The sides are great circles, along
which the integral has a closed form. Two parallels then give one overlap by subtraction.
"""

import numpy as np
from scipy import sparse

from distheat.grids.cube import Cube, face_points

_PAIRS_AT_ONCE = 100_000  # bounds the working memory to some tens of MB
_ROUNDING = 1e-14  # steradians; smaller overlaps are cells that only touch
_TURN = 2 * np.pi


def overlaps(latitude_edges: np.ndarray, longitude_edges: np.ndarray, cube: Cube) -> sparse.csr_array:
    """Shared areas (cube cells, lat × lon) in steradians, for ascending global edges in degrees."""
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
