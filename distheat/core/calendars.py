"""Time as whole days since 1970-01-01, counted in the data's own calendar."""

from dataclasses import dataclass

import cftime
import numpy as np
from numpy.typing import ArrayLike

from distheat.core.errors import UserError
from distheat.core.periods import Date, Period, parse_date

TIME_UNITS = "days since 1970-01-01"
SEASONS = ("DJF", "MAM", "JJA", "SON")
_YEAR_LENGTHS = {"proleptic_gregorian": 365.2425, "noleap": 365.0, "all_leap": 366.0, "360_day": 360.0}
_ALIASES = {
    "standard": "proleptic_gregorian",
    "gregorian": "proleptic_gregorian",
    "365_day": "noleap",
    "366_day": "all_leap",
}


@dataclass(frozen=True)
class Calendar:
    """A calendar, by any of its CF names, which converts between day numbers and dates."""

    name: str = "proleptic_gregorian"

    def __post_init__(self) -> None:
        name = _ALIASES.get(self.name.lower(), self.name.lower())
        if name not in _YEAR_LENGTHS:
            raise UserError(
                f"The calendar {self.name!r} is not supported. Use standard, noleap, all_leap or 360_day."
            )
        object.__setattr__(self, "name", name)

    @property
    def year_length(self) -> float:
        """The mean number of days in a year."""
        return _YEAR_LENGTHS[self.name]

    def day(self, date: Date | str) -> int:
        """The day number of a date that exists in this calendar."""
        year, month, day = parse_date(date) if isinstance(date, str) else date
        if day > self._month_length(year, month):
            raise UserError(f"{year:04d}-{month:02d}-{day:02d} does not exist in the {self.name} calendar.")
        return int(cftime.date2num(cftime.datetime(year, month, day, calendar=self.name), TIME_UNITS))

    def span(self, period: Period) -> tuple[int, int]:
        """The first and last day numbers that lie within a period."""
        first, last = (
            self.day((year, month, min(day, self._month_length(year, month))))
            for year, month, day in (period.first, period.last)
        )
        return first + (period.first[2] > self._month_length(*period.first[:2])), last

    def within(self, days: ArrayLike, period: Period) -> np.ndarray:
        """Whether each day, whole or fractional, falls on a date of the period."""
        first, last = self.span(period)
        return (np.asarray(days) >= first) & (np.asarray(days) < last + 1)

    def phase(self, days: ArrayLike) -> np.ndarray:
        """The time of year in [0, 1). It runs evenly through leap days."""
        return np.asarray(days) / self.year_length % 1.0

    def years(self, days: ArrayLike) -> np.ndarray:
        """The year of each day."""
        return self._months_since_1970(days) // 12 + 1970

    def months(self, days: ArrayLike) -> np.ndarray:
        """The month of each day, 1 to 12."""
        return self._months_since_1970(days) % 12 + 1

    def iso(self, day: float) -> str:
        """The date of a day, whole or fractional, as year-month-day."""
        date = cftime.num2date(int(np.floor(day)), TIME_UNITS, self.name)
        return f"{date.year:04d}-{date.month:02d}-{date.day:02d}"

    def times(self, days: ArrayLike) -> np.ndarray:
        """Whole days as an xarray coordinate: datetime64 in the real calendar, else cftime dates."""
        numbers = np.asarray(days, np.int64)
        if self.name == "proleptic_gregorian":
            in_range = np.all(np.abs(numbers) < 106_000)  # nanoseconds overflow past 292 years
            return numbers.astype("datetime64[D]").astype("datetime64[ns]" if in_range else "datetime64[s]")
        return np.asarray(cftime.num2date(numbers, TIME_UNITS, self.name))

    def _month_length(self, year: int, month: int) -> int:
        return int(cftime.datetime(year, month, 1, calendar=self.name).daysinmonth)

    def _months_since_1970(self, days: ArrayLike) -> np.ndarray:
        whole = np.floor(days).astype(np.int64)
        if self.name == "proleptic_gregorian":
            return whole.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
        year, day = np.divmod(whole, int(self.year_length))
        ends = np.cumsum([self._month_length(1970, month) for month in range(1, 13)])
        return 12 * year + np.searchsorted(ends, day, side="right")


def season_of(calendar: Calendar, days: ArrayLike) -> np.ndarray:
    """The position among `SEASONS` of each day."""
    return calendar.months(days) % 12 // 3


def describe_days(days: ArrayLike, calendar: Calendar, most: int = 4) -> str:
    """Days as a few ranges of dates, for a message."""
    numbers = np.unique(np.asarray(days, np.int64))
    if not numbers.size:
        return "no days"
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    texts = [
        calendar.iso(run[0]) + (f" to {calendar.iso(run[-1])}" if len(run) > 1 else "") for run in runs[:most]
    ]
    return ", ".join(texts) + (f" and {len(runs) - most} more spans" if len(runs) > most else "")
