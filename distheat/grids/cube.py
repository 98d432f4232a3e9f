"""The equiangular gnomonic cube, and the halos of cells that lie beyond the edges of its faces.

Cells are numbered (face, y, x), flattened in that order. Faces 0 to 3 are centred on the equator
at 0°, 90°E, 180° and 90°W, with x eastward and y northward. Face 4 is the south cap and face 5
the north cap; both continue face 0's x and y. Every face is right-handed seen from outside.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np

# For each face, the unit vectors of its centre, its x axis and its y axis.
FRAMES = np.array(
    [
        [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [[0, 1, 0], [-1, 0, 0], [0, 0, 1]],
        [[-1, 0, 0], [0, -1, 0], [0, 0, 1]],
        [[0, -1, 0], [1, 0, 0], [0, 0, 1]],
        [[0, 0, -1], [0, 1, 0], [1, 0, 0]],
        [[0, 0, 1], [0, 1, 0], [-1, 0, 0]],
    ],
    dtype=np.float64,
)


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Points (..., 3) on the unit sphere, from degrees."""
    lat, lon = np.broadcast_arrays(np.deg2rad(latitude), np.deg2rad(longitude))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def face_points(angles: np.ndarray) -> np.ndarray:
    """Unit vectors (6, y, x, 3) at the given angles from each face's centre, along both axes."""
    y, x = np.meshgrid(np.tan(angles), np.tan(angles), indexing="ij")
    points = np.einsum("yxa,fac->fyxc", np.stack([np.ones_like(x), x, y], axis=-1), FRAMES)
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


@dataclass(frozen=True)
class Cube:
    """Six faces of `size` × `size` cells. Per-cell arrays are flat, of length `cells`."""

    size: int

    dimensions: ClassVar[tuple[str, ...]] = ("face", "y", "x")
    weights: ClassVar[None] = None  # in a score every cell counts once, as in the paper

    @property
    def shape(self) -> tuple[int, int, int]:
        """The sizes (face, y, x)."""
        return 6, self.size, self.size

    @property
    def field_shape(self) -> tuple[int, ...]:
        """The sizes of `dimensions`, in which users get and give fields."""
        return self.shape

    @property
    def cells(self) -> int:
        """The number of cells."""
        return 6 * self.size**2

    @cached_property
    def edge_angles(self) -> np.ndarray:
        """The angles of the cells' edges from a face's centre, in radians, along either axis."""
        return np.linspace(-np.pi / 4, np.pi / 4, self.size + 1)

    @cached_property
    def centres(self) -> np.ndarray:
        """The cells' centres as unit vectors (cells, 3)."""
        return face_points((self.edge_angles[1:] + self.edge_angles[:-1]) / 2).reshape(-1, 3)

    @cached_property
    def latitude(self) -> np.ndarray:
        """The latitude of each cell's centre, in degrees."""
        return np.rad2deg(np.arcsin(self.centres[:, 2]))

    @cached_property
    def longitude(self) -> np.ndarray:
        """The longitude of each cell's centre, in degrees east from 0 up to 360."""
        return np.rad2deg(np.arctan2(self.centres[:, 1], self.centres[:, 0])) % 360

    @cached_property
    def areas(self) -> np.ndarray:
        """Exact cell areas in steradians."""
        y, x = np.meshgrid(np.tan(self.edge_angles), np.tan(self.edge_angles), indexing="ij")
        from_centre = np.arctan(x * y / np.sqrt(1 + x**2 + y**2))
        return np.tile(np.diff(np.diff(from_centre, axis=0), axis=1).ravel(), 6)

    @property
    def position(self) -> tuple[np.ndarray, np.ndarray]:
        """How far north and how far east each cell lies, each from −1 to 1."""
        return self.latitude / 90, np.deg2rad(self.longitude) / np.pi - 1

    @property
    def noise_points(self) -> np.ndarray:
        """The points in space (cells, 3) at which the cells sample noise."""
        return self.centres

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """The dimensions and values of `latitude` and `longitude`."""
        return {
            "latitude": (self.dimensions, self.latitude.reshape(self.shape)),
            "longitude": (self.dimensions, self.longitude.reshape(self.shape)),
        }

    def to_json(self) -> dict[str, Any]:
        """The entry that stands for it among the attributes of what is stored; see `domain.from_json`."""
        return {"face_size": self.size}

    def __str__(self) -> str:
        return f"6 faces of {self.size} × {self.size}"

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The number of the cell that holds each direction (..., 3)."""
        face = np.argmax(points @ FRAMES[:, 0].T, axis=-1)
        local = np.einsum("...ac,...c->...a", FRAMES[face], points)
        angles = np.arctan(local[..., 1:] / local[..., :1])
        steps = np.clip(np.floor((angles / (np.pi / 2) + 0.5) * self.size).astype(int), 0, self.size - 1)
        return (face * self.size + steps[..., 1]) * self.size + steps[..., 0]


@cache
def padded_cells(size: int, halo: int) -> np.ndarray:
    """Cell numbers (6, size + 2 halo, size + 2 halo) of each face with its neighbours unfolded round it.

    Only three faces meet at a corner of the cube, so a corner of the halo has no cells of its own.
    It takes those reached by crossing the x edge and then the y edge.
    """
    if not 0 <= halo <= size:
        raise ValueError(f"a halo of {halo} cells does not fit on faces of {size}")
    angles = (np.arange(-halo, size + halo) + 0.5 - size / 2) * (np.pi / 2 / size)
    y, x = np.meshgrid(angles, angles, indexing="ij")
    centre, along_x, along_y = (np.broadcast_to(FRAMES[:, None, None, k], (6, *x.shape, 3)) for k in range(3))
    centre, along_x, x = _cross_edge(centre, along_x, x)
    centre, along_y, y = _cross_edge(centre, along_y, y)
    points = centre + np.tan(x)[..., None] * along_x + np.tan(y)[..., None] * along_y
    return Cube(size).locate(points).astype(np.int32)


@cache
def copies_of_cells(size: int, halo: int) -> np.ndarray:
    """The places (copies, cells) that hold each cell in the flattened `padded_cells`.

    A cell with fewer copies than others is filled up with the place just past the end.
    """
    cells = padded_cells(size, halo).ravel()
    order, counts = np.argsort(cells, kind="stable"), np.bincount(cells)
    copy = np.arange(len(cells)) - np.repeat(np.cumsum(counts) - counts, counts)
    places = np.full((counts.max(), len(counts)), len(cells), np.int32)
    places[copy, cells[order]] = order
    return places


def _cross_edge(
    centre: np.ndarray, axis: np.ndarray, angle: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where `angle` lies past the edge, turn the frame a quarter round, onto the neighbouring face."""
    side = np.sign(angle) * (np.abs(angle) > np.pi / 4)
    turn = side[..., None]
    crossed = turn != 0
    return (
        np.where(crossed, turn * axis, centre),
        np.where(crossed, -turn * centre, axis),
        angle - side * np.pi / 2,
    )


@cache
def stencil(size: int, dilation: int) -> np.ndarray:
    """The nine cells (cells, 9) that a 3×3 kernel reads for each cell, in the kernel's row-major order.

    The north cap is flipped in y, so that one kernel meets both caps the same way round.
    """
    padded = padded_cells(size, dilation)
    offsets = (0, dilation, 2 * dilation)
    taps = np.array([[padded[:, y : y + size, x : x + size] for x in offsets] for y in offsets])
    taps[:, :, 5] = taps[::-1, :, 5].copy()
    return np.ascontiguousarray(taps.reshape(9, -1).T)
