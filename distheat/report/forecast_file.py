"""A forecast as a NetCDF file that follows the CF conventions."""

import tempfile
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from distheat.core.calendars import TIME_UNITS
from distheat.core.formats import VERSIONS
from distheat.core.storage import Folder, explained
from distheat.grids.latlon import latitude_edges, longitude_edges
from distheat.readers.files.datasets import open_netcdf
from distheat.report.cf_attributes import global_attributes
from distheat.report.forecast_fields import Forecast
from distheat.report.site_forecast.netcdf import VERSION as SITES_VERSION

_VERSION = "distheat_forecast_version"
_FIELD = ("quantile", "lead", "latitude", "longitude")


def forecast_netcdf(forecast: Forecast) -> bytes:
    bounds = _bounds(forecast)
    dataset = xr.Dataset(_variables(forecast) | bounds, _coordinates(forecast), _attributes(forecast))
    for name in [*dataset.coords, *bounds]:
        dataset[name].encoding["_FillValue"] = None
    for name in bounds:
        dataset[name].encoding["coordinates"] = None
    for name in ("probability", "score", "threshold", "mean_anomaly"):
        field = dataset[name]
        field.encoding.update(zlib=True, complevel=1, chunksizes=(1,) * (field.ndim - 2) + field.shape[-2:])
    # Through a file, because what netCDF4 writes to memory cannot be opened for appending.
    with explained("write a temporary file"), tempfile.TemporaryDirectory(prefix="distheat-") as folder:
        path = Path(folder, "forecast.nc")
        dataset.to_netcdf(path, engine="netcdf4")
        return path.read_bytes()


def is_forecast(folder: Folder, name: str) -> bool:
    """Whether an existing file is one of our forecasts."""
    content = None if folder.is_local else folder.read_bytes(name)
    try:
        with (
            open_netcdf((folder / name).url)
            if content is None
            else netCDF4.Dataset(name, memory=content) as file
        ):
            return bool({_VERSION, SITES_VERSION} & set(file.ncattrs()))
    except (OSError, ValueError):
        return False


def _variables(forecast: Forecast) -> dict[str, tuple]:
    def variable(values: np.ndarray, dimensions: tuple, name: str, comment: str, units: str = "1") -> tuple:
        attributes = {"long_name": name, "comment": comment} | ({"units": units} if units else {})
        return dimensions, np.asarray(values, np.float32), attributes

    flags = {
        "long_name": "whether the training days cover this time of year",
        "flag_values": np.array([0, 1], np.int8),
        "flag_meanings": "out_of_season in_season",
    }
    return {
        "probability": variable(
            forecast.probability,
            _FIELD,
            f"probability of an extreme of {forecast.target}",
            f"The event is {forecast.event_words}. Calibrated on the run's validation period.",
        ),
        "score": variable(
            forecast.score,
            _FIELD,
            "power mean of the members' scores"
            if forecast.method == "power"
            else f"score of the method {forecast.method}",
            "It ranks cases, and is not a probability.",
        ),
        "threshold": variable(
            forecast.threshold,
            _FIELD,
            f"value of {forecast.target} beyond which a day is extreme",
            "It belongs to the mean over a cell of the model, which may be coarser than this grid.",
            forecast.units,
        ),
        "mean_anomaly": variable(
            forecast.mean_anomaly,
            _FIELD[1:],
            f"ensemble mean of the standardised anomaly of {forecast.target}",
            "In local standard deviations from the mean for the time of year.",
        ),
        "brier_skill": variable(
            forecast.brier_skill,
            _FIELD[:2],
            "Brier skill of the probabilities in the run's test period",
            "At 0 or below, they were no better than a constant forecast of event_rate.",
        ),
        "event_rate": variable(
            forecast.event_rate,
            _FIELD[:2],
            "share of cases with the event in the run's test period",
            "A probability near it says nothing unusual. It need not be 1 - quantile.",
        ),
        "in_season": ("lead", forecast.in_season.astype(np.int8), flags),
    }


def _coordinates(forecast: Forecast) -> dict[str, tuple]:
    def axis(name: str, units: str, letter: str) -> tuple:
        attributes = {"standard_name": name, "units": units, "axis": letter, "bounds": f"{name}_bounds"}
        return name, np.asarray(getattr(forecast, name), np.float64), attributes

    time = {"units": TIME_UNITS, "calendar": forecast.calendar.name}
    lead = {"standard_name": "forecast_period", "long_name": "days after the last input day", "units": "days"}
    valid = {"standard_name": "time", "long_name": "first day of the event", "bounds": "time_bounds"}
    start = {"standard_name": "forecast_reference_time", "long_name": "last input day"}
    return {
        "quantile": ("quantile", np.array(forecast.quantiles), {"long_name": "quantile q", "units": "1"}),
        "lead": ("lead", forecast.leads.astype(np.int32), lead),
        "latitude": axis("latitude", "degrees_north", "Y"),
        "longitude": axis("longitude", "degrees_east", "X"),
        "time": ("lead", (forecast.start + forecast.leads).astype(np.int32), valid | time),
        "forecast_reference_time": ((), np.int32(forecast.start), start | time),
    }


def _bounds(forecast: Forecast) -> dict[str, tuple]:
    def pairs(edges: np.ndarray) -> np.ndarray:
        return np.column_stack([edges[:-1], edges[1:]]).astype(np.float64)

    days = (forecast.start + forecast.leads[:, None] + np.arange(2)).astype(np.int32)
    return {
        "latitude_bounds": (("latitude", "ends"), pairs(latitude_edges(forecast.latitude))),
        "longitude_bounds": (("longitude", "ends"), pairs(longitude_edges(forecast.longitude))),
        "time_bounds": (("lead", "ends"), days),
    }


def _attributes(forecast: Forecast) -> dict[str, Any]:
    date = forecast.calendar.iso(forecast.start)
    title = f"Forecast of {forecast.event.tail} extremes of {forecast.target} from {date}"
    return global_attributes(forecast, title, "forecast") | {_VERSION: np.int32(VERSIONS["forecast"])}
