"""Makes a series daily, or takes it to stations, and says in notes and warnings how."""

from dataclasses import dataclass, replace

import numpy as np

from distheat.core.errors import UserError
from distheat.readers.contents.sites import Sites
from distheat.readers.conventions import units
from distheat.readers.conventions.choosing import quantity
from distheat.readers.conventions.dates import DAY, clock, describe_step, in_hours
from distheat.readers.conventions.names import EXTREMES, Description
from distheat.readers.forecasts.days import PERIODS, Days, StepTimes, from_instants, from_periods, sampling
from distheat.readers.forecasts.series import Series
from distheat.readers.forecasts.stencil import has_axes, stencil_for

WORDS = {"mean": "mean", "max": "maximum", "min": "minimum", "sum": "sum"}
_FEWEST_STEPS = 4  # a day; fewer get a warning
_NEARLY_A_DAY = 20 * 3600  # readings that lie this far apart are daily, whatever their hour
_NEAR_MIDNIGHT = 3 * 3600  # summer time moves a local midnight


@dataclass(frozen=True)
class Conversion:
    """The conversions that the user has asked for: by default, none."""

    daily: str | None = None  # mean, max, min or sum
    day_start: int = 0  # seconds from 00 UTC of a date to the beginning of its day
    interpolate: str | None = None  # bilinear or nearest

    @classmethod
    def of(cls, daily: str | None, day_start: str | None, interpolate: str | None) -> "Conversion":
        """The conversion that the settings of these names ask for."""
        if day_start is not None and daily is None:
            raise UserError(
                "data.day_start says when a day begins. Ask for days with data.daily=mean or max."
            )
        try:
            seconds = 60 * round(units.duration("0h" if day_start is None else day_start) / 60)
        except UserError:
            seconds = DAY
        if abs(seconds) >= DAY:
            raise UserError(
                f"data.day_start is {day_start!r}. Give the hours from 00 UTC to the beginning of the day, "
                "such as 5h for midnight in New York, or -9h for midnight in Tokyo."
            )
        return cls(daily, seconds, interpolate)

    def described(self, about: Description) -> Description:
        """The description of a variable once it has been converted."""
        return replace(about, statistic=self.daily) if self.daily else about


AS_STORED = Conversion()


def convert_pair(forecast: Series, obs: Series, conversion: Conversion) -> tuple[Series, Series]:
    """The forecasts at the observed sites, and both as days, as far as that is asked for."""
    if conversion.interpolate:
        forecast = to_stations(forecast, obs.sites, conversion.interpolate, "the forecasts")
    forecast = to_days(forecast, conversion, "the forecasts")
    obs = to_days(obs, conversion, "the observations")
    if forecast.days and obs.days and forecast.days.step == DAY:
        if any(timing.assumed_unit == "days" for timing in forecast.timings):
            raise UserError("The leads have no unit. Give it with data.units.lead=hours, or days.")
        if obs.days.step == DAY:
            raise UserError(
                "data.daily makes days of shorter steps, but the forecasts and the observations both have "
                "one value a day. Remove it; data.units.time=day matches daily values by date."
            )
    return forecast, obs


def to_days(series: Series, conversion: Conversion, whose: str, step: int | None = None) -> Series:
    """The series as daily values. `whose` names it in messages, as in "the forecasts".

    Of values at instants, those `step` seconds apart are used; by default, the step that all days have.
    """
    statistic, day_start = conversion.daily, conversion.day_start
    if statistic is None:
        return series
    steps, offsets, lengths = _steps(series)
    own_step, anchor = _sampling(series, steps)
    _check_statistic(series, statistic, own_step == DAY)
    notes, warnings, word = [], [], WORDS[statistic]
    day = f"a day, from {clock(day_start)} UTC{' on the date before' if day_start < 0 else ''},"
    if is_running := series.first.statistic == "running_sum" and steps.has_leads:
        lengths = np.full_like(lengths, -1)  # any bounds run from the start
        notes.append(f"In {whose}, each step is the rise of the running sum since the lead before.")
    if own_step == DAY and not is_running:
        days = _restamped(series, conversion, steps, offsets, lengths)
        notes.append(f"In {whose}, the one value of each date is taken for its daily {word}.")
        begins = np.unique((steps.valid + offsets - lengths // 2)[lengths == DAY] % DAY)
        if len(begins := begins[begins != day_start % DAY]):
            warnings.append(
                f"In {whose}, days begin at {clock(begins[0])} UTC, and not at {clock(day_start)}. To make "
                "the other days alike, set data.day_start."
            )
    elif statistic == "sum" or _are_periods(series, steps, lengths):
        ends = np.where(lengths > 0, steps.valid + offsets + lengths // 2, steps.valid)
        known = np.where(lengths > 0, lengths, _since_last_step(steps, own_step))
        days = from_periods(statistic, day_start, steps, ends, known)
        assumed = " Each is taken to end at its stamp." if (lengths < 0).all() else ""
        notes.append(f"In {whose}, {day} is the {word} of the periods that fill it.{assumed}")
    else:
        step = step if step not in (None, PERIODS, DAY) else None
        days = from_instants(statistic, day_start, steps, used := step or own_step, anchor)
        notes.append(f"In {whose}, {day} is the {word} of {DAY // used} values, {describe_step(used)} apart.")
        if _has_finer(steps, used):
            notes[-1] += " Steps between them are not used, so that all days are alike."
        if DAY // used < _FEWEST_STEPS:
            warnings.append(f"In {whose}, {DAY // used} values a day say little of the daily {word}.")
    if not len(days.starts):
        raise UserError(_no_whole_day(series, steps, days, day_start))
    if days.incomplete:
        count = f"{days.incomplete:,} days lack" if days.incomplete > 1 else "1 day lacks"
        warnings.append(f"In {whose}, {count} a step. Only whole days are used.")
    said: dict = {"notes": (*series.notes, *notes), "warnings": (*series.warnings, *warnings)}
    return replace(series, days=days, is_running_sum=is_running, **said)


def has_uneven_periods(series: Series) -> bool:
    """Whether values stand for parts of a day that lengthen with the lead, so that no one step will do."""
    steps, _, lengths = _steps(series)
    step = _sampling(series, steps)[0]
    return step < DAY and _are_periods(series, steps, lengths) and _has_finer(steps, step)


def _are_periods(series: Series, steps: StepTimes, lengths: np.ndarray) -> bool:
    return bool((lengths > 0).any() or series.first.times.closes or (steps.has_leads and _held(series)))


def _steps(series: Series) -> tuple[StepTimes, np.ndarray, np.ndarray]:
    """Each record once, with the offset of the middle of its period and that period's length."""
    table = np.hstack(
        [np.stack([t.starts, t.leads, t.offsets, t.lengths])[:, t.usable] for t in series.timings]
    )
    table = table[:, np.lexsort((table[1], table[0]))]
    starts, leads, offsets, lengths = table[:, np.append(True, np.diff(table[:2]).any(axis=0))]
    has_leads = series.first.keys[0] != "obs" and series.first.times.lead_known
    return StepTimes(starts, leads, has_leads), offsets, lengths


def _sampling(series: Series, steps: StepTimes) -> tuple[int, int]:
    """The step of the series, which is a day for daily values, and a lead or a time that lies on it."""
    if steps.has_leads:
        return sampling(steps.leads - steps.leads.min() // DAY * DAY)
    step = _commonest(np.diff(steps.starts)) if len(steps.starts) > 1 else DAY
    if step >= _NEARLY_A_DAY:
        return DAY, 0
    if DAY % step:
        raise UserError(
            f"The times of {series.first} mostly lie {describe_step(step)} apart, which does not divide a "
            "day. Give values at regular times, or daily ones."
        )
    return step, _commonest(steps.starts % step)


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _has_finer(steps: StepTimes, step: int) -> bool:
    return len(np.unique((steps.leads if steps.has_leads else steps.starts) % step)) > 1


def _since_last_step(steps: StepTimes, step: int) -> np.ndarray:
    """The length of periods that end at their stamps. One that follows a missing lead does not cover it."""
    if not steps.has_leads:
        return np.full(len(steps.starts), step)
    leads = np.unique(steps.leads)
    gaps = np.diff(leads, prepend=0)
    return np.minimum(gaps, np.append(gaps[1:], gaps[-2]))[np.searchsorted(leads, steps.leads)]


def _held(series: Series) -> str:
    """The statistic that each value is of its period, by the file's attributes or the variable's name."""
    by_name = {name: statistic for statistic, name in EXTREMES.items()}
    return series.first.statistic or by_name.get(quantity(series.first.about), "")


def _check_statistic(series: Series, statistic: str, is_daily: bool) -> None:
    first, held = series.first, _held(series)
    is_sum = held in ("sum", "running_sum") or (first.is_sum and not held)
    if is_sum and statistic != "sum":
        raise UserError(f"{first} is a sum over time, and data.daily is {statistic}. Set data.daily=sum.")
    if statistic == "sum" and held != "sum" and units.conversion(series.units, units.RAIN_RATE):
        raise UserError(
            f"{first} is a rate, in {series.units!r}, so its steps cannot be added up. Set data.daily=mean; "
            f"or, if each value is an amount, set {first.setting('statistic')}=sum."
        )
    if not is_sum and held not in ("", statistic) and (is_daily or held != "mean" or statistic == "sum"):
        raise UserError(
            f"data.daily is {statistic}, but {first} is the {WORDS[held]} of each "
            f"{'day' if is_daily else 'step'}. Give another variable or change data.daily; or, if the file "
            f"is wrong about itself, set {first.setting('statistic')}={statistic}."
        )


def _restamped(
    series: Series, conversion: Conversion, steps: StepTimes, offsets: np.ndarray, lengths: np.ndarray
) -> Days:
    """Days of values that are daily already, stamped at their beginning like those that are made."""
    day_start, stamps = conversion.day_start, steps.valid + offsets
    dates = stamps // DAY
    if (lengths > 0).all():  # the day that holds the middle of the period
        dates = (stamps - day_start) // DAY
    elif day_start and (stamps % DAY).any():  # a local midnight that was converted to UTC keeps its date
        nearest, apart = np.divmod(stamps - day_start + _NEAR_MIDNIGHT, DAY)
        dates = np.where(apart <= 2 * _NEAR_MIDNIGHT, nearest, dates)
    begins = dates * DAY + day_start
    keys = np.sort(steps.keys(begins))
    if not np.diff(keys).all():
        raise UserError(
            f"{series.first} mostly has one value a day, but more on some dates. Give values at regular "
            "times, or one for each day."
        )
    days = Days.of(conversion.daily or "mean", DAY, steps, begins, np.ones(len(begins)))
    ends = stamps + lengths.clip(0) // 2
    complete = steps.valid + max(timing.complete_after for timing in series.timings)
    overrun, complete_after = (ends - begins - DAY).max(initial=0), (complete - begins).max(initial=DAY)
    return replace(days, overrun=int(overrun), complete_after=int(complete_after))


def _no_whole_day(series: Series, steps: StepTimes, days: Days, day_start: int) -> str:
    text = f"{series.first} covers no whole day that begins at {clock(day_start)} UTC."
    if steps.has_leads:
        text += f" Its leads in hours: {in_hours(steps.leads)}."
    if days.step == PERIODS:
        return (
            f"{text} Its values stand for periods, which must fill the day exactly: give them all, and set "
            "data.day_start to an hour at which one begins."
        )
    return f"{text} A day needs a value every {describe_step(days.step)}: give every step."


def to_stations(series: Series, stations: Sites, method: str, whose: str) -> Series:
    """The series on a grid, interpolated to the stations. Those outside the grid get no values."""
    grid = series.sites
    if grid.points is None or grid.names is not None:
        raise UserError(
            f"data.interpolate needs a grid with latitudes and longitudes, but {whose} are for {grid}. "
            "Remove it; stations are matched by name or position."
        )
    if stations.points is None:
        raise UserError(
            "data.interpolate needs the latitude and longitude of each site, and the observations "
            f"({stations}) have none. Add them, or name them with data.names.latitude and longitude."
        )
    if method == "bilinear" and not has_axes(grid):
        raise UserError(
            f"The points of {whose} ({grid}) do not lie on rows of latitude and columns of longitude, which "
            "bilinear interpolation needs. Set data.interpolate=nearest."
        )
    stencil, places = stencil_for(grid, stations.points, method)
    if not stencil.inside.any():
        raise UserError(
            f"All the observed sites ({stations}) lie outside the grid of {whose} ({grid}). Check their "
            "positions; longitudes west of Greenwich are negative, or over 180."
        )
    around, warnings = series.on(stencil.points, places), []
    starts, leads = around.records
    last = len(starts) - 1  # the first may be lead 0, at which some variables have no values
    lacking = np.isnan(around.read(starts[last:], leads[last:])[0, 0]).all(axis=0)
    kept = (stencil.weights * ~lacking[stencil.corners]).sum(axis=1)
    if not lacking.all() and (beside := stencil.inside & (kept < 1 - 1e-5)).any():
        warnings.append(
            f"In {whose}, grid points with no value lie beside {stations.take(np.flatnonzero(beside))}. The "
            "other points stand in where they carry at least half of the weight; else the value is missing."
        )
    how = "interpolated bilinearly" if method == "bilinear" else "taken from the nearest point"
    note = f"At each site, {whose} are {how} on their grid: {grid}. Height is not allowed for."
    notes, all_warnings = (*series.notes, note), (*series.warnings, *warnings)
    return replace(around, sites=stations, stencil=stencil, notes=notes, warnings=all_warnings)
