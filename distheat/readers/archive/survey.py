"""Lists what a source holds, from its metadata alone."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from distheat.core.errors import UserError, did_you_mean
from distheat.readers.archive.grid import Grid
from distheat.readers.conventions.coordinates import attribute, find_coordinate, match_name, pressure_levels
from distheat.readers.conventions.stamps import Stamps, read_stamps
from distheat.readers.conventions.units import METRE, conversion
from distheat.readers.conventions.variables import Signs
from distheat.readers.files.datasets import decoding, open_location
from distheat.readers.files.locations import find_locations
from distheat.settings.data import PLANETS, DataSettings

SIMULATED_YEARS = range(2000, 2010)
_STATISTICS = {"mean": "mean", "maximum": "max", "minimum": "min"}


@dataclass(frozen=True, eq=False)
class Stored:
    """One gridded variable of one file, and the way to index it."""

    location: str
    dataset: int  # its place among the location's datasets; for simulated weather, the year
    file: str  # for messages
    signs: Signs
    units: str
    grid: Grid
    axes: dict[str, str]  # the dimension of time, level, expver, latitude and longitude, where it has one
    fixed: dict[str, int]  # the place taken along each other dimension
    undecided: dict[str, str]  # dimensions that need data.select, each with a description of its values
    levels: tuple[float, ...]  # hPa
    stamps: Stamps | None
    chunk_steps: int  # time steps that are stored together
    chunk_levels: int
    level_bytes: int  # stored for one step of one level, before compression
    precision: float  # the step of packed values
    is_zarr: bool
    ends_period: bool  # a value stands for the time step before its stamp
    model: str  # CMIP's source_id
    simulated: bool

    @property
    def name(self) -> str:
        return self.signs.name

    def __str__(self) -> str:
        return f"{self.name!r} in {self.file}"


def survey(data: DataSettings) -> list[Stored]:
    """Every variable on a latitude-longitude grid. The files are closed again."""
    if len(data.source) == 1 and data.source[0] in PLANETS:
        return _simulated(data)
    found: list[Stored] = []
    coordinates: set[str] = set()
    for location in find_locations(data.source, data.anonymous):
        datasets = open_location(location, data.anonymous)
        try:
            for place, dataset in enumerate(datasets):
                coordinates |= {str(name) for name in (*dataset.dims, *dataset.coords)}
                with decoding(dataset.encoding["source"]):
                    found += _variables(dataset, location, place, data)
        finally:
            for dataset in datasets:
                dataset.close()
    listed = ", ".join(sorted(coordinates)) or "none"
    if not found:
        raise UserError(
            f"The source has no variable on a latitude-longitude grid; its coordinates are {listed}. "
            "If two of them are its axes, name them in data.names.latitude and data.names.longitude. "
            "Stations and reduced, rotated or unstructured grids cannot be trained on."
        )
    for key in data.select:
        if not match_name(key, list(coordinates)):
            raise UserError(
                f"data.select names {key!r}, but the source's coordinates are {listed}."
                + did_you_mean(key, coordinates)
            )
    return found


def _simulated(data: DataSettings) -> list[Stored]:
    """All years are laid out alike, so one is enough to describe them."""
    from distheat.readers.archive.simulated import simulated_weather

    dataset = simulated_weather(SIMULATED_YEARS[0], SIMULATED_YEARS[0], data.source[0])
    dataset.encoding["source"] = "the simulated weather"
    pattern, found = list(_variables(dataset, data.source[0], SIMULATED_YEARS[0], data)), []
    for year in SIMULATED_YEARS:
        days = np.arange(f"{year}-01-01", f"{year + 1}-01-01", dtype="datetime64[D]")
        stamps = read_stamps(xr.Dataset(), xr.DataArray(days.astype("datetime64[s]"), dims="time"))
        found += [
            replace(
                one, dataset=year, stamps=stamps, chunk_steps=366, signs=replace(one.signs, statistic="mean")
            )
            for one in pattern
            if one.stamps
        ]
    return found + [one for one in pattern if not one.stamps]


def _variables(dataset: xr.Dataset, location: str, place: int, data: DataSettings) -> Iterator[Stored]:
    file = dataset.encoding["source"]
    dataset = _with_coordinates(dataset)
    horizontal = [find_coordinate(dataset, role, data.names) for role in ("latitude", "longitude")]
    if not all(name in dataset.coords and dataset[name].ndim == 1 for name in horizontal):
        return
    rows, columns = (str(dataset[name].dims[0]) for name in horizontal)
    if rows == columns:
        return
    try:
        grid = Grid.of(*(dataset[name].values for name in horizontal))
    except UserError as error:
        raise UserError(f"{file}: {error}") from error
    known_stamps: dict[tuple, Stamps] = {}
    for name, variable in dataset.data_vars.items():
        if not {rows, columns} <= set(variable.dims) or variable.dtype.kind not in "fiub":
            continue
        for fixed in _selections(variable, data, file):
            chosen = variable.isel(fixed)
            axes = {"latitude": rows, "longitude": columns}
            stamps = None
            if time := _along(chosen, "time", data, axes):
                key = (time, *sorted(fixed.items()))
                if key not in known_stamps:
                    known_stamps[key] = read_stamps(dataset.isel(fixed), chosen[time], file)
                stamps = known_stamps[key]
            levels = _levels(chosen, data, axes)
            if versions := match_name("expver", [str(dim) for dim in chosen.dims]):
                axes["expver"] = versions
            others = [str(dim) for dim in chosen.dims if dim not in axes.values()]
            chunks = _chunks(variable)
            stored_type = np.dtype(variable.encoding.get("dtype", variable.dtype))
            yield Stored(
                location=location,
                dataset=place,
                file=file,
                signs=signs(str(name), chosen, bool(levels)),
                units=attribute(variable, "units"),
                grid=grid,
                axes=axes,
                fixed=fixed | {dim: 0 for dim in others if chosen.sizes[dim] == 1},
                undecided={dim: _choices(chosen[dim]) for dim in others if chosen.sizes[dim] != 1},
                levels=levels,
                stamps=stamps,
                chunk_steps=chunks.get(axes.get("time", ""), 1),
                chunk_levels=chunks.get(axes.get("level", ""), 1),
                level_bytes=stored_type.itemsize * variable.sizes[rows] * variable.sizes[columns],
                precision=abs(float(np.squeeze(variable.encoding.get("scale_factor", 0)))),
                is_zarr="chunks" in variable.encoding,
                ends_period=ends_period(str(name), variable),
                model=attribute(dataset, "source_id"),
                simulated="simulated" in attribute(dataset, "title").lower() or "mip_era" in dataset.attrs,
            )


def _with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Files often fail to mark a coordinate that is not named after its dimension."""
    lines = {name: one.dims[0] for name, one in dataset.data_vars.items() if one.ndim == 1}
    return dataset.set_coords([name for name, dim in lines.items() if dim not in dataset.coords])


def _selections(variable: xr.DataArray, data: DataSettings, file: str) -> list[dict[str, int]]:
    """The places that data.select asks for. GRIB's valid times by start and step give one for each step."""
    fixed = {}
    for key, wanted in data.select.items():
        if dim := match_name(key, [str(dim) for dim in variable.dims]):
            values = variable[dim].values
            if values.dtype.kind in "iuf" and not isinstance(wanted, str):
                places = np.flatnonzero(np.isclose(values, wanted, rtol=1e-6, atol=0))
            else:
                places = np.flatnonzero(values.astype(str) == str(wanted))
            if len(places) != 1:
                raise UserError(
                    f"data.select.{key} is {wanted!r}, but {dim} in {file} has {_choices(variable[dim])}. "
                    "Choose one that appears once."
                )
            fixed[dim] = int(places[0])
    chosen = variable.isel(fixed)
    time = find_coordinate(chosen, "time", data.names)
    if time and chosen[time].ndim == 2:
        steps = str(chosen[time].dims[1])
        return [fixed | {steps: place} for place in range(chosen.sizes[steps])]
    return [fixed]


def _along(variable: xr.DataArray, role: str, data: DataSettings, axes: dict[str, str]) -> str | None:
    """The coordinate with a role, if there is one. Its dimension is entered in `axes`."""
    name = find_coordinate(variable, role, data.names)
    if name is None or variable[name].ndim > 1 or set(variable[name].dims) & set(axes.values()):
        return None
    if variable[name].ndim:
        axes[role] = str(variable[name].dims[0])
    return name


def _levels(variable: xr.DataArray, data: DataSettings, axes: dict[str, str]) -> tuple[float, ...]:
    name = _along(variable, "level", data, axes)
    levels = pressure_levels(variable[name], data.units.get("level")) if name in variable.coords else None
    if levels is None or not np.all(levels > 0):
        axes.pop("level", None)
        return ()
    return tuple(levels.round(3).tolist())


def signs(name: str, variable: xr.DataArray, has_pressure: bool) -> Signs:
    methods = re.findall(r"\btime: (?:\w+: )*(\w+)", attribute(variable, "cell_methods"))
    height = None
    for key, one in variable.coords.items():
        is_height = str(key).lower().startswith("height") or attribute(one, "standard_name") == "height"
        if is_height and one.size == 1 and (way := conversion(attribute(one, "units") or METRE, METRE)):
            height = float(one.values.item()) * way[0]
    statistic = _STATISTICS.get(methods[0], "") if methods else ""
    standard_name, long_name = attribute(variable, "standard_name"), attribute(variable, "long_name")
    return Signs(name, standard_name.lower(), long_name, statistic, has_pressure, height)


def ends_period(name: str, variable: xr.DataArray) -> bool:
    by_name = name.lower() in ("mx2t", "mn2t", "tp") or name.startswith("total_precipitation")
    return by_name or attribute(variable, "GRIB_stepType") in ("accum", "avg", "max", "min")


def _chunks(variable: xr.DataArray) -> dict[str, int]:
    sizes = variable.encoding.get("chunks") or variable.encoding.get("chunksizes") or ()
    return {str(dim): int(size) for dim, size in zip(variable.dims, sizes, strict=False)}


def _choices(coordinate: xr.DataArray) -> str:
    values = [str(value) for value in coordinate.values[:4]]
    return f"{coordinate.size} values ({', '.join(values)}{', ...' if coordinate.size > 4 else ''})"
