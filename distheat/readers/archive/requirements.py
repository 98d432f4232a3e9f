"""Says why a source cannot be trained on."""

import os
from collections.abc import Sequence
from functools import reduce

import numpy as np

from distheat.core.calendars import Calendar, describe_days
from distheat.core.errors import UserError, did_you_mean
from distheat.readers.archive.timeline import Timeline
from distheat.readers.contents.variable import FileVariable
from distheat.readers.conventions.dates import DAY, describe_step
from distheat.readers.conventions.names import KNOWN, SPEED, VORTICITY, recognise
from distheat.readers.conventions.options import listing
from distheat.settings.data import DataSettings, Splits
from distheat.settings.model import HISTORY
from distheat.settings.samples import sample_starts


class Unusable(UserError):
    """The error that gives all reasons against a source at once, and not one in each run."""

    def __init__(self, reasons: Sequence[str]) -> None:
        self.reasons = list(dict.fromkeys(reasons))
        super().__init__(self.reasons)

    def __str__(self) -> str:
        if len(self.reasons) == 1:
            return self.reasons[0]
        return "The source cannot be used:" + "".join(f"\n- {reason}" for reason in self.reasons)


def obstacles(timelines: Sequence[tuple[str, Timeline]]) -> list[str]:
    """What is wrong with the variables' times."""
    reasons = []
    named = {line: name for name, line in reversed(timelines)}
    if empty := [_no_whole_day(name, line) for line, name in named.items() if not line.days.size]:
        return empty[:1]
    if named and not reduce(np.intersect1d, [line.days for line in named]).size:
        spans = "; ".join(
            f"{name} has {describe_days(line.days, line.calendar)}" for line, name in named.items()
        )
        reasons.append(f"The variables have no day in common: {spans}. Add the missing files to data.source.")
    return reasons


def too_short(days: np.ndarray, calendar: Calendar, leads: int) -> str | None:
    """Why the days hold no sample, if no run of them is long enough; else None."""
    runs = np.split(days, np.flatnonzero(np.diff(days) > 1) + 1)
    if (longest := max(map(len, runs))) >= HISTORY + leads:
        return None
    return (
        f"The period is too short: it has {longest} whole day{'' if longest == 1 else 's'} in a row "
        f"({describe_days(days, calendar)}), and one sample takes {HISTORY + leads}. Use a longer archive."
    )


def missing_variables(absent: Sequence[str], variables: Sequence[FileVariable], data: DataSettings) -> str:
    """The message for variables that the source lacks, with what it has and the settings that may help."""
    present = {stored.name: stored for stored in variables}
    listed = ", ".join(list(present)[:30]) + (f" and {len(present) - 30} more" if len(present) > 30 else "")
    for name in absent:
        if name in data.files:
            files = dict.fromkeys(os.path.basename(stored.file) for stored in variables)
            return (
                f"No file that matches data.files.{name} holds it. The files are {listing(files)}, and their "
                f"variables {listed}. Correct the pattern, or name the variable in data.names.{name}."
            )
        if name in data.names:
            hint = did_you_mean(data.names[name], present)
            return f"data.names.{name} is {data.names[name]!r}, but the source has only {listed}.{hint}"
    text = f"The source lacks {', '.join(absent)}; it has {listed}."
    if {SPEED, VORTICITY} & set(absent):
        text += " Wind speed and vorticity can be derived, given both components of the wind."
    for name in absent:
        aliases = KNOWN[name].names.split() if name in KNOWN else []
        for key in [key for key in present if key.lower() in aliases and not recognise(present[key].about)]:
            text += f" {key!r} is not taken for {name}, because it has no pressure coordinate."
        if name not in KNOWN:
            text += did_you_mean(name, [*KNOWN, *present])
    settings = "data.inputs and data.target" if set(data.target) & set(absent) else "data.inputs"
    return (
        f"{text} Add the files to data.source, set {settings} to what there is, "
        f"or name a variable outright, as in data.names.{absent[0]}=NAME."
    )


def check_splits(days: np.ndarray, calendar: Calendar, splits: Splits, leads: int) -> None:
    """Refuses splits that lie outside these days or hold no sample."""
    if reason := too_short(days, calendar, leads):
        raise UserError(reason)
    first, last = calendar.years(days[[0, -1]])
    has = f"The source has {describe_days(days, calendar)}."
    for split, period in splits:
        if period.first[0] < first or period.last[0] > last:
            raise UserError(
                f"splits.{split} ({period}) has years outside the data. {has} "
                "Set splits.train, splits.validation and splits.test within that."
            )
        if not (within := calendar.within(days, period).sum()):
            raise UserError(
                f"splits.{split} ({period}) lies outside the data. {has} Choose days within that."
            )
        if not len(sample_starts(days, calendar, splits, split, leads)):
            raise UserError(
                f"splits.{split} ({period}) has no samples: a sample takes {HISTORY + leads} days in a row, "
                f"the last {leads} inside the split, and the split has {within} whole days. {has} Lengthen "
                "it."
            )


def _no_whole_day(name: str, line: Timeline) -> str:
    step = line.steps[0]
    if step > DAY:
        return f"{name} has one value every {describe_step(step)}. Use daily or shorter time steps."
    if not line.incomplete.size:
        return f"{name} is empty: it has no time steps. Check the files."
    if DAY % step:
        return f"{name} has steps of {describe_step(step)}, which do not divide a day. Use regular steps."
    return (
        f"{name} has no complete day: with steps of {describe_step(step)} a day takes {DAY // step}, and "
        f"every day ({describe_days(line.incomplete, line.calendar)}) lacks some. "
        "An incomplete day is never averaged; get all hours of the day."
    )
