"""A source in words: what it holds, and how it will be read."""

from collections.abc import Iterator, Sequence

import numpy as np

from distheat.core.errors import UserError
from distheat.core.storage import Arrays
from distheat.grids.region import Region
from distheat.readers.archive.archive import Archive
from distheat.readers.archive.catalog import Recipe
from distheat.readers.archive.notes import dated
from distheat.readers.archive.requirements import too_short
from distheat.readers.archive.timeline import Timeline
from distheat.readers.archive.variables import Finder, choices
from distheat.readers.contents.variable import FileVariable, in_files
from distheat.readers.conventions.names import recognise
from distheat.settings.data import DataSettings

_LEVELS_LISTED = 13


def contents(variables: Sequence[FileVariable], data: DataSettings) -> Iterator[tuple[str, str]]:
    """A label and a line for each variable, grid, calendar and period."""
    groups = _by_name(variables)
    for name, group in groups.items():
        yield "Variable", f"{name}: {_variable(group, data)}"
    for grid in dict.fromkeys(stored.grid for stored in variables):
        yield "Grid", f"{grid}; {grid.shortfall() or 'global'}"
    for calendar in dict.fromkeys(stored.times.calendar.name for stored in variables if stored.timing):
        yield "Calendar", "standard (proleptic_gregorian)" if calendar == "proleptic_gregorian" else calendar
    periods: dict[str, list[str]] = {}
    for name, line in _timelines(groups, data).items():
        periods.setdefault(_period(line), []).append(name)
    for period, names in periods.items():
        yield "Period", period + (f": {', '.join(names)}" if len(periods) > 1 else "")


def shortness(variables: Sequence[FileVariable], data: DataSettings, leads: int) -> str | None:
    """Why no variable has days enough for a sample, if none has."""
    lines = [line for line in _timelines(_by_name(variables), data).values() if line.days.size]
    reasons = [too_short(line.days, line.calendar, leads) for line in lines]
    return reasons[0] if reasons and all(reasons) else None


def what_was_read(archive: Archive, facts: Arrays | None = None, when: str = "") -> Iterator[tuple[str, str]]:
    """A label and a line for each input and target, the mask, the domain and the days.

    With the `facts` of some days that were read, the lines give the range of the values `when`.
    """
    catalog, data, domain = archive.catalog, archive.data, archive.domain
    groups = [[recipe for recipe in catalog.inputs if recipe.channel.name == name] for name in data.inputs]
    labelled = [("Input", group) for group in groups] + [("Target", [target]) for target in catalog.targets]
    for label, recipes in labelled:
        text, places = _recipes(recipes, archive), [catalog.recipes.index(recipe) for recipe in recipes]
        if facts and len(recipes[0].needs) == 1:
            low = np.fmin.reduce(facts["low"][:, places], None)
            high = np.fmax.reduce(facts["high"][:, places], None)
            text += f"; {low:.5g} to {high:.5g}{when}" if low <= high else ""
        yield label, text
    if catalog.mask:
        land = None if archive.is_remote and not facts else archive.land_mask()
        whole = "region" if isinstance(domain, Region) else "cube"
        share = "" if land is None else f": {np.average(land, weights=domain.weights):.0%} of the {whole}"
        yield "Land", f"from {catalog.mask.name}{share}"
    if isinstance(domain, Region):
        blocks = (
            f"means of {data.coarsen} × {data.coarsen} cells" if data.coarsen > 1 else "the target's grid"
        )
        yield "Region", f"{domain}; {blocks}"
    else:
        yield "Cube", f"{domain}, by {'the weight file' if data.weights else f'{data.regrid} regridding'}"
    yield "Days", dated(archive.days, archive.calendar)


def before_the_work(archive: Archive) -> Iterator[tuple[str, str]]:
    """Labelled lines on what will be read, with one day's range of a local source, and every assumption."""
    day = archive.days[len(archive.days) // 2 :][:1]
    facts = None if archive.is_remote else archive.read(day).facts
    yield from what_was_read(archive, facts, f" on {archive.calendar.iso(day[0])}")
    yield from (("Note", note) for note in archive.notes)
    yield from (("Warning", warning) for warning in archive.warnings)


def _by_name(variables: Sequence[FileVariable]) -> dict[str, list[FileVariable]]:
    groups: dict[str, list[FileVariable]] = {}
    for stored in variables:
        groups.setdefault(stored.name, []).append(stored)
    return groups


def _timelines(groups: dict[str, list[FileVariable]], data: DataSettings) -> dict[str, Timeline]:
    finder, lines = Finder([], data), {}
    for name, group in groups.items():
        if timed := [stored for stored in group if stored.timing]:
            try:
                lines[name] = finder.timeline(timed)
            except UserError:  # it is raised again if the variable is needed
                continue
    return lines


def _variable(group: list[FileVariable], data: DataSettings) -> str:
    first = group[0]
    named = [name for name, given in data.names.items() if given.lower() == first.name.lower()]
    meaning = named[0] if named else (recognise(first.about) or (first.about.long_name,))[0]
    words = [meaning] if meaning and meaning != first.name else []
    words.append(" or ".join(dict.fromkeys(stored.units or "no units" for stored in group)))
    levels = sorted({level for stored in group for level in stored.levels})
    if len(levels) > _LEVELS_LISTED:
        words.append(f"{len(levels)} levels from {levels[0]:g} to {levels[-1]:g} hPa")
    elif levels:
        words.append(f"at {', '.join(f'{level:g}' for level in levels)} hPa")
    words += [f"{dim} has {choices(labels)}" for dim, labels in first.undecided.items()]
    if first.has_model_levels:
        words.append("on model levels")
    return "; ".join(words if first.timing else [*words, "no time axis"])


def _period(line: Timeline) -> str:
    days = np.union1d(line.days, line.incomplete)
    if not days.size:
        return f"no days, with values {line.describe()}"
    steps = "a single time step" if len(line.seconds) == len(days) == 1 else line.describe()
    text = f"{dated(days, line.calendar)}, {steps}"
    return f"{text}; {len(line.incomplete):,} incomplete" if line.incomplete.size else text


def _recipes(recipes: list[Recipe], archive: Archive) -> str:
    """How one variable is made, at all of its levels."""
    channel, needs, statistic = recipes[0]
    levels = f" at {', '.join(str(recipe.channel.level) for recipe in recipes)} hPa" if channel.level else ""
    head = f"{channel.name}{levels} [{channel.units or 'no units'}]"
    if not needs:
        return f"{head}: computed from the date and latitude"
    fields = [archive.catalog.variable(name, channel.level) for name in needs]
    names = " and ".join(field.files[0].name for field in fields)
    text = f"derived from {names}" if len(needs) == 2 else f"read from {names}"
    if converted := [part.units or "its scale" for part in fields[0].files if part.conversion != (1, 0)]:
        text += f", converted from {converted[0]}"
    line = fields[0].timeline
    daily = "one value a day" if line.is_daily else f"daily {statistic} of values {line.describe()}"
    return f"{head}: {text}, {daily}; {in_files(fields[0].files)}"
