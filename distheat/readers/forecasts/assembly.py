"""Builds a field from the datasets that hold it, reading only their coordinates."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from distheat.core import limits
from distheat.core.errors import UserError
from distheat.readers.conventions.coordinates import attribute
from distheat.readers.conventions.units import conversion
from distheat.readers.forecasts.field import Field, Part
from distheat.readers.forecasts.reading import Reading, listing, spelled
from distheat.readers.forecasts.sites import Sites, label, locate, merge_sites, read_sites
from distheat.readers.forecasts.sources import Sources, member_coordinate
from distheat.readers.forecasts.timing import Timing

Timer = Callable[[xr.DataArray, xr.Dataset], Timing]
_DESCRIBING = ("start", "valid", "time", "lead", "station", "latitude", "longitude")


def assemble(sources: Sources, variables: Sequence[str], timer: Timer, units: str | None) -> Field:
    """`variables` has a name for each source, empty for one to pass over. `units` overrules the files."""
    parts, site_sets, member_sets, unit_sets = [], [], [], []
    known_sites: dict[object, Sites] = {}
    for (source, dataset), variable in zip(sources.items(), variables, strict=True):
        if not variable:
            continue
        data, selection = selected(dataset, variable, source.reading)
        timing = timer(data, dataset)
        member_dims, members = _members(data, dataset, source.reading)
        site_dims, sites = read_sites(data, dataset, source.reading, timing.dims + member_dims)
        site_sets.append(known_sites.setdefault(_key(sites), sites))
        member_sets.append(members)
        unit_sets.append(units or attribute(data, "units"))
        parts.append(Part(source, variable, selection, timing, member_dims + site_dims, *np.zeros((2, 0))))

    name = sources[parts[0].source].encoding["source"]
    if len(calendars := {part.timing.calendar.name for part in parts}) > 1:
        raise UserError(f"{name} and the files beside it mix the calendars {listing(sorted(calendars))}.")
    if len({part.timing.lead_known for part in parts}) > 1:
        raise UserError(f"Of {name} and the files beside it, only some state a lead. Give each its lead.")
    everywhere = merge_sites(list(known_sites.values()), name)
    places = {id(one): _places(everywhere, one, len(known_sites), name) for one in known_sites.values()}
    order = {one: place for place, one in enumerate(sorted(set().union(*member_sets), key=_natural))}
    if len(order) > limits.MEMBERS:
        raise UserError(f"{name} has {len(order):,} members, past the limit of {limits.MEMBERS:,}.")
    common = next(filter(None, unit_sets), "")
    parts = [
        replace(
            part,
            members=np.array([order[one] for one in members]),
            sites=places[id(sites)],
            conversion=_way(own, common, part.variable, "another of its files"),
        )
        for part, members, sites, own in zip(parts, member_sets, site_sets, unit_sets, strict=True)
    ]
    return Field(tuple(parts), everywhere, len(order), common)


def in_units(field: Field, units: str) -> Field:
    """The field converted to the units of the observations, where both are known."""
    scale, offset = _way(field.units, units, field.parts[0].variable, "the observations")
    parts = (
        replace(part, conversion=(part.conversion[0] * scale, part.conversion[1] * scale + offset))
        for part in field.parts
    )
    return replace(field, parts=tuple(parts), units=field.units and (units or field.units))


def selected(dataset: xr.Dataset, variable: str, reading: Reading) -> tuple[xr.DataArray, dict[str, int]]:
    """The variable with all that describes it as coordinates, and what `data.select` leaves of it."""
    present = [str(name) for name in dataset.data_vars if name != variable]
    describing = [name for role in _DESCRIBING for name in reading.find(role, present)]
    describing += [name for name in present if attribute(dataset[name], "cf_role")]
    data, source = dataset.set_coords(describing)[variable], dataset.encoding["source"]
    if data.dtype.kind not in "fiu":
        raise UserError(f"{variable!r} in {source} does not hold numbers. Name another with data.names.")
    selection = {}
    for wanted, value in reading.select.items():
        for name in spelled(wanted, list(map(str, data.dims))):
            labels = data[name].values
            if labels.dtype.kind in "fiu" and not isinstance(value, str):
                hits = np.flatnonzero(np.isclose(labels, value, rtol=1e-6, atol=0))
            else:
                hits = np.flatnonzero([label(one) == str(value) for one in labels])
            if not len(hits):
                raise UserError(f"{name!r} in {source} has no {value!r}, only {listing(labels)}.")
            selection[name] = int(hits[0])
    return data.isel(selection), selection


def _members(data: xr.DataArray, dataset: xr.Dataset, reading: Reading) -> tuple[tuple[str, ...], list[str]]:
    name = member_coordinate(data, reading)
    if name is None:
        return (), [""]
    labels = [label(value) for value in np.ravel(data[name].values)]
    if not labels:
        raise UserError(f"{dataset.encoding['source']} is empty: it holds no members.")
    if len(set(labels)) < len(labels):  # such as two lagged ensembles, joined
        labels = [f"{one}#{place}" for place, one in enumerate(labels)]
    return ((name,) if name in data.dims else ()), labels


def _natural(text: str) -> list:
    """Sorts m2 before m10."""
    return [(len(part), part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", text))]


def _key(sites: Sites) -> object:
    """Equal for equal sites, so that a thousand files share one copy."""
    names = None if sites.names is None else tuple(sites.names)
    return sites.count, names, None if sites.points is None else sites.points.tobytes()


def _places(everywhere: Sites, own: Sites, sets: int, name: str) -> np.ndarray:
    if sets == 1 and not own.labelled:
        return np.arange(own.count)
    return locate(everywhere, own, (name, "another file of the same set"))


def _way(units: str, to: str, variable: str, other: str) -> tuple[float, float]:
    way = conversion(units, to) if units and to else (1.0, 0.0)
    if way is None:
        raise UserError(
            f"{variable!r} is in {units!r} and {other} in {to!r}, which cannot be converted. Check that "
            "they are one quantity; data.units.forecast and data.units.obs overrule the files."
        )
    return way
