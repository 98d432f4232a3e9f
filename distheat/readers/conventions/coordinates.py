"""Recognises coordinates by CF attributes and by their usual names, in any letter case."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from distheat.core.errors import UserError
from distheat.readers.conventions.units import PASCAL, conversion

# role: (names, best first; CF standard names; CF units)
_SIGNS: dict[str, tuple[str, str, str]] = {
    "time": ("valid_time time date datetime", "time", ""),
    "latitude": ("latitude lat lats", "latitude", "degrees_north degree_north degrees_n degree_n"),
    "longitude": ("longitude lon lons long", "longitude", "degrees_east degree_east degrees_e degree_e"),
    "level": (
        "level pressure_level plev isobaricinhpa lev levels pressure isobaric",
        "air_pressure",
        "pa hpa mb mbar millibar millibars",
    ),
    "member": ("member number realization sample ensemble ensemble_member member_id ens", "realization", ""),
    "lead": ("prediction_timedelta lead_time lead leadtime step forecast_period", "forecast_period", ""),
}
ROLES = tuple(_SIGNS)


def find_coordinate(
    data: xr.Dataset | xr.DataArray, role: str, names: Mapping[str, str] | None = None
) -> str | None:
    """The name of the coordinate or dimension with one of the `ROLES`. `names[role]` settles it outright.

    For "time", the valid time wins over the start of a forecast.
    """
    present = list(dict.fromkeys(str(name) for name in (*data.dims, *data.coords)))
    if names and role in names:
        return match_name(names[role], present)
    usual, standard, units = (text.split() for text in _SIGNS[role])
    coordinates = {name: data.coords[name] for name in present if name in data.coords}
    by_name = [found for name in usual if (found := match_name(name, present))]
    by_standard = [name for name, one in coordinates.items() if attribute(one, "standard_name") in standard]
    by_units = [name for name, one in coordinates.items() if attribute(one, "units").lower() in units]
    if role == "time":
        by_units = [name for name, one in coordinates.items() if _holds_dates(one)]
        by_name = [name for name in by_name if name in by_units] or ([] if by_units else by_name)
    if by_name:  # a dimension wins over a scalar left behind by a selection
        return next((name for name in by_name if name in data.dims or data[name].ndim), by_name[0])
    for signed in (by_standard, by_units):
        best = [name for name in signed if name in data.dims] or signed
        if len(best) > 1:
            raise UserError(
                f"Both {best[0]!r} and {best[1]!r} could be the {role}. Say which under names.{role}."
            )
        if best:
            return best[0]
    return None


def match_name(wanted: str, present: list[str]) -> str | None:
    """The name as spelled, else the only one that differs from it in letter case alone."""
    if wanted in present:
        return wanted
    alike = [name for name in present if name.lower() == wanted.lower()]
    return alike[0] if len(alike) == 1 else None


def attribute(data: xr.Dataset | xr.DataArray | xr.Variable, name: str) -> str:
    """An attribute as text; empty if absent."""
    value = data.attrs.get(name, "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def pressure_levels(level: xr.DataArray, units: str | None = None) -> np.ndarray | None:
    """The levels in hPa, or None if the coordinate is not a pressure."""
    if level.dtype.kind not in "iuf":
        return None
    values = np.atleast_1d(level.values).astype(np.float64)
    units = units or attribute(level, "units")
    if not units:  # no pressure on Earth passes 1,100 hPa
        return values / 100 if values.max(initial=0) > 1100 else values
    way = conversion(units, PASCAL)
    if way and values.max(initial=0) * way[0] > 120_000:
        raise UserError(
            f"The levels {level.name!r} reach {values.max():g} {units}, which no pressure on Earth does. "
            "Give their true units in data.units.level."
        )
    return values * way[0] / 100 if way else None


def _holds_dates(coordinate: xr.DataArray) -> bool:
    if coordinate.dtype.kind == "O":
        return coordinate.size > 0 and hasattr(coordinate.values.flat[0], "calendar")
    return coordinate.dtype.kind == "M"
