"""A source in words: what it holds, and how it will be read."""

from collections.abc import Iterator, Sequence

import numpy as np

from distheat.core.errors import UserError
from distheat.readers.archive.archive import Archive
from distheat.readers.archive.catalog import Recipe
from distheat.readers.archive.fields import Finder
from distheat.readers.archive.notes import dated
from distheat.readers.archive.requirements import too_short
from distheat.readers.archive.survey import Stored
from distheat.readers.archive.timeline import Timeline
from distheat.readers.conventions.variables import recognise
from distheat.settings.data import DataSettings

_LEVELS_LISTED = 13


def contents(found: Sequence[Stored], data: DataSettings) -> Iterator[tuple[str, str]]:
    """A label and a line for each variable, grid, calendar and period."""
    groups = _by_name(found)
    for name, group in groups.items():
        yield "Variable", f"{name}: {_variable(group, data)}"
    for grid in dict.fromkeys(stored.grid for stored in found):
        yield "Grid", f"{grid}; {grid.shortfall() or 'global'}"
    for calendar in dict.fromkeys(stored.stamps.calendar.name for stored in found if stored.stamps):
        yield "Calendar", "standard (proleptic_gregorian)" if calendar == "proleptic_gregorian" else calendar
    periods: dict[str, list[str]] = {}
    for name, line in _timelines(groups, data).items():
        periods.setdefault(_period(line), []).append(name)
    for period, names in periods.items():
        yield "Period", period + (f": {', '.join(names)}" if len(periods) > 1 else "")


def shortness(found: Sequence[Stored], data: DataSettings) -> str | None:
    """Why no variable has days enough for a sample, if none has."""
    lines = [line for line in _timelines(_by_name(found), data).values() if line.days.size]
    reasons = [too_short(line.days, line.calendar) for line in lines]
    return reasons[0] if reasons and all(reasons) else None


def method(archive: Archive) -> Iterator[tuple[str, str]]:
    """A label and a line for each input, the target, the mask and the cube."""
    catalog, data = archive.catalog, archive.data
    for recipe in catalog.inputs:
        yield "Input", _recipe(recipe, archive)
    yield "Target", _recipe(catalog.target, archive)
    if catalog.mask:
        yield "Land", f"from {catalog.mask.stored.name}"
    way = "the weight file" if data.weights else f"{data.regrid} regridding"
    yield "Cube", f"6 faces of {data.face_size} × {data.face_size}, by {way}"
    yield "Days", dated(archive.days, archive.calendar)


def _by_name(found: Sequence[Stored]) -> dict[str, list[Stored]]:
    groups: dict[str, list[Stored]] = {}
    for stored in found:
        groups.setdefault(stored.name, []).append(stored)
    return groups


def _timelines(groups: dict[str, list[Stored]], data: DataSettings) -> dict[str, Timeline]:
    finder, lines = Finder([], data), {}
    for name, group in groups.items():
        if timed := [stored for stored in group if stored.stamps]:
            try:
                lines[name] = finder.timeline(timed)
            except UserError:  # it is raised again if the variable is needed
                continue
    return lines


def _variable(group: list[Stored], data: DataSettings) -> str:
    first = group[0]
    named = [name for name, given in data.names.items() if given.lower() == first.name.lower()]
    meaning = named[0] if named else (recognise(first.signs) or (first.signs.long_name,))[0]
    words = [meaning] if meaning and meaning != first.name else []
    words.append(" or ".join(dict.fromkeys(stored.units or "no units" for stored in group)))
    levels = sorted({level for stored in group for level in stored.levels})
    if len(levels) > _LEVELS_LISTED:
        words.append(f"{len(levels)} levels from {levels[0]:g} to {levels[-1]:g} hPa")
    elif levels:
        words.append(f"at {', '.join(f'{level:g}' for level in levels)} hPa")
    words += [f"{dim} has {choices}" for dim, choices in first.undecided.items()]
    return "; ".join(words if first.stamps else [*words, "no time axis"])


def _period(line: Timeline) -> str:
    days = np.union1d(line.days, line.incomplete)
    if not days.size:
        return f"no days, with values {line.describe()}"
    steps = "a single time step" if len(line.seconds) == len(days) == 1 else line.describe()
    text = f"{dated(days, line.calendar)}, {steps}"
    return f"{text}; {len(line.incomplete):,} incomplete" if line.incomplete.size else text


def _recipe(recipe: Recipe, archive: Archive) -> str:
    channel, needs, statistic = recipe
    head = f"{channel} [{channel.units or 'no units'}]"
    if not needs:
        return f"{head}: computed from the date and latitude"
    fields = [archive.catalog.field(name, channel.level) for name in needs]
    names = " and ".join(field.parts[0].stored.name for field in fields)
    text = f"derived from {names}" if len(needs) == 2 else f"read from {names}"
    for part in fields[0].parts:
        if (part.scale, part.offset) != (1, 0):
            given = Finder([], archive.data).declared_units(needs[0], part.stored)
            text += f", converted from {given}"
            break
    line = fields[0].timeline
    daily = "one value a day" if line.is_daily else f"daily {statistic} of values {line.describe()}"
    return f"{head}: {text}, {daily}"
