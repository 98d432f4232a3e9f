"""Finds the competing forecasts that an ensemble is compared with, and puts them on its sites."""

from dataclasses import replace

import numpy as np

from distheat.core.errors import UserError
from distheat.readers.contents.sites import Sites, locate
from distheat.readers.contents.variable import Timer
from distheat.readers.conventions.choosing import check_alike
from distheat.readers.conventions.names import KNOWN, MASK
from distheat.readers.conventions.options import ReadOptions
from distheat.readers.forecasts.assembly import (
    Variables,
    assemble,
    open_forecasts,
)
from distheat.readers.forecasts.clocks import Stamping, dated_like
from distheat.readers.forecasts.conversion import Conversion, to_days, to_stations
from distheat.readers.forecasts.series import Series
from distheat.settings.verify import Reference


def deterministic_runs(
    variables: Variables, chosen: Variables, obs: str, timer: Timer, units: str
) -> dict[str, Series]:
    """The deterministic forecasts beside the ensemble, by their usual names only."""
    shapes = {source: set(data.dims) - {data.find("member", data.dims)} for source, data in chosen}
    taken = {obs, *(data.key for _, data in chosen)}
    runs: dict[str, Variables] = {}
    for source, data in variables:
        if (
            data.options.find("deterministic", [data.key])
            and data.key not in taken
            and set(data.dims) == shapes.get(source)
        ):
            runs.setdefault(data.key, []).append((source, data))
    assembled = {name: assemble(own, "forecast", timer) for name, own in runs.items()}
    return {name: replace(series, units=series.units or units) for name, series in assembled.items()}


def open_competitor(name: str, reference: Reference, forecast: Series, conversion: Conversion) -> Series:
    """A reference in files of its own. It inherits the ensemble's selection, where that applies."""
    like, select = conversion.described(forecast.first.about), forecast.first.source.options.given.select
    aliases = {"time": "start"} | dict.fromkeys(set(KNOWN) - {MASK}, "forecast")
    options = ReadOptions(reference, f"evaluate.references.{name}", aliases, inherited=select)
    other = open_forecasts(reference.source, options, like)
    if "forecast" not in options.names:
        remedy = options.remedy("forecast", other.first.name)
        doubts = check_alike(
            like, conversion.described(other.first.about), f"the forecasts of {name}", remedy
        )
        other = replace(other, warnings=(*other.warnings, *doubts))
    return other if conversion.daily else dated_like(other, Stamping.of(forecast.first.times))


def beside_ensemble(
    name: str, other: Series, forecast: Series, leads: np.ndarray, conversion: Conversion
) -> Series:
    """A reference on the ensemble's sites, converted as the ensemble is."""
    whose, ours, theirs = f"the forecasts of {name!r}", forecast.sites, other.sites
    if (
        conversion.interpolate
        and theirs.names is None
        and theirs.count > 1
        and not _lists_stations(theirs, ours)
    ):
        other = to_stations(other, ours, conversion.interpolate, whose)
    other = to_days(other, conversion, whose)
    if other.stencil:
        places = np.where(other.stencil.inside, np.arange(ours.count), -1)
    elif other.first.source.role == "forecast" and not theirs.labelled:
        places = np.arange(ours.count)  # they share the dimension itself
    else:
        places = locate(ours, theirs, ("the forecasts", f"the reference {name!r}"))
    shared = np.isin(other.records[0], forecast.records[0]) & np.isin(other.records[1], leads)
    if other.calendar != forecast.calendar or not shared.any() or (places < 0).all():
        raise UserError(
            f"The reference {name!r} does not overlap the ensemble. It needs the same calendar, and some of "
            "the same starts, leads and sites."
        )
    return other.on(ours, places)


def _lists_stations(among: Sites, wanted: Sites) -> bool:
    """Whether sites without names are a list of the very stations, and so no grid to interpolate from."""
    if among.points is None:
        return True
    return among.weights() is None and bool(
        (locate(among, wanted, ("a reference", "the forecasts")) >= 0).any()
    )
