"""Chooses the regridder that the settings ask for, and reads TempestRemap's weight files."""

from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy import sparse

from distheat.core.errors import UserError
from distheat.core.network import filesystem, retrying
from distheat.core.redaction import redact
from distheat.core.storage import Arrays, explained, is_local
from distheat.grids.cube import Cube, unit_vectors
from distheat.grids.domain import Domain
from distheat.grids.latlon import latitude_edges, longitude_edges
from distheat.grids.region import Region
from distheat.grids.regrid import Regridder, conservative, nearest, to_region
from distheat.readers.contents.grid import Grid
from distheat.settings.data import DataSettings

# In a weight file, grid a is the source and grid b the destination; S[k] joins col[k] to row[k].
_CENTRES = ("xc_a", "yc_a", "xc_b", "yc_b")
_ENTRIES = ("row", "col", "S")
_TOLERANCE = 0.1  # of a cell's width: tools differ a little in what they call its centre


class UnsuitableWeights(UserError):
    """The error for a weight file that was read, but does not lead from this grid to this cube."""


def make_regridder(data: DataSettings, latitude: np.ndarray, longitude: np.ndarray) -> Regridder:
    """The regridder to the cube from ascending latitudes, and ascending longitudes in [0, 360)."""
    cube = Cube(data.face_size)
    if data.weights is None:
        return (conservative if data.regrid == "conservative" else nearest)(latitude, longitude, cube)
    if data.regrid != "conservative":
        raise UserError(f"data.weights and data.regrid={data.regrid} are two ways to regrid. Set only one.")
    stored = _read(data.weights, data.anonymous)
    try:
        return _matched(stored, np.asarray(latitude, np.float64), np.asarray(longitude, np.float64), cube)
    except _Unsuitable as reason:
        raise UnsuitableWeights(
            f"The weight file {redact(data.weights)} {reason}. Give one made for this data's grid and "
            f"faces of {cube.size}, or remove data.weights to have conservative weights computed."
        ) from None


def regridder_for(data: DataSettings, grid: Grid, domain: Domain, opening: object) -> Regridder:
    """The regridder from a grid to the domain, cached. A weight file is read once for each `opening`."""
    if isinstance(domain, Region):
        return _kept_for_region(grid.latitude.tobytes(), grid.longitude.tobytes(), domain)
    settings = data.model_dump_json(include={"face_size", "regrid", "weights", "anonymous"})
    return _kept(settings, grid.latitude.tobytes(), grid.longitude.tobytes(), data.weights and opening)


@lru_cache(maxsize=8)
def _kept(settings: str, latitude: bytes, longitude: bytes, opening: object) -> Regridder:
    data = DataSettings.model_validate_json(settings)
    return make_regridder(data, np.frombuffer(latitude), np.frombuffer(longitude))


@lru_cache(maxsize=8)
def _kept_for_region(latitude: bytes, longitude: bytes, region: Region) -> Regridder:
    return to_region(np.frombuffer(latitude), np.frombuffer(longitude), region)


class _Unsuitable(Exception):
    """Why a weight file cannot be used, as the rest of a sentence about it."""


def _matched(stored: Arrays, latitude: np.ndarray, longitude: np.ndarray, cube: Cube) -> Regridder:
    _check_entries(stored)
    cells = _cube_cells(stored["yc_b"], stored["xc_b"], cube)
    sources = _source_cells(stored["yc_a"], stored["xc_a"], latitude, longitude)
    places = (cells[stored["row"].astype(int) - 1], sources[stored["col"].astype(int) - 1])
    weights = sparse.csr_array((stored["S"], places), shape=(len(cells), len(sources)))
    if uncovered := np.count_nonzero(np.abs(weights.sum(axis=1) - 1) > 1e-3):
        raise _Unsuitable(f"has weights that do not sum to 1 in {uncovered} of the cube's cells")
    return Regridder.normalised(weights, (len(latitude), len(longitude)), (cube.cells,))


def _check_entries(stored: Arrays) -> None:
    groups = (("xc_a", "yc_a"), ("xc_b", "yc_b"), _ENTRIES)
    if any(len({len(stored[name]) for name in group}) > 1 for group in groups):
        raise _Unsuitable("has arrays whose lengths do not agree")
    if not all(np.isfinite(values).all() for values in stored.values()):
        raise _Unsuitable("has missing values")
    for index, centres in (("row", "xc_b"), ("col", "xc_a")):
        if np.any((stored[index] < 1) | (stored[index] > len(stored[centres]))):
            raise _Unsuitable(f"has values of {index} outside 1 to {len(stored[centres])}")


def _cube_cells(latitude: np.ndarray, longitude: np.ndarray, cube: Cube) -> np.ndarray:
    """Our number for each of the file's destination cells."""
    if len(latitude) != cube.cells:
        size = round((len(latitude) / 6) ** 0.5)
        if 6 * size**2 == len(latitude):
            raise _Unsuitable(f"leads to a cube with faces of {size}, but data.face_size is {cube.size}")
        raise _Unsuitable(f"leads to a grid of {len(latitude)} cells, which is not a cube")
    points = unit_vectors(latitude, longitude)
    cells = cube.locate(points)
    offset = np.linalg.norm(points - cube.centres[cells], axis=1)
    if offset.max() > _TOLERANCE * np.pi / 2 / cube.size or len(np.unique(cells)) < cube.cells:
        raise _Unsuitable("leads to a grid other than the equiangular cube with a face centred on 0°N 0°E")
    return cells


def _source_cells(
    file_latitude: np.ndarray, file_longitude: np.ndarray, latitude: np.ndarray, longitude: np.ndarray
) -> np.ndarray:
    """The place in our flattened grid of each of the file's source cells."""
    count = len(latitude) * len(longitude)
    if len(file_latitude) != count:
        raise _Unsuitable(
            f"starts from a grid of {len(file_latitude)} cells, "
            f"but the data has {len(longitude)} × {len(latitude)} = {count}"
        )
    meridians = longitude_edges(longitude)
    eastward = (file_longitude - meridians[0]) % 360 + meridians[0]
    row, north = _nearest_on_axis(file_latitude, latitude, latitude_edges(latitude))
    column, east = _nearest_on_axis(eastward, longitude, meridians)
    north[(row == 0) | (row == len(latitude) - 1)] = 0  # a wedge at a pole has no agreed centre
    offset = np.maximum(north, east)
    if offset.max() > _TOLERANCE:
        worst = np.argmax(offset)
        raise _Unsuitable(
            f"starts from another grid: it has a cell at {file_latitude[worst]:g}°N "
            f"{file_longitude[worst]:g}°E, where the data's nearest is at "
            f"{latitude[row[worst]]:g}°N {longitude[column[worst]]:g}°E"
        )
    places = row * len(longitude) + column
    if len(np.unique(places)) < count:
        raise _Unsuitable("starts from another grid: it leaves out some of the data's cells")
    return places


def _nearest_on_axis(
    values: np.ndarray, centres: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cell that holds each value, and the distance from its centre in cell widths."""
    index = np.clip(np.searchsorted(edges, values) - 1, 0, len(centres) - 1)
    return index, np.abs(values - centres[index]) / np.diff(edges)[index]


def _read(url: str, anonymous: bool) -> Arrays:
    """The file's entries, and its cell centres in degrees."""
    import netCDF4

    content = _download(url, anonymous)
    stored = {}
    try:
        with netCDF4.Dataset("weights", memory=content) as file:
            for name in set(_CENTRES + _ENTRIES) & set(file.variables):
                values = np.ma.filled(file[name][:].astype(np.float64), np.nan).ravel()
                in_radians = str(getattr(file[name], "units", "")).lower().startswith("rad")
                stored[name] = np.rad2deg(values) if in_radians else values
    except (OSError, RuntimeError, ValueError) as error:
        raise UserError(
            f"The weight file {redact(url)} is cut off or is not NetCDF. "
            "Set data.weights to a whole map file from TempestRemap's GenerateOfflineMap."
        ) from error
    if missing := [name for name in _CENTRES + _ENTRIES if name not in stored]:
        raise UserError(
            f"{redact(url)} is not a weight file: it lacks {', '.join(missing)}. "
            "Set data.weights to a map file from TempestRemap's GenerateOfflineMap."
        )
    return stored


def _download(url: str, anonymous: bool) -> bytes:
    what = f"read the weight file {redact(url)}"
    try:
        with explained(what):
            if is_local(url):
                return Path(url.removeprefix("file://")).expanduser().read_bytes()
            try:
                files = filesystem(url, anonymous)
            except (ValueError, ImportError) as error:
                raise UserError(redact(f"Cannot {what}: {error}. Check data.weights.")) from error
            return retrying(lambda: files.cat_file(url), what)
    except FileNotFoundError as error:
        raise UserError(f"The weight file {redact(url)} does not exist. Check data.weights.") from error
