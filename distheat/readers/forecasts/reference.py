"""Another model's forecasts as a run's reference: daily values on its domain, at our starts and leads.

Our forecast from day s has seen all of that day and none of the next. It competes with the last forecast that
starts on day s, whose lead k is made of the steps that fall on day s + k. Times are whole seconds.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from distheat.core.calendars import Calendar, describe_days
from distheat.core.errors import UserError
from distheat.core.storage import is_local
from distheat.grids.domain import Domain
from distheat.grids.regrid import Regridder
from distheat.readers.archive.archive import open_archive
from distheat.readers.archive.catalog import own_statistic
from distheat.readers.archive.extent import shortfall
from distheat.readers.archive.steps import REDUCTIONS
from distheat.readers.archive.weights import UnsuitableWeights, regridder_for
from distheat.readers.contents.grid import Grid
from distheat.readers.conventions.choosing import check_alike, quantity
from distheat.readers.conventions.dates import DAY, clock, describe_step, in_hours
from distheat.readers.conventions.names import KNOWN, TEMPERATURE, Description, limits_of
from distheat.readers.conventions.options import ReadOptions
from distheat.readers.forecasts.assembly import open_forecasts
from distheat.readers.forecasts.conversion import Conversion, has_uneven_periods, to_days
from distheat.readers.forecasts.days import sampling
from distheat.readers.forecasts.description import assumptions, describe_series
from distheat.settings.schema import Settings

_BYTES_AT_ONCE = 256 << 20


@dataclass(frozen=True)
class Alignment:
    """The entries that make up whole days, in order of start and lead."""

    entries: np.ndarray
    starts: np.ndarray  # our start day, for each of them
    leads: np.ndarray  # our lead in days
    step: int  # a day, if the values are daily


def align(starts: np.ndarray, leads: np.ndarray, days: int, made_daily: bool = False) -> Alignment:
    """The alignment of fields with these starts and leads, up to so many `days`. No pair may appear twice.

    Fields that were `made_daily` from shorter steps cover calendar days, whichever hour they start at.
    """
    step, anchor = (DAY, 0) if made_daily else sampling(leads, days)
    day = starts // DAY
    lead_day = (starts + leads) // DAY - day
    # Daily values line up with calendar days best if they are counted from midnight.
    wanted = _chosen_starts(starts, last=step < DAY or made_daily) & (lead_day >= 1) & (lead_day <= days)
    if step < DAY:
        wanted &= (leads - anchor) % step == 0
    entries = np.flatnonzero(wanted)
    entries = entries[np.lexsort((leads[entries], starts[entries]))]
    keys = day[entries] * (days + 1) + lead_day[entries]
    _, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
    entries = entries[counts[group] == DAY // step]
    return Alignment(entries, day[entries], lead_day[entries], step)


def _chosen_starts(starts: np.ndarray, last: bool) -> np.ndarray:
    distinct = np.unique(starts)[:: -1 if last else 1]
    return np.isin(starts, distinct[np.unique(distinct // DAY, return_index=True)[1]])


class ReferenceForecast:
    """Another model's forecasts of the first target. It holds no open file, so it can be sent to a worker.

    `starts` are the days with at least one lead.

    Args:
        name: Its name in `evaluate.references`. Only its metadata are read now.
        settings: The run's.
        calendar, domain: The archive's.
    """

    def __init__(self, name: str, settings: Settings, calendar: Calendar, domain: Domain) -> None:
        reference, data, target = settings.evaluate.references[name], settings.data, settings.data.target[0]
        aliases, level = {"time": "start", target: "forecast"}, data.target_level
        if target in KNOWN and len(data.target) == 1:
            units = KNOWN[target].units
        else:
            _, level, units = open_archive(data).targets[0]
        if own := own_statistic(data, target):
            data, target = data.model_copy(update={"daily": own}), TEMPERATURE
        self.name, self.data, self.domain = name, data, domain
        self._target, self._leads = target, settings.model.leads
        self._options = options = ReadOptions(reference, f"evaluate.references.{name}", aliases)
        statistic = data.daily if target == TEMPERATURE else ""
        like = Description(target, statistic=statistic, has_pressure=level is not None)
        series = open_forecasts(reference.source, options, like, level)
        limits = series.first.stated("limits") or limits_of(target)
        self._series = series = replace(series.in_units(units, target), limits=limits)
        self._grid = self._check_files(like, calendar)
        if has_uneven_periods(series):  # taking the longest step alone would lose the hours between
            self._series = series = to_days(series, Conversion(data.daily), f"the forecasts of {name}")

        times = np.hstack([np.stack([t.starts, t.leads, t.offsets])[:, t.usable] for t in series.timings])
        starts, leads, offsets = np.unique(times, axis=1)
        days = align(starts, leads + offsets, self._leads, series.days is not None)
        self._steps = DAY // days.step
        self._table = np.stack([days.starts, days.leads, starts[days.entries], leads[days.entries]])
        self._check_days(np.unique(leads))
        self.starts = np.unique(days.starts)
        locations = dict.fromkeys(placed.variable.source.location for placed in series.files)
        self.local_paths = [location for location in locations if is_local(location)]
        self.notes = [f"{name}: {note}" for note in self._notes(units)]

    def read(self, start: int) -> np.ndarray:
        """One start's forecast (leads, cells) in the archive's units; NaN where a step is lacking."""
        result = np.full((self._leads, self.domain.cells), np.nan, np.float32)
        first, end = np.searchsorted(self._table[0], [start, start + 1])
        series = self._series
        count = self._steps * max(
            1, _BYTES_AT_ONCE // (4 * self._steps * series.members * series.sites.count)
        )
        for begin in range(first, end, count):
            _, days, starts, leads = self._table[:, begin : min(begin + count, end)]
            steps = series.read(starts[:1], leads).reshape(-1, self._steps, series.members, *self._grid.shape)
            daily = REDUCTIONS[self.data.daily](steps, axis=1)
            present = np.isfinite(daily)  # the mean is over the members that have the whole day
            with np.errstate(invalid="ignore"):
                mean = daily.sum(axis=1, where=present, dtype=np.float64) / present.sum(axis=1)
            result[days[:: self._steps] - 1] = self._regridder()[0](mean)
        return result

    def _regridder(self) -> tuple[Regridder, bool]:
        """The archive's way to the domain where it fits this grid, and whether it does."""
        try:
            return regridder_for(self.data, self._grid, self.domain, self._options), True
        except UnsuitableWeights:  # which is found out only once
            self.data = self.data.model_copy(update={"weights": None})
            return regridder_for(self.data, self._grid, self.domain, self._options), False

    def _check_files(self, like: Description, calendar: Calendar) -> Grid:
        series, options = self._series, self._options
        first, timing = series.first, series.first.times
        if "forecast" not in options.names and quantity(first.about) != like.name:
            check_alike(
                like, first.about, f"the forecasts of {self.name}", options.remedy("forecast", first.name)
            )
        if series.calendar != calendar:
            raise UserError(
                f"{first} has the {series.calendar.name} calendar and the data has {calendar.name}, so their "
                "days cannot be matched. Give forecasts of the same weather."
            )
        if not timing.lead_known:
            raise UserError(
                f"{first} needs a start time and a lead. Name the two with {options.remedy('start')} and "
                f"{options.remedy('lead')}."
            )
        if timing.doubtful:  # with no observations at hand, the two readings cannot be tried
            raise UserError(
                f"The coordinate {timing.coordinate!r} of {first} could be the start or the valid time. Set "
                f"{options.remedy('start', timing.coordinate)} or "
                f"{options.remedy('valid', timing.coordinate)}."
            )
        if first.statistic == "running_sum" or (first.is_sum and timing.length <= 0 and not first.statistic):
            raise UserError(
                f"{first} may be summed from the forecast's start. Give values for each step; if they are "
                f"that already, set {first.setting('statistic')}=sum."
            )
        axes = [] if series.sites.points is None else [np.unique(axis) for axis in series.sites.points.T]
        if not axes or len(axes[0]) * len(axes[1]) != series.sites.count or series.sites.names is not None:
            raise UserError(
                f"{first} is not on one latitude-longitude grid. If it is, name the axes with "
                f"{options.remedy('latitude')} and {options.remedy('longitude')}."
            )
        if reason := shortfall(grid := Grid.of(*axes), self.domain):
            raise UserError(f"The grid of {first} {reason}. Give a reference that covers all of it.")
        return grid

    def _check_days(self, leads: np.ndarray) -> None:
        if not self._table.size:
            raise UserError(
                f"The reference {self.name} covers no whole day from 1 to {self._leads} days after its "
                f"starts. Its leads in hours: {in_hours(leads)}. Give every step of a day, and check the "
                "lead's units."
            )
        for variable in (
            placed.variable for placed in self._series.files if self._steps == 1 and not self._series.days
        ):
            if variable.statistic in REDUCTIONS and variable.statistic != self.data.daily:
                raise UserError(
                    f"data.daily is {self.data.daily}, but {variable} is the daily {variable.statistic}. "
                    "Give the same statistic or shorter steps; or, if the file is wrong about itself, set "
                    f"{variable.setting('statistic')}={self.data.daily}."
                )

    def _notes(self, units: str) -> Iterator[str]:
        series, daily, leads = self._series, self.data.daily, np.unique(self._table[1])
        whole = len(leads) > 1 and len(leads) == np.ptp(leads) + 1
        yield (
            f"{describe_series(series)}; on {self._grid}. Used: {len(self.starts):,} starts "
            f"({describe_days(self.starts, series.calendar)}); leads in days: "
            f"{f'{leads[0]} to {leads[-1]}' if whole else ', '.join(map(str, leads))}."
        )
        clocks = " or ".join(map(clock, np.unique(self._table[2] % DAY)[::-1]))
        yield f"Its forecast starts at {clocks} UTC on the last day that distheat's network sees."
        if series.days:
            yield f"A day is the {daily} of all the periods that fill it."
        elif self._steps == 1:
            yield f"It has one value a day, taken as the daily {daily} of the date on which its lead falls."
        else:
            yield (
                f"A day is the {daily} of all its {self._steps} steps, {describe_step(DAY // self._steps)} "
                "apart."
            )
        if series.members > 1:
            yield f"It is an ensemble: the mean of its {series.members} members is scored as one forecast."
        if self.data.weights and not self._regridder()[1]:
            yield "data.weights is for another grid, so conservative weights are computed."
        if units and not series.units:
            yield f"{series.first.name} has no units, and is taken to be in {units}."
        if not quantity(series.first.about) and series.first.name != self._target:
            yield f"{series.first.name!r} is taken for {self._target}."
        yield from (*assumptions(series, "each forecast"), *series.warnings)
