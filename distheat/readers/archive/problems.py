"""Judges the values that were read: NaN fields, impossible values, stuck fields and masks that move."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distheat.core.calendars import Calendar
from distheat.core.errors import UserError
from distheat.core.storage import Arrays
from distheat.readers.archive.archive import Archive
from distheat.readers.archive.catalog import Recipe
from distheat.readers.archive.notes import dated
from distheat.readers.conventions.variables import limits_of


class Review(NamedTuple):
    usable: np.ndarray
    warnings: list[str]


def review(archive: Archive, days: np.ndarray, facts: Arrays) -> Review:
    """From the `facts` of `Archive.read`. A day is usable or not by its own values alone."""
    days = np.asarray(days)
    usable, warnings = np.ones(len(days), bool), []
    for place, recipe in enumerate(archive.catalog.recipes if days.size else ()):
        if not recipe.needs:
            continue
        own = {name: values[:, place] for name, values in facts.items()}
        empty = own["missing"] == 1
        low, high = limits_of(recipe.channel.name)
        impossible = ~empty & ((own["low"] < low) | (own["high"] > high))
        sound = ~(empty | impossible)
        if not sound.any():
            raise _unusable(recipe, own, empty, dated(days, archive.calendar))
        for bad, what in ((empty, "is all NaN"), (impossible, f"has values outside {low:g} to {high:g}")):
            if bad.any() and (len(recipe.needs) == 1 or (bad & usable).any()):
                warnings.append(f"{recipe.channel} {what} on {dated(days[bad], archive.calendar)}: left out.")
        if len(recipe.needs) == 1:
            kept = {name: values[sound] for name, values in own.items()}
            is_target = recipe == archive.catalog.target
            warnings += _stuck(recipe, days[sound], kept, archive.calendar, is_target)
            warnings += _masked(recipe, days[sound], kept["missing"], archive.calendar)
        usable &= sound
    if days.size and not usable.any():
        raise UserError("No day is sound in every variable. " + " ".join(warnings) + " Repair the source.")
    if archive.mask_changes():
        warnings.append("The land-sea mask changes in time. Its earliest state is used throughout.")
    return Review(usable, list(dict.fromkeys(warnings)))


def _unusable(recipe: Recipe, facts: Arrays, empty: np.ndarray, dates: str) -> UserError:
    channel = recipe.channel
    if empty.all():
        return UserError(
            f"{channel} is all NaN on every one of {dates}, at one time step or more. "
            "Repair the source, or leave the variable out of data.inputs."
        )
    low, high = limits_of(channel.name)
    least, most = facts["low"][~empty].min(), facts["high"][~empty].max()
    return UserError(
        f"{channel} runs from {least:.4g} to {most:.4g} {channel.units}, "
        f"and on no day stays within {low:g} to {high:g}. Either its units are wrong (give the true ones in "
        f"data.units.{recipe.needs[0]}), or it has a fill value that the file does not declare."
    )


def _stuck(
    recipe: Recipe, days: np.ndarray, facts: Arrays, calendar: Calendar, is_target: bool
) -> Iterator[str]:
    channel = recipe.channel
    uniform = facts["low"] == facts["high"]
    repeated = np.append(False, np.diff(facts["mark"]) == 0)
    if len(days) > 1 and repeated[1:].all():
        what = f"at {facts['low'][0]:g} {channel.units}" if uniform.all() else "at one field"
        text = f"{channel} is stuck {what} on all {dated(days, calendar)}"
        if is_target:
            raise UserError(f"The target {text}, so it has no anomalies. Repair the source.")
        yield f"{text}."
        return
    if uniform.any():
        yield f"{channel} is stuck at one value over the whole globe on {dated(days[uniform], calendar)}."
    if (repeated := repeated & ~uniform).any():
        yield f"{channel} is stuck, repeating the day before, on {dated(days[repeated], calendar)}."


def _masked(recipe: Recipe, days: np.ndarray, missing: np.ndarray, calendar: Calendar) -> Iterator[str]:
    shares, counts = np.unique(missing, return_counts=True)
    usual = shares[counts.argmax()]
    if len(shares) > 1:
        yield (
            f"The mask of {recipe.channel} changes in time: from {100 * shares[0]:.3g}% to "
            f"{100 * shares[-1]:.3g}% of its points are NaN. The share is {100 * usual:.3g}% "
            f"on all but {dated(days[missing != usual], calendar)}."
        )
