"""Decides how each channel is made: from which stored fields, or by which formula."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from distheat.core.errors import UserError, did_you_mean
from distheat.readers.archive.fields import Field, Finder, Level, Part
from distheat.readers.archive.requirements import Unusable, missing_variables, obstacles
from distheat.readers.archive.survey import Stored
from distheat.readers.archive.timeline import mixed_calendars
from distheat.readers.conventions.coordinates import ROLES
from distheat.readers.conventions.times import DAY
from distheat.readers.conventions.variables import (
    EAST,
    EXTREMES,
    INSOLATION,
    KNOWN,
    MASK,
    NORTH,
    SPEED,
    TEMPERATURE,
    VORTICITY,
)
from distheat.settings.data import DataSettings

_WORDS = {"mean": "means", "max": "maxima", "min": "minima"}


class Channel(NamedTuple):
    name: str
    level: int | None
    units: str

    def __str__(self) -> str:
        return self.name if self.level is None else f"{self.name} at {self.level} hPa"


class Recipe(NamedTuple):
    """A channel is the daily `statistic` of one stored variable, of a formula of two, or of none."""

    channel: Channel
    needs: tuple[str, ...]
    statistic: str = "mean"


@dataclass(frozen=True, eq=False)
class Catalog:
    inputs: tuple[Recipe, ...]
    target: Recipe
    fields: tuple[Field, ...]
    mask: Part | None
    days: np.ndarray  # those that are whole in every field

    @property
    def recipes(self) -> tuple[Recipe, ...]:
        """The inputs, then the target unless it is one of them."""
        return tuple(dict.fromkeys((*self.inputs, self.target)))

    def field(self, name: str, level: Level) -> Field:
        return next(field for field in self.fields if field.name == name and level in field.levels)


def make_catalog(found: Sequence[Stored], data: DataSettings) -> Catalog:
    """Raises one UserError with every reason why the source cannot be read as the settings ask."""
    _check_keys(found, data)
    finder = Finder(found, data)
    reasons: list[str] = []

    @contextmanager
    def collecting() -> Iterator[None]:
        try:
            yield
        except UserError as error:
            reasons.append(str(error))

    asked = [
        (name, level, _needs(name, finder), "mean")
        for name in data.inputs
        for level in (data.levels if finder.on_levels(name) else (None,))
    ]
    with collecting():
        _check_target_level(finder)
    asked.append((data.target, data.target_level, _target_needs(finder), data.daily))
    levels: dict[str, dict[Level, None]] = {}
    for _, level, needs, _ in asked:
        for name in needs:
            if finder.on_levels(name) == (level is not None) or not finder.candidates(name):
                levels.setdefault(name, {})[level] = None

    fields: list[Field] = []
    absent = [name for name in levels if not finder.candidates(name)]
    if absent:
        reasons.append(missing_variables(absent, found, data))
    for name in [name for name in levels if name not in absent]:
        with collecting():
            fields += finder.fields(name, list(levels[name]))
    mask = None
    with collecting():
        mask = _mask(finder)
    used = [part.stored for field in fields for part in field.parts]
    timelines = [(field.name, field.timeline) for field in fields]
    reasons = obstacles([*used, *([mask.stored] if mask else [])], timelines) + reasons
    if not fields:  # say what else is wrong, since mending the names alone would not help
        reasons = _other_obstacles(finder, collecting) + reasons
    if reasons:
        raise Unusable(reasons)

    units = {field.name: field.units for field in fields}
    recipes = [
        Recipe(Channel(name, level, KNOWN[name].units if name in KNOWN else units[name]), needs, statistic)
        for name, level, needs, statistic in asked
    ]
    days = reduce(np.intersect1d, [field.timeline.days for field in fields])
    catalog = Catalog(tuple(recipes[:-1]), recipes[-1], tuple(fields), mask, days)
    _check_together(catalog)
    return catalog


def _other_obstacles(finder: Finder, collecting: Callable) -> list[str]:
    timed = [stored for stored in finder.found if stored.stamps]
    timelines = []
    if timed:
        with collecting():
            same = [stored for stored in timed if stored.name == timed[0].name]
            timelines.append((timed[0].name, finder.timeline(same)))
    return obstacles(finder.found, timelines)


def _needs(name: str, finder: Finder) -> tuple[str, ...]:
    if name in finder.data.names:
        return (name,)
    if name == INSOLATION:
        return ()
    if name in (SPEED, VORTICITY) and finder.candidates(EAST) and finder.candidates(NORTH):
        stored = finder.candidates(name)
        if not stored or _repeats_winds(stored, finder):
            return EAST, NORTH
    return (name,)


def _repeats_winds(stored: list[Stored], finder: Finder) -> bool:
    """WeatherBench 2 computed these fields from the winds at each step, and left them with no units.

    Doing the same saves a third of the download. The sign is the layout and not the address,
    so that a copy of the store gives the same cube.
    """
    if not {EAST, NORTH} <= set(finder.data.inputs):
        return False
    like_weatherbench = all(one.is_zarr and one.stamps and not one.units for one in stored)
    return like_weatherbench and not finder.timeline(stored).is_daily


def _target_needs(finder: Finder) -> tuple[str, ...]:
    data = finder.data
    if data.target == INSOLATION:
        raise UserError(f"{INSOLATION} is the same every year, so it has no anomalies. Change data.target.")
    extreme = EXTREMES.get(data.daily) if data.target == TEMPERATURE else None
    if extreme and (extreme in data.names or finder.candidates(extreme)):
        return (extreme,)
    return _needs(data.target, finder)


def _check_target_level(finder: Finder) -> None:
    name, level = finder.data.target, finder.data.target_level
    if level is None and finder.on_levels(name):
        raise UserError(
            f"The target {name} lies on pressure levels. Choose one, in hPa, in data.target_level."
        )
    if level is not None and not finder.on_levels(name):
        raise UserError(f"The target {name} has no pressure levels. Remove data.target_level.")


def _mask(finder: Finder) -> Part | None:
    candidates = finder.candidates(MASK)
    if not candidates:
        if MASK in finder.data.names:
            raise UserError(missing_variables([MASK], finder.found, finder.data))
        return None
    timed = [(one.stamps.seconds.min(), one) for one in candidates if one.stamps and one.stamps.seconds.size]
    earliest = min(timed, key=lambda pair: pair[0])[1] if len(timed) == len(candidates) else candidates[0]
    return finder.part(MASK, earliest, [None], KNOWN[MASK].units)


def _check_keys(found: Sequence[Stored], data: DataSettings) -> None:
    variables = {*KNOWN, *data.inputs, data.target}
    allowed = {
        "names": (data.names, variables | set(ROLES)),
        "units": (data.units, variables | {"level"} | {stored.name for stored in found}),
    }
    for setting, (given, choices) in allowed.items():
        for key in sorted(set(given) - choices):
            hint = (
                did_you_mean(key, choices) or " Its keys are WeatherBench 2's names, such as 2m_temperature."
            )
            raise UserError(f"data.{setting}.{key} is neither a variable in use nor a coordinate.{hint}")


def _check_together(catalog: Catalog) -> None:
    first = catalog.fields[0]
    for field in catalog.fields:
        if field.timeline.calendar != first.timeline.calendar:
            raise mixed_calendars(first.parts[0].stored, field.parts[0].stored)
    for channel, needs, statistic in catalog.recipes:
        fields = [catalog.field(name, channel.level) for name in needs]
        if len(fields) == 2 and not fields[0].grid.matches(fields[1].grid):
            raise UserError(
                f"{channel.name} cannot be derived, because the two winds are on different grids. "
                "Leave it out of data.inputs."
            )
        for field in fields if statistic != "mean" else ():
            for part in field.parts:
                held = part.stored.signs.statistic
                if field.timeline.steps[-1] >= DAY and held not in ("", statistic):
                    raise UserError(
                        f"data.daily is {statistic}, but {part.stored} holds daily {_WORDS[held]}. "
                        f"Add files of daily {_WORDS[statistic]} or of shorter steps, or change data.daily."
                    )
