"""A part of the globe on a latitude-longitude grid. Angles are in degrees.

Cells are numbered row by row, from the south-west. Longitudes ascend without a jump, so a region across 0°
runs from −10 to 30, say, and one across 180° from 170 to 190.
"""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from distheat.core.formats import VERSIONS, check_version
from distheat.grids.latlon import circles_globe, eastward, latitude_edges, longitude_edges


@dataclass(frozen=True)
class Region:
    """Rows and columns of cells. Per-cell arrays are flat, of length `cells`, as on the cube.

    Attributes:
        rows: The latitudes of the cells' centres, ascending.
        columns: The longitudes of the cells' centres, ascending.
        parallels: The latitudes of the cells' edges, one more than there are rows.
        meridians: The longitudes of the cells' edges, one more than there are columns.
    """

    rows: tuple[float, ...]
    columns: tuple[float, ...]
    parallels: tuple[float, ...]
    meridians: tuple[float, ...]

    dimensions: ClassVar[tuple[str, ...]] = ("latitude", "longitude")

    @classmethod
    def of(cls, latitude: ArrayLike, longitude: ArrayLike) -> "Region":
        """The cells round a grid's points, which may come in any order and either convention of longitude."""
        rows, columns = np.unique(np.asarray(latitude, np.float64)), eastward(longitude)
        return cls(*map(_plain, (rows, columns, latitude_edges(rows), longitude_edges(columns))))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The sizes (face, y, x): a region is one face."""
        return 1, len(self.rows), len(self.columns)

    @property
    def field_shape(self) -> tuple[int, ...]:
        """The sizes of `dimensions`, in which users get and give fields."""
        return self.shape[1:]

    @property
    def cells(self) -> int:
        """The number of cells."""
        return len(self.rows) * len(self.columns)

    @property
    def is_ring(self) -> bool:
        """Whether it is a band round the globe, whose east edge is its west edge."""
        return circles_globe(np.array(self.columns))

    @cached_property
    def latitude(self) -> np.ndarray:
        """The latitude of each cell's centre."""
        return np.repeat(self.rows, len(self.columns))

    @cached_property
    def longitude(self) -> np.ndarray:
        """The longitude of each cell's centre."""
        return np.tile(self.columns, len(self.rows))

    @cached_property
    def areas(self) -> np.ndarray:
        """Exact cell areas in steradians."""
        heights = np.diff(np.sin(np.deg2rad(self.parallels)))
        return np.outer(heights, np.deg2rad(np.diff(self.meridians))).ravel()

    @cached_property
    def weights(self) -> np.ndarray:
        """Each cell's weight in a score: its area, relative to the average cell's."""
        return self.areas / self.areas.mean()

    @cached_property
    def position(self) -> tuple[np.ndarray, np.ndarray]:
        """How far north and how far east each cell lies, from −1 at one edge to 1 at the other."""
        north = np.interp(self.rows, self.parallels[:: len(self.rows)], (-1, 1))
        east = np.interp(self.columns, self.meridians[:: len(self.columns)], (-1, 1))
        return np.repeat(north, len(east)), np.tile(east, len(north))

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """The dimensions and values of `latitude` and `longitude`."""
        return {
            "latitude": (("latitude",), np.array(self.rows)),
            "longitude": (("longitude",), np.array(self.columns)),
        }

    def coarsened(self, factor: int) -> "Region":
        """The region in blocks of `factor` × `factor` cells, less what is left over in the north and east."""

        def centres(fine: tuple[float, ...]) -> np.ndarray:
            return np.reshape(fine[: len(fine) // factor * factor], (-1, factor)).mean(axis=1)

        rows, columns = _plain(centres(self.rows)), _plain(centres(self.columns))
        return Region(rows, columns, self.parallels[::factor], self.meridians[::factor])

    def to_json(self) -> dict[str, Any]:
        """The entry that stands for it among the attributes of what is stored; see `domain.from_json`."""
        return {"region": {"format_version": VERSIONS["region"], **asdict(self)}}

    @classmethod
    def from_json(cls, stored: dict[str, Any], where: str) -> "Region":
        """The region that `to_json` stored under "region". `where` names its file, for messages."""
        check_version("region", stored.get("format_version"), where)
        return cls(*(tuple(stored[name]) for name in ("rows", "columns", "parallels", "meridians")))

    def __str__(self) -> str:
        return (
            f"{len(self.rows)} latitudes × {len(self.columns)} longitudes, latitude {self.rows[0]:.5g} to "
            f"{self.rows[-1]:.5g}, longitude {self.columns[0]:.5g} to {self.columns[-1]:.5g}"
        )


def _plain(angles: np.ndarray) -> tuple[float, ...]:
    return tuple(angles.tolist())
