"""Where values lie: grid points, stations or one site. Two sets are matched by name or by position."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from distheat.core.errors import UserError
from distheat.grids.cube import unit_vectors
from distheat.grids.latlon import latlon_areas
from distheat.readers.conventions.coordinates import attribute, find_coordinate
from distheat.readers.files.datasets import load
from distheat.readers.forecasts.reading import Reading, listing

_TOLERANCE = 0.0051  # degrees: float32, or two decimals. Never more than a quarter of the spacing.
_SAME_STATION = np.deg2rad(0.5)


@dataclass(frozen=True, eq=False)
class Sites:
    count: int
    names: np.ndarray | None = None  # of str
    points: np.ndarray | None = None  # (sites, 2): latitude, and longitude in [0, 360)
    areas: np.ndarray | None = None  # of a curvilinear grid
    land: np.ndarray | None = None
    is_grid: bool = False  # whether the file has axes of latitude and longitude

    @property
    def labelled(self) -> bool:
        return self.names is not None or self.points is not None

    def arrays(self) -> dict[str, np.ndarray]:
        return {key: value for key, value in vars(self).items() if isinstance(value, np.ndarray)}

    def take(self, places: np.ndarray) -> "Sites":
        kept: dict = {key: value[places] for key, value in self.arrays().items()}
        return replace(self, count=len(places), **kept)

    def weights(self) -> np.ndarray | None:
        """Areas on a grid, also one that is listed point by point; None for stations."""
        if self.areas is not None or self.names is not None or self.points is None or self.count == 1:
            return self.areas
        (latitude, row), (longitude, column) = (
            np.unique(axis, return_inverse=True) for axis in self.points.round(4).T
        )
        filled = self.count / (len(latitude) * len(longitude))
        steps = np.diff(latitude), np.sort(np.diff(longitude, append=longitude[0] + 360))[:-1]
        even = all(_on_a_lattice(axis) for axis in steps)
        is_mesh = filled == 1 or (even and filled > 0.2 and self.count >= 20)  # such as the land of a grid
        if not (self.is_grid or (is_mesh and min(len(latitude), len(longitude)) > 1)):
            return None
        if even and any(axis.max() > 1.5 * axis.min() for axis in steps if axis.size):
            return np.cos(np.deg2rad(latitude))[row]  # a cell beside a gap must not take its area
        return latlon_areas(latitude, longitude)[row, column]

    def __str__(self) -> str:
        if self.names is not None:
            return f"the station{'s' if self.count > 1 else ''} {listing(self.names, 3)}"
        if self.points is not None:
            first = ", ".join(f"({north:g}, {east:g})" for north, east in self.points[:3])
            return f"{self.count:,} point{'s' if self.count > 1 else ''}, from {first}"
        return "one site" if self.count == 1 else f"{self.count:,} sites with no names or positions"


def read_sites(
    data: xr.DataArray, dataset: xr.Dataset, reading: Reading, taken: Sequence[str]
) -> tuple[tuple[str, ...], Sites]:
    """The dimensions that are not `taken`, and the sites that they span, flattened in that order."""
    source = dataset.encoding["source"]
    dims = tuple(str(name) for name in data.dims if name not in taken)
    sizes = {name: data.sizes[name] for name in dims}
    usable = [str(name) for name, one in data.coords.items() if set(one.dims) <= set(dims)]
    marked = [name for name in usable if attribute(data[name], "cf_role") == "timeseries_id"]
    axes = [
        next(iter(reading.find(role, usable)), None) or find_coordinate(data, role)
        for role in ("latitude", "longitude")
    ]
    position = [data[name].variable for name in axes if name in usable]
    position = position if len(position) == 2 else []
    station = [data[name].variable for name in (reading.find("station", usable) + marked)[:1]]
    spanned = {name for one in position + station for name in one.dims} | set(reading.find("station", dims))
    if unknown := [name for name in dims if name not in spanned and sizes[name] != 1]:
        raise UserError(
            f"{data.name!r} in {source} has a dimension {unknown[0]!r} of {sizes[unknown[0]]} values that is "
            f"not recognised. Choose one value with data.select.{unknown[0]}=VALUE, or say what it is with "
            f"{reading.remedy('member', unknown[0])} (or lead, station, latitude, longitude)."
        )

    def flat(variable: xr.Variable) -> np.ndarray:
        return np.ravel(xr.Variable(variable.dims, load(variable, source)).set_dims(sizes).values)

    sites = Sites(int(np.prod(list(sizes.values()))))
    if not sites.count:
        raise UserError(f"{source} is empty: it holds no sites. Check the path, or download it again.")
    if station:
        names = np.array([label(value) for value in flat(station[0])], object)
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise UserError(f"{source} has the station {listing(twice)} twice. Give each its own name.")
        # Numbering from 0 or 1 says only where a station stands in this file.
        counted = any(list(names) == list(map(str, range(n, n + len(names)))) for n in (0, 1))
        sites = sites if counted and position else replace(sites, names=names)
    if position:
        points = _points(flat(position[0]), flat(position[1]), source, may_lack=bool(station))
        is_grid = position[0].dims != position[1].dims and not station
        sites = replace(sites, points=points, is_grid=is_grid)
        if position[0].ndim == 2 and len(shape := [size for size in sizes.values() if size > 1]) == 2:
            sites = replace(sites, areas=_curvilinear_areas(points.reshape(*shape, 2)))
    for name in reading.find("land", map(str, dataset.variables)):
        if set(dataset[name].dims) <= set(dims):
            land = flat(dataset[name].variable).astype(np.float32)
            sites = replace(sites, land=land if ((land >= 0) & (land <= 1)).all() else None)
    return dims, sites


def label(value: object) -> str:
    """A station's or a member's label as text."""
    if isinstance(value, bytes):
        try:
            return label(value.decode())
        except UnicodeDecodeError:
            return label(value.decode("cp1252", errors="replace"))
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return unicodedata.normalize("NFC", str(value)).strip("\0 ")


def _points(latitude: np.ndarray, longitude: np.ndarray, source: str, may_lack: bool) -> np.ndarray:
    if latitude.dtype.kind in "fiu" and longitude.dtype.kind in "fiu":
        points = np.stack([latitude, longitude], axis=-1).astype(np.float64)
        if ((np.abs(points) <= [90.001, 720]) | (np.isnan(points) & may_lack)).all():
            east = points[:, 1] % 360
            return np.stack([points[:, 0].clip(-90, 90), np.where(east > 360 - 1e-4, 0, east)], axis=-1)
    raise UserError(f"The latitudes or longitudes of {source} are missing in places, or are not degrees.")


def _on_a_lattice(steps: np.ndarray) -> bool:
    """Whether the steps are those of an even axis, perhaps with some points left out."""
    multiples = steps / steps.min(initial=np.inf)
    return bool(np.allclose(multiples, multiples.round(), rtol=0, atol=0.05))


def _curvilinear_areas(points: np.ndarray) -> np.ndarray:
    along, across = np.gradient(unit_vectors(points[..., 0], points[..., 1]), axis=(0, 1))
    return np.linalg.norm(np.cross(along, across), axis=-1).ravel()


def merge_sites(sets: Sequence[Sites], source: str) -> Sites:
    """Every site of the sets once, in an order that does not depend on theirs."""
    merged = sets[0]
    for other in sets[1:]:
        if len(new := np.flatnonzero(locate(other, merged, (source, "another file of the same set")) < 0)):
            ours, theirs = merged.arrays(), other.take(new).arrays()
            joined: dict = {key: np.concatenate([ours[key], theirs[key]]) for key in ours if key in theirs}
            merged = Sites(merged.count + len(new), is_grid=merged.is_grid, **joined)
    if merged.names is not None:
        return merged.take(np.argsort(merged.names))
    if merged.points is not None and np.isnan(merged.points).any():
        raise UserError(f"A site in {source} has neither a name nor a position. Give it one.")
    if merged.points is not None:  # which also drops a repeated meridian
        return merged.take(np.unique(merged.points.round(4), axis=0, return_index=True)[1])
    return merged


def locate(wanted: Sites, among: Sites, owners: tuple[str, str]) -> np.ndarray:
    """The place of each wanted site among the others, or -1."""
    if wanted is among:
        return np.arange(wanted.count)
    if wanted.names is not None and among.names is not None:
        places = _by_name(wanted.names, among.names)
        if wanted.points is not None and among.points is not None:
            if (places < 0).all():  # such as numbers in one file and names in the other
                return _by_position(wanted.points, among.points)
            ours, theirs = unit_vectors(*wanted.points.T), unit_vectors(*among.points[places].T)
            apart = (np.linalg.norm(ours - theirs, axis=-1) > _SAME_STATION) & (places >= 0)
            if apart.any():
                raise UserError(
                    f"The station {listing(wanted.names[apart])} lies in one place in {owners[0]} and in "
                    f"another in {owners[1]}. Give each place one name, and check the positions."
                )
        return places
    if wanted.points is not None and among.points is not None:
        return _by_position(wanted.points, among.points)
    if wanted.count == among.count == 1:
        return np.zeros(1, np.int64)
    raise UserError(
        f"Cannot match {owners[0]} ({wanted}) to {owners[1]} ({among}). Both need station names, or both "
        "latitudes and longitudes; data.names.station and data.select can say where to look."
    )


def _by_name(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """As spelled; else apart from letter case and leading zeros, if that leaves no doubt on either side."""

    def loose(name: str) -> str:
        return name.lstrip("0") if name.isdigit() else name.casefold()

    ours, theirs = Counter(map(loose, wanted)), Counter(map(loose, among))
    exact = {name: place for place, name in enumerate(among)}
    alike = {
        loose(name): place for name, place in exact.items() if ours[loose(name)] == theirs[loose(name)] == 1
    }
    return np.array([exact.get(name, alike.get(loose(name), -1)) for name in wanted], np.int64)


def _by_position(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    def tree(points: np.ndarray) -> KDTree:  # longitude wraps; the box is too tall for latitude to
        return KDTree(np.nan_to_num(points + np.array([90, 0]), nan=270), boxsize=360)

    ours, theirs = tree(wanted), tree(among)
    gaps = np.concatenate([one.query(one.data, k=2, p=np.inf)[0][:, 1] for one in (ours, theirs)])
    tolerance = min(_TOLERANCE, gaps[gaps > 1e-4].min(initial=np.inf) / 4)
    distances, places = theirs.query(ours.data, p=np.inf)
    return np.where((distances <= tolerance) & np.isfinite(wanted).all(axis=1), places, -1)
