"""A reference forecast, opened: its starts, and its daily values on the cube."""

import uuid
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import xarray as xr

from distheat.core.calendars import Calendar, describe_days
from distheat.core.errors import UserError
from distheat.core.storage import is_local
from distheat.grids.cube import Cube
from distheat.grids.regrid import Regridder
from distheat.readers.archive.grid import as_slice
from distheat.readers.archive.weights import UnsuitableWeights, make_regridder
from distheat.readers.conventions.times import DAY, describe_step
from distheat.readers.conventions.units import convert
from distheat.readers.conventions.variables import limits_of
from distheat.readers.files.datasets import load, open_location
from distheat.readers.forecasts.reference.alignment import Alignment, align
from distheat.readers.forecasts.reference.survey import Found, Part
from distheat.settings.data import DataSettings
from distheat.settings.model import LEADS

_BYTES_AT_ONCE = 256 << 20
_REDUCTIONS: dict[str, Callable] = {"mean": np.mean, "max": np.max, "min": np.min}


class ReferenceForecast:
    """Holds no open file, so it can be sent to a worker. `starts` are the days with at least one lead."""

    def __init__(
        self, name: str, found: list[Found], data: DataSettings, calendar: Calendar, anonymous: bool
    ) -> None:
        self.name, self.data, self.calendar, self.anonymous = name, data, calendar, anonymous
        self._parts = [one.part for one in found]
        self._token = uuid.uuid4().hex
        dated = [np.flatnonzero(np.isfinite(one.starts + one.leads)) for one in found]
        owners = np.repeat(np.arange(len(found)), [len(places) for places in dated])
        seconds = np.hstack([np.stack([one.starts, one.leads])[:, dated[n]] for n, one in enumerate(found)])
        starts, leads = np.round(seconds / 60).astype(np.int64) * 60
        self._check_parts(starts, leads, owners)
        days = align(starts, leads)
        self._check_days(days, leads)
        self._steps = DAY // days.step
        columns = days.starts, days.leads, owners[days.entries], np.concatenate(dated)[days.entries]
        self._table = np.stack(columns).astype(np.int32)
        self.starts = np.unique(days.starts)
        self.local_paths = [*dict.fromkeys(part.location for part in self._parts if is_local(part.location))]
        self.notes = [f"{name}: {note}" for note in self._notes(days, starts[days.entries])]

    def read(self, start: int) -> np.ndarray:
        """(leads, cells) in the archive's units; NaN where the start, a lead or a step is lacking."""
        result = np.full((LEADS, Cube(self.data.face_size).cells), np.nan, np.float32)
        first, end = np.searchsorted(self._table[0], [start, start + 1])
        part = self._parts[0]
        day_bytes = 4 * self._steps * part.members * part.grid.shape[0] * part.grid.shape[1]
        count = self._steps * max(1, _BYTES_AT_ONCE // day_bytes)
        for begin in range(first, end, count):
            _, leads, owners, places = self._table[:, begin : min(begin + count, end)]
            steps = np.concatenate(list(self._fields(owners, places)))
            self._check_values(steps, start)
            daily = _REDUCTIONS[self.data.daily](steps.reshape(-1, self._steps, *steps.shape[1:]), axis=1)
            result[leads[:: self._steps] - 1] = self._regridder()[0](_ensemble_mean(daily))
        return result

    def _fields(self, owners: np.ndarray, places: np.ndarray) -> Iterator[np.ndarray]:
        """Runs of fields (steps, members, latitude, longitude). Those along a last axis take one request."""
        lengths = np.array([[1, *self._parts[owner].times.values()][-1] for owner in owners])
        breaks = (np.diff(owners) != 0) | (np.diff(places // lengths) != 0)
        for run in np.split(np.arange(len(owners)), np.flatnonzero(breaks) + 1):
            part = self._parts[owners[run[0]]]
            variable = _opened(part.location, self.anonymous, self._token)[part.dataset].variables[
                part.variable
            ]
            ascending, order = np.unique(places[run], return_inverse=True)
            variable = variable.isel(part.fixed | _selection(part, ascending))
            axes = [[None, *part.times][-1], part.member, *part.horizontal]
            values = load(variable, part.file).transpose([variable.dims.index(axis) for axis in axes if axis])
            values = values[tuple(slice(None) if axis else None for axis in axes)][as_slice(order)]
            yield part.grid.orient(convert(values, part.scale, part.offset))

    def _regridder(self) -> tuple[Regridder, bool]:
        grid, settings = self._parts[0].grid, self.data.model_dump_json()
        return _regridder(settings, grid.latitude.tobytes(), grid.longitude.tobytes(), self._token)

    def _check_parts(self, starts: np.ndarray, leads: np.ndarray, owners: np.ndarray) -> None:
        first = self._parts[0]
        for part in self._parts:
            alike = part.variable == first.variable and part.members == first.members
            if not (alike and part.grid.matches(first.grid)):
                raise UserError(
                    f"{first.file} and {part.file} differ in their variable, grid or number of members. "
                    f"Narrow the source of the reference {self.name} to one kind."
                )
        order = np.lexsort((leads, starts))
        for place in np.flatnonzero((np.diff(starts[order]) == 0) & (np.diff(leads[order]) == 0)):
            twice = order[place : place + 2]
            files = " and ".join(dict.fromkeys(self._parts[owner].file for owner in owners[twice]))
            raise UserError(
                f"The reference {self.name} has the forecast of {self.calendar.iso(starts[twice[0]] // DAY)} "
                f"at {leads[twice[0]] / 3600:g} hours twice, in {files}. Keep one; an ensemble's members "
                "must lie along a dimension of one file."
            )

    def _check_days(self, days: Alignment, leads: np.ndarray) -> None:
        if not days.entries.size:
            hours = [f"{lead / 3600:g}" for lead in np.unique(leads)]
            listed = ", ".join(hours if len(hours) <= 8 else [*hours[:6], "...", hours[-1]])
            raise UserError(
                f"The reference {self.name} covers no whole day from 1 to {LEADS} days after its starts. Its "
                f"leads in hours: {listed or 'none'}. Give every step of a day, and check the lead's units."
            )
        for part in self._parts if days.step == DAY else ():
            if part.statistic not in ("", self.data.daily):
                raise UserError(
                    f"data.daily is {self.data.daily}, but {part.variable!r} in {part.file} is the daily "
                    f"{part.statistic}. Give the reference {self.name} the same statistic, or shorter steps."
                )

    def _check_values(self, steps: np.ndarray, start: int) -> None:
        target = self.data.target
        least, most = np.fmin.reduce(steps, axis=None), np.fmax.reduce(steps, axis=None)
        low, high = limits_of(target)
        if least < low or most > high:
            raise UserError(
                f"The reference {self.name} runs from {least:.4g} to {most:.4g} in its forecast of "
                f"{self.calendar.iso(start)}, outside {low:g} to {high:g}. Either its units are wrong "
                f"(give the true ones in evaluate.references.{self.name}.units.{target}), "
                "or it has a fill value that the file does not declare."
            )

    def _notes(self, days: Alignment, starts: np.ndarray) -> Iterator[str]:
        part, daily = self._parts[0], self.data.daily
        leads = np.unique(days.leads)
        whole = len(leads) > 1 and len(leads) == np.ptp(leads) + 1
        yield (
            f"{part.variable} on {part.grid}; {len(self.starts):,} starts "
            f"({describe_days(self.starts, self.calendar)}); leads in days: "
            f"{f'{leads[0]} to {leads[-1]}' if whole else ', '.join(map(str, leads))}."
        )
        clock = " or ".join(
            f"{one // 3600:02d}:{one % 3600 // 60:02d}" for one in np.unique(starts % DAY)[::-1]
        )
        yield f"Its forecast starts at {clock} UTC on the last day that distheat's network sees."
        if days.step == DAY:
            yield f"It has one value a day, taken as the daily {daily} of the date on which its lead falls."
        else:
            yield f"A day is the {daily} of all its {self._steps} steps, {describe_step(days.step)} apart."
        if part.members > 1:
            yield f"It is an ensemble: the mean of its {part.members} members is scored as one forecast."
        if self.data.weights and not self._regridder()[1]:
            yield "data.weights is for another grid, so conservative weights are computed."
        yield from dict.fromkeys(note for one in self._parts for note in one.notes)


def _selection(part: Part, places: np.ndarray) -> dict:
    """The index of ascending flat places that differ along the last dimension alone."""
    if not part.times:
        return {}
    *outer, last = np.unravel_index(places, tuple(part.times.values()))
    return dict(zip(part.times, [*(int(one[0]) for one in outer), as_slice(last)], strict=True))


def _ensemble_mean(daily: np.ndarray) -> np.ndarray:
    """The mean of (days, members, ...) over the members that have the whole day."""
    present = np.isfinite(daily)
    with np.errstate(invalid="ignore"):
        return daily.sum(axis=1, where=present, dtype=np.float64) / present.sum(axis=1)


@lru_cache(maxsize=16)
def _opened(location: str, anonymous: bool, token: str) -> list[xr.Dataset]:
    """`token` differs between openings, so a store that was rewritten is not read with old metadata."""
    return open_location(location, anonymous)


@lru_cache(maxsize=4)
def _regridder(settings: str, latitude: bytes, longitude: bytes, token: str) -> tuple[Regridder, bool]:
    """The archive's way to the cube where it fits this grid, and whether it does."""
    data, grid = (
        DataSettings.model_validate_json(settings),
        (np.frombuffer(latitude), np.frombuffer(longitude)),
    )
    try:
        return make_regridder(data, *grid), True
    except UnsuitableWeights:
        return make_regridder(data.model_copy(update={"weights": None}), *grid), False
