"""The moment that each of a variable's values stands for."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from distheat.core.calendars import Calendar
from distheat.core.errors import UserError
from distheat.readers.conventions.coordinates import attribute, find_coordinate
from distheat.readers.conventions.times import DAY, day_numbers, time_bounds
from distheat.readers.conventions.units import SECOND, conversion


@dataclass(frozen=True, eq=False)
class Stamps:
    """Seconds since 1970 in the file's order, to the minute. With time bounds, the middle of each period."""

    calendar: Calendar
    seconds: np.ndarray
    usable: np.ndarray  # false where the time is missing, or its period is shorter than the others
    cut_days: np.ndarray  # the days of those shorter periods
    span: int  # the usual length of a period; 0 with no bounds
    moved: bool  # whether the bounds put a value on another day than its stamp does


def read_stamps(dataset: xr.Dataset, time: xr.DataArray, file: str = "") -> Stamps:
    try:
        days, calendar = day_numbers(time.values) if time.size else (np.empty(0), Calendar())
    except UserError as error:
        raise UserError(f"{file}: {error}") from error
    days = stamped = np.atleast_1d(days) + _lead(time, file) / DAY
    usable, span = np.isfinite(days), 0
    bounds = time_bounds(dataset, time) if time.size else None
    if bounds is not None and np.isfinite(bounds).all():
        bounds = bounds.reshape(-1, 2)
        spans = _seconds(bounds[:, 1] - bounds[:, 0])
        # Bounds that stayed behind when the times were edited say nothing about them.
        if np.all((bounds[:, 0] - 1 <= days) & (days <= bounds[:, 1] + 1)):
            days, span = bounds.mean(axis=1), int(np.sort(spans)[len(spans) // 2])
            usable &= (spans >= span) | (span > DAY)
    seconds = _seconds(np.nan_to_num(days))
    cut_days = seconds[np.isfinite(days) & ~usable] // DAY
    moved = np.any(seconds[usable] // DAY != _seconds(stamped[usable]) // DAY)
    return Stamps(calendar, seconds, usable, cut_days, span, bool(moved))


def _seconds(days: np.ndarray) -> np.ndarray:
    """Times in floating point jitter, but a steady 23:59:59 is meant, and stays on its day."""
    exact = np.round(days * DAY).astype(np.int64)
    return exact if np.all(exact % DAY == DAY - 1) else (exact + 30) // 60 * 60


def _lead(time: xr.DataArray, file: str) -> float:
    """Seconds from a forecast's start to its valid time, if `time` is the start of forecasts at one lead."""
    name = find_coordinate(time, "lead")
    is_start = attribute(time, "standard_name") == "forecast_reference_time" or name == "prediction_timedelta"
    if name is None or not is_start or time.name == "valid_time" or time[name].size != 1:
        return 0.0
    lead = time[name].values.reshape(())
    if lead.dtype.kind == "m":
        return float(lead / np.timedelta64(1, "s"))
    way = conversion(attribute(time[name], "units"), SECOND)
    if lead and not way:
        raise UserError(f"The lead {name!r} in {file} has no units of time, so the valid times are unknown.")
    return float(lead) * way[0] if way else 0.0
