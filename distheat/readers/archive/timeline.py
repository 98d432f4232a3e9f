"""Sorts the time steps of one variable's files into whole days."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distheat.core.calendars import Calendar
from distheat.core.errors import UserError
from distheat.readers.archive.survey import Stored
from distheat.readers.conventions.stamps import Stamps
from distheat.readers.conventions.times import DAY, describe_step

_TRUSTED_STEP = 6 * 3600  # a file with steps this short covers its days, even if other files have shorter
_LONG_FILE = 7  # days; in a shorter file, missing steps could pass for a longer step


@dataclass(frozen=True, eq=False)
class Timeline:
    """One entry for each stored step of a whole day, by time. Overlapping files give a time twice."""

    calendar: Calendar
    seconds: np.ndarray
    parts: np.ndarray  # which file holds the entry
    places: np.ndarray  # and where along its time axis
    days: np.ndarray  # the whole days
    incomplete: np.ndarray  # days that have only some of their steps
    steps: tuple[int, ...]  # seconds, ascending; several if the files differ

    def entries(self, days: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self.seconds // DAY, days))

    @property
    def is_daily(self) -> bool:
        return self.steps[0] >= DAY

    def describe(self) -> str:
        return "every " + " or ".join(describe_step(step).removeprefix("1 ") for step in self.steps)


def timeline(parts: Sequence[Stored]) -> Timeline:
    """Of the parts of one variable, which all have stamps."""
    stamps = [part.stamps for part in parts if part.stamps]
    for part, own in zip(parts, stamps, strict=True):
        if own.calendar != stamps[0].calendar:
            raise mixed_calendars(parts[0], part)
    calendar = stamps[0].calendar
    owners = np.concatenate([np.full(own.usable.sum(), k, np.int32) for k, own in enumerate(stamps)])
    places = np.concatenate([np.flatnonzero(own.usable).astype(np.int32) for own in stamps])
    seconds = np.concatenate([own.seconds[own.usable] for own in stamps])
    nothing = np.empty(0, np.int64)
    if not seconds.size or all(coarse_step(own) for own in stamps):
        return Timeline(
            calendar, nothing, nothing, nothing, nothing, nothing, (coarse_step(stamps[0]) or DAY,)
        )

    step = _common_step(stamps, seconds)
    if step == DAY:
        seconds = seconds // DAY * DAY
        steps = np.full(len(parts), DAY)
    else:
        closing = np.array(
            [part.ends_period and not own.span for part, own in zip(parts, stamps, strict=True)]
        )
        seconds = seconds - closing[owners] * (step // 2)
        steps = np.array([_own_step(own, step) for own in stamps])
        _refuse_snapshots(parts, steps, seconds, step)
    order = np.lexsort((owners, seconds))
    seconds, owners, places = seconds[order], owners[order], places[order]
    days, whole = _whole_days(seconds, steps[owners])
    kept = np.isin(seconds // DAY, days[whole])
    cut_short = np.concatenate([own.cut_days for own in stamps])
    incomplete = np.setdiff1d(np.union1d(days, cut_short), days[whole])
    distinct = tuple(np.unique(steps).tolist())
    return Timeline(calendar, seconds[kept], owners[kept], places[kept], days[whole], incomplete, distinct)


def coarse_step(stamps: Stamps) -> int:
    """The time step of values that are further apart than a day, such as monthly means; else 0."""
    if stamps.span:
        return stamps.span if stamps.span > DAY else 0
    gaps = np.diff(np.unique(stamps.seconds[stamps.usable]))
    return int(gaps.min()) if len(gaps) > 1 and gaps.min() >= 2 * DAY else 0


def mixed_calendars(one: Stored, other: Stored) -> UserError:
    first, second = (part.stamps.calendar.name for part in (one, other) if part.stamps)
    return UserError(f"{one} has the {first} calendar, but {other} has {second}. Use files of one calendar.")


def _step_within_days(seconds: np.ndarray) -> int:
    """The commonest distance between two stamps of one day; a day if no day has two."""
    times = np.unique(seconds)
    gaps, counts = np.unique(np.diff(times)[np.diff(times // DAY) == 0], return_counts=True)
    return int(gaps[counts.argmax()]) if gaps.size else DAY


def _common_step(stamps: Sequence[Stamps], seconds: np.ndarray) -> int:
    step = _step_within_days(seconds)
    if step == DAY:  # periods shorter than half a day cannot be the bounds of daily values
        return min((own.span for own in stamps if 0 < own.span < DAY // 2), default=DAY)
    # Daily files that overlap may stamp the same day at different hours.
    times = np.unique(seconds)
    seldom_twice = len(times) < 1.5 * len(np.unique(times // DAY))
    each_daily = all(_step_within_days(own.seconds[own.usable]) == DAY for own in stamps)
    return DAY if each_daily and (seldom_twice or all(own.span >= DAY // 2 for own in stamps)) else step


def _own_step(stamps: Stamps, common: int) -> int:
    seconds = stamps.seconds[stamps.usable]
    step = _step_within_days(seconds)
    if step == DAY and stamps.span >= DAY // 2 > common:
        return DAY
    is_long = len(np.unique(seconds // DAY)) >= _LONG_FILE
    return step if is_long and step <= _TRUSTED_STEP else common


def _refuse_snapshots(parts: Sequence[Stored], steps: np.ndarray, seconds: np.ndarray, step: int) -> None:
    days, counts = np.unique(np.unique(seconds) // DAY, return_counts=True)
    lonely = days[counts == 1]
    for part, own_step in zip(parts, steps, strict=True):
        own = part.stamps.seconds // DAY if part.stamps else days[:0]
        if own_step < DAY and len(own) >= _LONG_FILE and np.isin(own, lonely).all():
            raise UserError(
                f"{part} has one value a day, but other files have one every {describe_step(step)}, and no "
                "time bounds say that its values stand for whole days. Use files of one kind."
            )


def _whole_days(seconds: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every day, and whether it has all of its steps, spread evenly round the clock."""
    days, first = np.unique(seconds // DAY, return_index=True)
    needed = DAY / np.minimum.reduceat(steps, first)
    times = np.unique(seconds)
    _, first, place, counts = np.unique(times // DAY, True, True, True)
    expected = times[first][place] + (np.arange(len(times)) - first[place]) * DAY / counts[place]
    return days, np.logical_and.reduceat(times == expected, first) & (counts >= needed)
