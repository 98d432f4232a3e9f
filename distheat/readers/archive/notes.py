"""What a user should know about the way a source is read. Nothing here stops a run."""

from collections.abc import Iterator

import numpy as np

from distheat.core.calendars import Calendar, describe_days
from distheat.readers.archive.catalog import Catalog
from distheat.readers.archive.fields import Field, Finder
from distheat.readers.conventions.times import DAY
from distheat.readers.conventions.variables import ATTRIBUTES, KNOWN, MASK


def reading_notes(catalog: Catalog, finder: Finder) -> list[str]:
    notes = [note for field in catalog.fields for note in _field_notes(field, finder)]
    notes += _gap_notes(catalog)
    notes += _recipe_notes(catalog, finder)
    if catalog.mask is None:
        notes.append(f"The source has no {MASK}, so nothing tells land from sea.")
    return list(dict.fromkeys(notes))


def dated(days: np.ndarray, calendar: Calendar) -> str:
    return f"{len(days):,} day{'s' * (len(days) != 1)} ({describe_days(days, calendar)})"


def _field_notes(field: Field, finder: Finder) -> Iterator[str]:
    line = field.timeline
    for part in field.parts:
        stored = part.stored
        if finder.rank(field.name, stored) == ATTRIBUTES:
            yield f"{stored.name!r} is taken for {field.name}, by its attributes."
        if field.name in KNOWN and not finder.declared_units(field.name, stored):
            yield f"{stored.name!r} has no units, and is taken to be in {field.units}."
        if stored.stamps and stored.stamps.moved:
            yield "Values are dated by the middle of their time bounds, which is not the day of their stamp."
        if "expver" in stored.axes:
            yield "Final data (expver 1) is used where there is any, and preliminary data elsewhere."
    if len(line.steps) > 1:
        yield f"The files of {field.name} differ in their time step: they have values {line.describe()}."
    elif line.steps[0] == DAY // 2:
        yield "With values every 12 hours, a day's mean rests on two and keeps some of the daily cycle."
    if (twice := line.seconds[1:][np.diff(line.seconds) == 0] // DAY).size:
        yield f"The files overlap on {describe_days(twice, line.calendar)}; their values must agree."


def _gap_notes(catalog: Catalog) -> Iterator[str]:
    lines = [field.timeline for field in catalog.fields]
    calendar, days = lines[0].calendar, catalog.days
    incomplete = np.unique(np.concatenate([line.incomplete for line in lines]))
    if incomplete.size:
        yield f"Left out as incomplete: {dated(incomplete, calendar)}."
    anywhere = np.unique(np.concatenate([line.days for line in lines]))
    for field in catalog.fields:
        if (lacking := np.setdiff1d(anywhere, np.union1d(field.timeline.days, incomplete))).size:
            yield f"Left out for lack of {field.name}: {dated(lacking, calendar)}."
    if (gaps := np.setdiff1d(np.arange(days[0], days[-1]), np.union1d(anywhere, incomplete))).size:
        yield f"Gaps, which no sample crosses: {dated(gaps, calendar)}."


def _recipe_notes(catalog: Catalog, finder: Finder) -> Iterator[str]:
    for channel, needs, statistic in catalog.recipes:
        if len(needs) == 2 and finder.candidates(channel.name):
            yield (
                f"{channel.name} is derived from the winds, which saves reading it. "
                f"To read the stored field, set data.names.{channel.name}={channel.name}."
            )
        if len(needs) != 1 or not (field := catalog.field(needs[0], channel.level)).timeline.is_daily:
            continue
        held = field.parts[0].stored.signs.statistic
        if statistic != "mean" and not held and needs[0] == channel.name:
            yield f"{channel.name} has one value a day, which is taken to be the day's {statistic}imum."
        elif not held and not all(other.timeline.is_daily for other in catalog.fields):
            yield f"{needs[0]} has one value a day, unlike other variables. It is taken to stand for the day."
        elif statistic == "mean" and held in ("max", "min"):
            yield f"{channel.name} holds each day's {held}imum, which is used in place of its mean."
