"""One variable, spread over any number of files, read by time, lead, member and site."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distheat.core.calendars import Calendar
from distheat.core.errors import UserError
from distheat.readers.archive.grid import as_slice
from distheat.readers.conventions.times import DAY
from distheat.readers.conventions.units import convert
from distheat.readers.files.datasets import load
from distheat.readers.forecasts.sites import Sites
from distheat.readers.forecasts.sources import Source
from distheat.readers.forecasts.timing import Timing

BATCH_VALUES = 1 << 23  # read at once, unless one start holds more
MISSING_CODES = np.array([-99.9, -99.99, -999, -999.9, -9999, -9999.9, -99999, 9999.9], np.float32)
_HUGE = 1e19  # NetCDF's and CMIP's fill values, where a file fails to declare them


@dataclass(frozen=True, eq=False)
class Part:
    """The variable in one dataset."""

    source: Source
    variable: str
    selection: dict[str, int]
    timing: Timing
    other_dims: tuple[str, ...]  # that of the members, if any, then those of the sites
    members: np.ndarray  # for each member of the file, its place in the field
    sites: np.ndarray  # for each site of the field, its place in the file, or -1
    conversion: tuple[float, float] = (1.0, 0.0)

    def read(self, wanted: np.ndarray) -> Iterator[tuple[tuple[np.ndarray, np.ndarray], np.ndarray]]:
        """The wanted records in bounded pieces: their rows and columns, and (records, members, sites)."""
        rows, columns = np.flatnonzero(wanted.any(axis=1)), np.flatnonzero(wanted.any(axis=0))
        if not len(rows):
            return
        dataset = self.source.open()
        variable = dataset[self.variable].variable.isel(self.selection)
        record = variable.size // wanted.size
        # By valid time, the leads of one start lie on a diagonal.
        is_block = 2 * wanted.sum() >= len(rows) * len(columns)
        for group in [columns] if is_block else columns[:, None]:
            rows = np.flatnonzero(wanted[:, group].any(axis=1))
            step = max(1, BATCH_VALUES // (record * len(group)))
            for some in np.split(rows, range(step, len(rows), step)):
                piece = variable.isel(dict(zip(self.timing.dims, map(as_slice, (some, group)), strict=False)))
                order = [piece.dims.index(name) for name in (*self.timing.dims, *self.other_dims)]
                values = load(piece, dataset.encoding["source"]).transpose(order)
                row, column = np.nonzero(wanted[np.ix_(some, group)])
                values = values.reshape(len(some), len(group), len(self.members), -1)[row, column]
                yield (some[row], group[column]), self._clean(values)

    def _clean(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            values = values.take(self.sites, axis=-1).astype(np.float32, copy=False)
        values[..., self.sites < 0] = np.nan
        values[np.isin(values, MISSING_CODES) | (np.abs(values) > _HUGE)] = np.nan
        return convert(values, *self.conversion)


@dataclass(frozen=True, eq=False)
class Field:
    """Times and leads are in seconds. What no file holds is NaN."""

    parts: tuple[Part, ...]
    sites: Sites
    members: int
    units: str  # empty if unknown

    @property
    def calendar(self) -> Calendar:
        return self.parts[0].timing.calendar

    @cached_property
    def records(self) -> tuple[np.ndarray, np.ndarray]:
        """The start and the lead of everything in the files, once each."""
        pairs = np.concatenate(
            [np.stack([part.timing.starts.ravel(), part.timing.leads.ravel()], -1) for part in self.parts]
        )
        starts, leads = np.unique(pairs[pairs[:, 1] >= 0], axis=0).T
        return starts, leads

    @cached_property
    def times(self) -> np.ndarray:
        """The valid times."""
        return np.unique(np.add(*self.records))

    def on(self, sites: Sites, places: np.ndarray) -> "Field":
        """The field at other sites, given by their places among its own; -1 for one that it lacks."""
        shared = {id(part.sites): part.sites for part in self.parts}
        moved = {key: np.where(places < 0, -1, old[places]) for key, old in shared.items()}
        parts = tuple(replace(part, sites=moved[id(part.sites)]) for part in self.parts)
        return replace(self, parts=parts, sites=sites)

    def later(self, seconds: int) -> "Field":
        """The field with every time stamp moved."""
        timings = (replace(part.timing, starts=part.timing.starts + seconds) for part in self.parts)
        parts = (replace(part, timing=timing) for part, timing in zip(self.parts, timings, strict=True))
        return replace(self, parts=tuple(parts))

    def read(self, starts: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """(starts, leads, members, sites), for ascending starts and leads."""
        values = np.full((len(starts) * len(leads), self.members, self.sites.count), np.nan, np.float32)
        filled = np.zeros(values.shape[:2], bool)
        for part in self.parts:
            timing = part.timing
            for records, piece in part.read(np.isin(timing.starts, starts) & np.isin(timing.leads, leads)):
                slots = np.searchsorted(starts, timing.starts[records]) * len(leads)
                slots += np.searchsorted(leads, timing.leads[records])
                self._place(values, filled, slots, piece, part, records, strict=True)
        return values.reshape(len(starts), len(leads), *values.shape[1:])

    def at(self, times: np.ndarray, strict: bool = True) -> np.ndarray:
        """Observations (*times.shape, sites) by valid time. Unless `strict`, repeats may differ."""
        distinct, back = np.unique(times, return_inverse=True)
        values = np.full((len(distinct), 1, self.sites.count), np.nan, np.float32)
        filled = np.zeros(values.shape[:2], bool)
        for part in self.parts:
            valid = part.timing.starts + part.timing.leads
            for records, piece in part.read(np.isin(valid, distinct) & (part.timing.leads >= 0)):
                self._place(
                    values, filled, np.searchsorted(distinct, valid[records]), piece, part, records, strict
                )
        return values[back.reshape(times.shape), 0]

    def _place(
        self,
        values: np.ndarray,
        filled: np.ndarray,
        slots: np.ndarray,
        piece: np.ndarray,
        part: Part,
        records: tuple[np.ndarray, np.ndarray],
        strict: bool,
    ) -> None:
        """Files may overlap, and fill each other's gaps, but must agree."""
        where = np.ix_(slots, part.members)
        if not filled[where].any() and len(np.unique(slots)) == len(slots):
            values[where] = piece
        else:
            for record, (slot, new) in enumerate(zip(slots, piece, strict=True)):
                old = values[slot, part.members]
                if strict and (np.abs(new - old) > 1e-4 * np.maximum(np.abs(old), 1)).any():
                    valid = (part.timing.starts + part.timing.leads)[records][record]
                    raise UserError(
                        f"{part.variable!r} has two different values for {moment(valid, self.calendar)}, "
                        f"one of them in {part.source.open().encoding['source']}. Remove one; if the files "
                        "hold different members, leads or sites, give them coordinates that say so."
                    )
                values[slot, part.members] = np.where(np.isnan(old), new, old)
        filled[where] = True


def moment(seconds: int, calendar: Calendar) -> str:
    return calendar.iso(seconds // DAY) + (f" {clock(seconds)}" if seconds % DAY else "")


def clock(seconds: int) -> str:
    return f"{seconds % DAY // 3600:02d}:{seconds % 3600 // 60:02d}"


def extent(times: np.ndarray, calendar: Calendar) -> str:
    return f"{moment(times.min(), calendar)} to {moment(times.max(), calendar)}"
