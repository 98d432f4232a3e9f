"""The domain of a run, which is the cube or a region, and the canvas that a network sees of a region.

Both kinds of domain number their cells along one flat axis and offer the same properties, so that the data,
the training and the scores never ask which kind they have.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from distheat.grids.cube import Cube, unit_vectors
from distheat.grids.region import Region

Domain = Cube | Region
MARGIN = 2  # cells on each side, at least
_MULTIPLE = 4  # of the rows and of the columns, as of the size of the cube's faces


def from_json(stored: Mapping[str, Any], where: str) -> Domain:
    """The domain whose `to_json` is among the `stored` attributes. `where` names their file, for messages."""
    return Region.from_json(stored["region"], where) if "region" in stored else Cube(stored["face_size"])


@dataclass(frozen=True)
class Canvas:
    """A region with a margin: `height` × `width` cells between edges in degrees, perhaps beyond a pole.

    A convolution sees less at the edge of its grid, and pooling needs sizes that can be halved twice. So a
    region's fields are extended, and the margin is cut off each member again.
    """

    height: int
    width: int
    south: float
    north: float
    west: float
    east: float
    is_ring: bool = False
    # The box that noise is scaled to, which is the region without its margin. None for the canvas itself.
    inner: tuple[float, float, float, float] | None = None

    @classmethod
    def around(cls, region: Region) -> "Canvas":
        """The canvas of a region: its own cells, and its `margins`."""
        (below, above), (before, after) = margins(region)
        south, north = region.parallels[0], region.parallels[-1]
        west, east = region.meridians[0], region.meridians[-1]
        _, height, width = region.shape
        tall, wide = (north - south) / height, (east - west) / width
        edges = south - below * tall, north + above * tall, west - before * wide, east + after * wide
        size = below + height + above, before + width + after
        return cls(*size, *edges, region.is_ring, (south, north, west, east))

    @classmethod
    def flat(cls, height: int, width: int) -> "Canvas":
        """Small square cells on the equator, for a layer that is called outside a run."""
        return cls(height, width, -height / 200, height / 200, -width / 200, width / 200)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The sizes (face, y, x), with one face."""
        return 1, self.height, self.width

    def resized(self, height: int, width: int) -> "Canvas":
        """The same area in other cells, as after pooling."""
        return replace(self, height=height, width=width)

    @cached_property
    def noise_points(self) -> np.ndarray:
        """The cells' places (cells, 3), scaled so that the region has the globe's diameter of 2."""
        edges = self.south, self.north, self.west, self.east
        inner = _points(self.inner or edges, np.linspace(0, 1, 33), np.linspace(0, 1, 33))
        centre = (inner.min(axis=0) + inner.max(axis=0)) / 2
        radius = np.linalg.norm(inner - centre, axis=1).max()
        up, across = ((np.arange(size) + 0.5) / size for size in (self.height, self.width))
        return (_points(edges, up, across) - centre) / radius


def margins(region: Region) -> tuple[tuple[int, int], tuple[int, int]]:
    """The rows that are added in the south and the north, and the columns in the west and the east."""

    def added(size: int, least: int) -> tuple[int, int]:
        total = 2 * least + -(size + 2 * least) % _MULTIPLE
        return total // 2, total - total // 2

    _, height, width = region.shape
    return added(height, MARGIN), added(width, 0 if region.is_ring else MARGIN)


def _points(edges: tuple[float, float, float, float], up: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Unit vectors (points, 3) at the given shares of the way from south to north and from west to east."""
    south, north, west, east = edges
    return unit_vectors(south + (north - south) * up[:, None], west + (east - west) * across).reshape(-1, 3)
