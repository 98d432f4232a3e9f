"""Other forecasts to compare the ensemble with: single runs in its files, and files of their own."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from distheat.core.errors import UserError
from distheat.readers.forecasts.assembly import Timer, assemble
from distheat.readers.forecasts.field import Field
from distheat.readers.forecasts.reading import Reading
from distheat.readers.forecasts.sites import locate
from distheat.readers.forecasts.sources import (
    Sources,
    check_named,
    member_coordinate,
    open_sources,
    variable_names,
)
from distheat.readers.forecasts.timing import read_timing
from distheat.settings.verify import Reference


def single_runs(
    sources: Sources, names: Sequence[str], reading: Reading, timer: Timer, units: str
) -> dict[str, Field]:
    """Only the usual names count: any other variable of that shape may be another quantity.

    `names` and `units` are those of the ensemble.
    """
    found: dict[str, list[str]] = {}
    for place, (dataset, name) in enumerate(zip(sources.values(), names, strict=True)):
        for single in reading.find("single", map(str, dataset.data_vars)) if name else ():
            dims = set(dataset[name].dims) - {member_coordinate(dataset[name], reading)}
            if set(dataset[single].dims) == dims and single not in (name, reading.names.get("obs")):
                found.setdefault(single, [""] * len(names))[place] = single
    given = reading.units.get("forecast")
    fields = {single: assemble(sources, where, timer, given) for single, where in found.items()}
    return {single: replace(field, units=field.units or units) for single, field in fields.items()}


def open_reference(name: str, reference: Reference, like: Reading, variable: str) -> Field:
    """`like` and `variable` are the ensemble's."""
    section = f"evaluate.references.{name}"
    reading = Reading(reference.names, reference.units, like.select, reference.anonymous, section=section)
    sources = open_sources(reference.source, reading, "reference")
    check_named(replace(reading, select={}), list(sources.values()))
    names = variable_names(list(sources.values()), reading, "forecast", variable)
    timer = partial(read_timing, reading=reading, beside_obs=False)
    return assemble(sources, names, timer, reading.units.get("forecast"))


def beside(name: str, other: Field, forecast: Field, leads: np.ndarray) -> Field:
    """A reference on the ensemble's sites."""
    ours, theirs = forecast.sites, other.sites
    if other.parts[0].source.role == "forecast" and not theirs.labelled:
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
