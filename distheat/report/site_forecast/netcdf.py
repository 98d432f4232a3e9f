"""Probabilities as a NetCDF file that follows the CF conventions, written a few starts at a time."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from distheat.core.formats import VERSIONS
from distheat.readers.conventions.dates import DAY
from distheat.report.cf_attributes import global_attributes, valid_text
from distheat.report.site_forecast.fields import Fields, Places, Product

VERSION = "distheat_site_forecast_version"
_CHUNK_VALUES = 1 << 16


def write_netcdf(path: Path, product: Product, pieces: Iterable[Fields], is_test_period: bool) -> None:
    """The test period gets a dimension `start` and the variable `event`. Otherwise there is one start."""
    along = ("start",) * is_test_period
    with netCDF4.Dataset(path, "w") as file:
        for dimension in along:
            file.createDimension(dimension, None)
        times = _define_times(file, product, along)
        sites, labels = _define_sites(file, product.places)
        _define_fields(file, product, along, sites, " ".join([*(t for t in times if t != "start"), *labels]))
        done, title = 0, "in the test period"
        for fields in pieces:
            into = slice(done, done := done + len(fields.starts))
            valid = product.valid(fields.starts)
            values = {"time": valid, "date": (valid - product.late) // DAY * DAY}
            values = {name: values.get(name, fields.starts) for name in times}
            for name in ("probability", "score", "threshold", "mean_anomaly", *["event"] * is_test_period):
                values[name] = product.places.arranged(np.moveaxis(getattr(fields, name), -3, 0))
            for name, array in values.items():
                if name == "event":
                    array = np.nan_to_num(array, nan=-1).astype(np.int8)
                file[name][into if is_test_period else ...] = array if is_test_period else array[0]
            if not is_test_period:
                title = product.issue(fields.starts[0])
        file.setncatts(_attributes(product, title, is_test_period))


def _add(file: Any, name: str, dimensions: tuple[str, ...], values: np.ndarray, **attributes: Any) -> None:
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
    fill = np.nan if values.dtype.kind == "f" and np.isnan(values).any() else None
    variable = file.createVariable(name, values.dtype, dimensions, fill_value=fill)
    variable[...] = values
    variable.setncatts(attributes)


def _define_times(file: Any, product: Product, along: tuple[str, ...]) -> list[str]:
    """Adds the quantiles and the leads. Returns the variables that are to hold times."""
    leads = product.leads
    _add(file, "quantile", ("quantile",), np.array(product.quantiles), long_name="quantile q", units="1")
    file.createDimension("lead", len(leads))
    times = {"time": ((*along, "lead"), {"standard_name": "time", "long_name": "valid time of the event"})}
    if product.lead_known:
        leads = leads if (leads % 1).any() else leads.astype(np.int32)
        _add(file, "lead", ("lead",), leads, standard_name="forecast_period", long_name="lead", units="days")
        about = {"standard_name": "forecast_reference_time", "long_name": "start of the forecast"}
        times["start" if along else "forecast_reference_time"] = (along, about)
    if product.late:
        times["date"] = ((*along, "lead"), {"long_name": "date that the valid time stands for"})
    for name, (dimensions, about) in times.items():
        variable = file.createVariable(name, np.float64, dimensions)
        variable.setncatts(about | {"units": "seconds since 1970-01-01", "calendar": product.calendar.name})
    return list(times)


def _define_sites(file: Any, places: Places) -> tuple[tuple[str, ...], list[str]]:
    """The dimensions that the sites span, and the variables that label them."""
    north = {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"}
    east = {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"}
    if places.on_axes:
        _add(file, "latitude", ("latitude",), places.axes[0], axis="Y", **north)
        _add(file, "longitude", ("longitude",), places.axes[1], axis="X", **east)
        return ("latitude", "longitude"), []
    dimensions = ("site" if places.names is None else "station",) * places.has_dimension
    labels = []
    for dimension in dimensions:
        file.createDimension(dimension, places.count)
    if places.names is not None:
        names = np.array([valid_text(name).encode() for name in places.names], "S")
        letters = places.arranged(names.view("S1").reshape(places.count, -1).T).T
        # CF links the label by another name than its dimension's, and xarray selects only by that one.
        for name in ("station_name", *dimensions):
            _add(file, name, (*dimensions, "letter"), letters, long_name="station", _Encoding="utf-8")
        labels.append("station_name")
    if places.points is not None:
        _add(file, "latitude", dimensions, places.arranged(places.points[:, 0]), **north)
        _add(file, "longitude", dimensions, places.arranged(places.points[:, 1]), **east)
        labels += ["latitude", "longitude"]
    return dimensions, labels


def _define_fields(
    file: Any, product: Product, along: tuple[str, ...], sites: tuple[str, ...], coordinates: str
) -> None:
    def define(name: str, what: str, comment: str, kind: type = np.float32, **more: Any) -> None:
        dimensions = (*along, *["quantile"] * (name != "mean_anomaly"), "lead", *sites)
        sizes = [len(file.dimensions[one]) for one in dimensions[len(along) :]]
        starts = [max(1, min(64, _CHUNK_VALUES // int(np.prod(sizes))))] * len(along)
        if product.places.count > _CHUNK_VALUES:
            sizes[: -len(sites)] = [1] * (len(sizes) - len(sites))
        fill = np.nan if kind is np.float32 else -1
        variable = file.createVariable(
            name, kind, dimensions, zlib=True, complevel=1, chunksizes=[*starts, *sizes], fill_value=fill
        )
        attributes = {"long_name": valid_text(what), "comment": comment, "coordinates": coordinates, **more}
        variable.setncatts({key: value for key, value in attributes.items() if len(value)})

    target, method = product.target, product.method
    event = f"The event is {product.event_words}."
    define(
        "probability", f"probability of an extreme of {target}", f"{event} By the method {method}.", units="1"
    )
    define("score", f"score of the method {method}", "It ranks cases, and is not calibrated.", units="1")
    define(
        "threshold", f"value of {target} beyond which it is extreme", event, units=valid_text(product.units)
    )
    define(
        "mean_anomaly",
        f"ensemble mean of the standardised anomaly of {target}",
        "In local standard deviations from the mean for the time of year. No bias is removed.",
        units="1",
    )
    if along:
        flags: dict = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "no_event event"}
        define("event", "whether the event occurred", "Missing for what is no test case.", np.int8, **flags)
        if product.places.weights is not None:
            weights = product.places.arranged(np.asarray(product.places.weights, np.float64))
            _add(file, "weight", sites, weights, long_name="weight of the site in all scores", units="1")
    for name, what in (
        ("brier_skill", "Brier skill of the probabilities"),
        ("event_rate", "share of events"),
    ):
        values = getattr(product, name).astype(np.float32)
        _add(file, name, ("quantile", "lead"), values, long_name=f"{what} in the test period", units="1")


def _attributes(product: Product, when: str, is_test_period: bool) -> dict[str, Any]:
    title = f"Probabilities of {product.event.tail} extremes of {product.target} {when}"
    command = "export" if is_test_period else "forecast"
    shared = global_attributes(product, title, command, "\n".join(product.notes))
    return shared | {VERSION: np.int32(VERSIONS["site_forecast"])}
