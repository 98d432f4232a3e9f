"""Time stamps as numbers in their own calendar."""

from typing import Any

import cftime
import numpy as np
import xarray as xr

from distheat.core.calendars import TIME_UNITS, Calendar
from distheat.core.errors import UserError

DAY = 86_400


def day_numbers(times: Any) -> tuple[np.ndarray, Calendar]:
    """Days since 1970 as float64, NaN where missing, from datetime64 or cftime values of any shape."""
    values = np.asarray(times)
    if values.dtype.kind == "M":
        seconds = (values.astype("datetime64[ms]").astype(np.int64) / 1000).round()
        return np.where(np.isnat(values), np.nan, seconds / DAY), Calendar()
    if values.dtype.kind == "O" and values.size and isinstance(values.flat[0], cftime.datetime):
        name = values.flat[0].calendar
        days = np.asarray(cftime.date2num(values.ravel(), TIME_UNITS, name), np.float64)
        return (days.reshape(values.shape) * DAY).round() / DAY, Calendar(name)
    raise UserError(
        f"The time coordinate holds {values.dtype} values that are not dates. "
        "It needs units such as 'hours since 1900-01-01'."
    )


def time_bounds(dataset: xr.Dataset, time: xr.DataArray) -> np.ndarray | None:
    """The first and last moment (..., 2) of each value's period in day numbers, if the file gives them."""
    declared = time.attrs.get("bounds") or time.encoding.get("bounds")
    for name in (declared, f"{time.name}_bnds", f"{time.name}_bounds"):
        if isinstance(name, str) and name in dataset.variables:
            bounds = dataset.variables[name]
            fits = set(time.dims) <= set(bounds.dims) and bounds.size == 2 * time.size
            if fits and bounds.dtype.kind in "MO":
                days = day_numbers(bounds.transpose(*time.dims, ...).values)[0]
                return np.sort(days.reshape(*time.shape, 2))
    return None


def describe_step(seconds: int) -> str:
    for length, word in ((DAY, "day"), (3600, "hour"), (60, "minute")):
        if seconds % length == 0:
            return f"{seconds // length} {word}{'s' if seconds != length else ''}"
    return f"{seconds} seconds"
