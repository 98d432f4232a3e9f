"""Finds the target in the files of another model's forecasts, with the start and lead of each field."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from distheat.core.calendars import Calendar
from distheat.core.errors import UserError, did_you_mean
from distheat.readers.archive.archive import open_archive
from distheat.readers.archive.grid import Grid
from distheat.readers.archive.survey import signs
from distheat.readers.conventions.coordinates import (
    ROLES,
    attribute,
    find_coordinate,
    match_name,
    pressure_levels,
)
from distheat.readers.conventions.units import conversion
from distheat.readers.conventions.variables import EXTREMES, KNOWN, OWN_NAME, TEMPERATURE, Signs, recognise
from distheat.readers.files.datasets import decoding, open_location
from distheat.readers.files.locations import find_locations
from distheat.readers.forecasts.reference.times import Times
from distheat.settings.data import DataSettings
from distheat.settings.verify import Reference


@dataclass(frozen=True, eq=False)
class Part:
    """The target in one file. `value * scale + offset` is in the archive's units."""

    location: str
    dataset: int
    file: str  # for messages
    variable: str
    fixed: dict[str, int]  # the place taken along the level, and along dimensions of length one
    times: dict[str, int]  # the dimensions along which start and lead vary, with their lengths
    member: str | None
    members: int
    horizontal: tuple[str, str]
    grid: Grid
    scale: float
    offset: float
    statistic: str  # over time, as far as the file says
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Found:
    """A part, with the start and the lead in seconds of each of its fields; NaN where a time is missing."""

    part: Part
    starts: np.ndarray
    leads: np.ndarray


class Survey:
    """Reads metadata only. `key` is the reference's place in the settings, for messages."""

    def __init__(self, key: str, reference: Reference, data: DataSettings, calendar: Calendar) -> None:
        self.key, self.reference, self.data, self.calendar = key, reference, data, calendar
        self.units = KNOWN[data.target].units if data.target in KNOWN else open_archive(data).target.units
        allowed = {"names": (data.target, *ROLES, "valid_time"), "units": (data.target, "lead", "level")}
        for setting, choices in allowed.items():
            if unknown := sorted(set(getattr(reference, setting)) - set(choices)):
                raise UserError(
                    f"{key}.{setting} has the key {unknown[0]!r}. The choices are {', '.join(choices)}."
                )

    def parts(self) -> list[Found]:
        found, present = [], set()
        for location in find_locations(self.reference.source, self.reference.anonymous):
            for place, opened in enumerate(open_location(location, self.reference.anonymous)):
                with opened, decoding(opened.encoding["source"]):
                    unmarked = [name for name, one in opened.data_vars.items() if one.ndim < 2]
                    dataset = opened.set_coords(unmarked)
                    present |= set(map(str, dataset.data_vars))
                    if name := self._variable(dataset):
                        found.append(self._describe(dataset, dataset[name], location, place))
        if not found:
            wanted = self.reference.names.get(self.data.target, self.data.target)
            raise UserError(
                f"The files of {self.key} hold no {wanted}, only {', '.join(sorted(present)) or 'axes'}."
                f"{did_you_mean(wanted, present)} Name the variable in {self.key}.names.{self.data.target}."
            )
        return found

    def _variable(self, dataset: xr.Dataset) -> str | None:
        target, present = self.data.target, [str(name) for name in dataset.data_vars]
        if target in self.reference.names:
            return match_name(self.reference.names[target], present)
        meanings = [EXTREMES.get(self.data.daily), target] if target == TEMPERATURE else [target]
        ranked = []
        for name in present:
            meaning, rank = recognise(self._signs(dataset[name])) or (None, OWN_NAME)
            if name.lower() == target.lower():
                meaning, rank = target, OWN_NAME
            if meaning and meaning in meanings:
                ranked.append((meanings.index(meaning), rank, name))
        ranked.sort()
        if len(ranked) > 1 and ranked[0][:2] == ranked[1][:2]:
            raise UserError(
                f"Both {ranked[0][2]!r} and {ranked[1][2]!r} in {dataset.encoding['source']} could be "
                f"{target}. Say which in {self.key}.names.{target}."
            )
        return ranked[0][2] if ranked else None

    def _signs(self, variable: xr.DataArray) -> Signs:
        return signs(str(variable.name), variable, has_pressure=self._find(variable, "level") is not None)

    def _describe(self, dataset: xr.Dataset, variable: xr.DataArray, location: str, place: int) -> Found:
        file = dataset.encoding["source"]
        what = f"{variable.name!r} in {file}"
        horizontal, grid = self._grid(variable, what)
        clock = Times(variable, self.reference, self.calendar, what, self.key)
        starts, leads = clock.read(dataset)
        notes = clock.notes
        times = {str(dim): size for dim, size in starts.sizes.items()}
        fixed = self._level(variable, what)
        member = self._find(variable, "member")
        member = str(variable[member].dims[0]) if member and variable[member].ndim == 1 else None
        for dim in sorted(set(map(str, variable.dims)) - {*times, *fixed, *horizontal, member}):
            if variable.sizes[dim] != 1:
                raise UserError(
                    f"{what} has a dimension {dim!r} of {variable.sizes[dim]} values that is not understood. "
                    f"If it numbers the members, set {self.key}.names.member to it."
                )
            fixed[dim] = 0
        scale, offset = self._conversion(variable, what, notes)
        part = Part(
            location=location,
            dataset=place,
            file=file,
            variable=str(variable.name),
            fixed=fixed,
            times=times,
            member=member,
            members=variable.sizes[member] if member else 1,
            horizontal=horizontal,
            grid=grid,
            scale=scale,
            offset=offset,
            statistic=self._signs(variable).statistic,
            notes=tuple(notes),
        )
        return Found(part, starts.values.ravel(), leads.values.ravel())

    def _find(self, variable: xr.DataArray, role: str) -> str | None:
        return find_coordinate(variable, role, self.reference.names)

    def _grid(self, variable: xr.DataArray, what: str) -> tuple[tuple[str, str], Grid]:
        names = [self._find(variable, role) for role in ("latitude", "longitude")]
        axes = [variable[name] for name in names if name in variable.coords and variable[name].ndim == 1]
        if len({axis.dims for axis in axes}) != 2:
            raise UserError(
                f"{what} is not on a latitude-longitude grid. If it is, name the axes in "
                f"{self.key}.names.latitude and {self.key}.names.longitude."
            )
        grid = Grid.of(axes[0].values, axes[1].values)
        if reason := grid.shortfall():
            raise UserError(f"The grid of {what} is {reason} ({grid}). A reference must cover the globe.")
        return (str(axes[0].dims[0]), str(axes[1].dims[0])), grid

    def _level(self, variable: xr.DataArray, what: str) -> dict[str, int]:
        wanted, name = self.data.target_level, self._find(variable, "level")
        if wanted is None or (name is None and self.data.target in self.reference.names):
            return {}
        levels = pressure_levels(variable[name], self.reference.units.get("level")) if name else None
        if levels is None or not np.isclose(levels, wanted).any():
            held = "no pressure levels" if levels is None else ", ".join(f"{one:g} hPa" for one in levels)
            raise UserError(f"{what} has {held}, but the target is at {wanted} hPa. Give files that hold it.")
        return {str(dim): int(np.isclose(levels, wanted).argmax()) for dim in variable[name].dims}

    def _conversion(self, variable: xr.DataArray, what: str, notes: list[str]) -> tuple[float, float]:
        target = self.data.target
        declared = self.reference.units.get(target) or attribute(variable, "units")
        remedy = f"Give the true units in {self.key}.units.{target}."
        if not declared and self.units:
            if target == "geopotential" and variable.name != target:
                raise UserError(f"{what} has no units, so it could be geopotential or its height. {remedy}")
            notes.append(f"{variable.name} has no units, and is taken to be in {self.units}.")
        way = conversion(declared or self.units, self.units)
        if way is None:
            raise UserError(f"{what} is in {declared!r}, but the target is in {self.units!r}. {remedy}")
        return way
