"""Map projections, Mollweide's for the globe and a rectangle for a region, and their coastlines.

The coastlines are Natural Earth's, in the public domain. Each data file names its source and licence.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np
from matplotlib.patches import Ellipse, Patch, Rectangle

from distheat.grids.cube import Cube, unit_vectors
from distheat.grids.domain import Domain
from distheat.grids.latlon import circles_globe, reaches_poles
from distheat.grids.region import Region
from distheat.grids.regrid import column_places
from distheat.readers.contents.sites import Sites
from distheat.readers.forecasts.stencil import stencil_for
from distheat.report.figures.style import INK

_PIXELS = 320  # rows of a map: about one for each dot that is printed
_LINES = 240  # of the grid on which scattered points are drawn
_RIM: dict = {"fill": False, "edgecolor": INK, "linewidth": 0.5}


@cache
def coastlines(fine: bool = False) -> np.ndarray:
    """Points (n, 2) as longitude in [-180, 180] and latitude, with a row of NaN after each line.

    They are those for maps at 1:110 million, or at 1:50 million if `fine`.
    """
    name = "coastlines_fine.json" if fine else "coastlines.json"
    stored = json.loads(files("distheat.report").joinpath(name).read_text(encoding="utf-8"))
    lines = [np.cumsum(np.reshape(steps, (-1, 2)), axis=0) / 100 for steps in stored["lines"]]
    points = np.concatenate([np.vstack([line, [np.nan, np.nan]]) for line in lines])
    points.flags.writeable = False
    return points


def mollweide(longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map coordinates, x within ±2 and y within ±1, of longitudes in [-180, 180]."""
    angles = np.linspace(-np.pi / 2, np.pi / 2, 2001)
    angle = np.interp(np.sin(np.deg2rad(latitude)), (2 * angles + np.sin(2 * angles)) / np.pi, angles)
    return longitude / 90 * np.cos(angle), np.sin(angle)


class GlobeMap:
    """The whole globe, centred on 0° E."""

    extent = (-2.0, 2.0, -1.0, 1.0)  # left, right, bottom, top
    aspect = 0.5  # of a panel: its height over its width
    columns = 3  # of panels on a sheet
    caption = ""

    def pixel_places(self) -> tuple[np.ndarray, np.ndarray]:
        """Latitude (y, 1) and longitude (y, x) of each pixel, from the south-west. Off the map, the rim's."""
        x = (np.arange(2 * _PIXELS) + 0.5) * 2 / _PIXELS - 2
        angle = np.arcsin((np.arange(_PIXELS) + 0.5) * 2 / _PIXELS - 1)[:, None]
        latitude = np.rad2deg(np.arcsin((2 * angle + np.sin(2 * angle)) / np.pi))
        return latitude, np.clip(90 * x / np.cos(angle), -180, 180)

    def project(self, longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The map coordinates of points."""
        return mollweide(longitude, latitude)

    def coasts(self) -> np.ndarray:
        """The coastlines that suit this map."""
        return coastlines()

    def rim(self) -> Patch:
        """The outline of the map."""
        return Ellipse((0, 0), 4, 2, **_RIM)


@dataclass(frozen=True)
class RegionMap:
    """A map on which parallels and meridians are straight, and shapes are true at the middle latitude."""

    region: Region

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The left, right, bottom and top of the map."""
        parallels, meridians = self.region.parallels, self.region.meridians
        return meridians[0] * self._narrowing, meridians[-1] * self._narrowing, parallels[0], parallels[-1]

    @property
    def aspect(self) -> float:
        """A panel's height over its width."""
        left, right, bottom, top = self.extent
        return min((top - bottom) / (right - left), 2.5)

    @property
    def columns(self) -> int:
        """The number of panels in a row of a sheet."""
        return 6 if self.aspect > 1.3 else 4 if self.aspect > 0.8 else 3 if self.aspect > 0.25 else 2

    @property
    def caption(self) -> str:
        """Where the map is, as a sentence to add to a sheet's note."""
        rows, columns = self.region.rows, self.region.columns
        south, north = (f"{abs(angle):.4g}°{'NS'[angle < 0]}" for angle in (rows[0], rows[-1]))
        turned = [180 - (180 - angle) % 360 for angle in (columns[0], columns[-1])]
        west, east = (f"{abs(angle):.4g}°{'EW'[angle < 0]}" for angle in turned)
        return f" Maps run from {south} to {north}, and from {west} to {east}."

    def pixel_places(self) -> tuple[np.ndarray, np.ndarray]:
        """Latitude (y, 1) and longitude (1, x) of each pixel, from the south-west."""
        latitude, longitude = (
            edges[0] + (edges[-1] - edges[0]) * (np.arange(2 * _PIXELS) + 0.5) / (2 * _PIXELS)
            for edges in (self.region.parallels, self.region.meridians)
        )
        return latitude[:, None], longitude[None]

    def project(self, longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map coordinates of points along lines; NaN for what is far off the map or jumps across it."""
        (west, *_, east), (south, *_, north) = self.region.meridians, self.region.parallels
        middle = (west + east) / 2
        turned = np.atleast_1d((longitude - middle + 180) % 360 - 180 + middle)
        is_near = (turned > west - 3) & (turned < east + 3) & (latitude > south - 3) & (latitude < north + 3)
        is_near &= ~(np.abs(np.diff(turned, prepend=turned[:1])) > 180)
        return np.where(is_near, turned * self._narrowing, np.nan), np.where(is_near, latitude, np.nan)

    def coasts(self) -> np.ndarray:
        """The coastlines that suit this map."""
        return coastlines(fine=self.region.meridians[-1] - self.region.meridians[0] < 120)

    def rim(self) -> Patch:
        """The outline of the map."""
        left, right, bottom, top = self.extent
        return Rectangle((left, bottom), right - left, top - bottom, **_RIM)

    @property
    def _narrowing(self) -> float:
        return max(float(np.cos(np.deg2rad(np.mean(self.region.rows)))), 0.2)


Projection = GlobeMap | RegionMap


def map_of_grid(latitude: np.ndarray, longitude: np.ndarray) -> tuple[Projection, np.ndarray]:
    """The map for a grid with ascending latitudes, and each pixel's place in a flattened field on it."""
    cells = Region.of(latitude, longitude)
    is_global = reaches_poles(latitude) and circles_globe(np.array(cells.columns))
    projection = GlobeMap() if is_global else RegionMap(cells)
    north, east = projection.pixel_places()
    row = np.searchsorted(cells.parallels[1:-1], north)
    column = np.argsort(column_places(cells, longitude))[
        column_places(cells, east).clip(0, len(longitude) - 1)
    ]
    return projection, row * len(longitude) + column


def map_of_domain(domain: Domain) -> tuple[Projection, np.ndarray]:
    """The map for a run's domain, and the cell that each pixel lies in."""
    if isinstance(domain, Cube):
        return GlobeMap(), domain.locate(unit_vectors(*GlobeMap().pixel_places()))
    return map_of_grid(np.array(domain.rows), np.array(domain.columns))


def grid_of_points(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, Callable] | None:
    """The latitudes and longitudes of a fine grid over scattered points (sites, 2), and the way to it.

    That takes a field over the sites to the grid, by the nearest. None if the points lie on a line.
    """
    north, east = points[:, 0], np.sort(points[:, 1] % 360)
    gaps = np.diff(east, prepend=east[-1] - 360)
    west, width = east[gaps.argmax()], 360 - gaps.max()
    if min(np.ptp(north), width) < 0.01:
        return None
    latitude = np.linspace(north.min(), north.max(), _LINES)
    longitude = np.linspace(west, west + width, _LINES)
    if width > 340 and north.min() < -75 < 75 < north.max():
        latitude, longitude = np.linspace(-90, 90, _LINES // 2), np.arange(_LINES) * 360 / _LINES
    mesh = np.stack(np.meshgrid(latitude, longitude, indexing="ij"), axis=-1)
    sites = Sites(len(points), points=np.column_stack([north, points[:, 1] % 360]))
    stencil, used = stencil_for(sites, mesh.reshape(-1, 2), "nearest")
    return latitude, longitude, lambda field: stencil.interpolate(field[used]).reshape(mesh.shape[:2])
