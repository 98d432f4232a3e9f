"""Decides how each channel is made: from which stored fields, or by which formula."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from distheat.core.errors import UserError
from distheat.grids.domain import Domain
from distheat.grids.region import Region
from distheat.readers.archive.extent import choose_domain, cropped, shortfall
from distheat.readers.archive.requirements import Unusable, missing_variables, obstacles
from distheat.readers.archive.steps import with_running_sums
from distheat.readers.archive.timeline import mixed_calendars
from distheat.readers.archive.variables import ArchiveVariable, Finder, Level, check_decided
from distheat.readers.contents.variable import FileVariable, check_one_run
from distheat.readers.conventions.dates import DAY
from distheat.readers.conventions.names import (
    EAST,
    EXTREMES,
    INSOLATION,
    KNOWN,
    MASK,
    NORTH,
    SPEED,
    TEMPERATURE,
    VORTICITY,
    Description,
    recognise,
)
from distheat.settings.data import DataSettings

_WORDS = {"mean": "means", "max": "maxima", "min": "minima"}


class Channel(NamedTuple):
    """One field of the cube: a variable, at a pressure level in hPa if it has levels."""

    name: str
    level: int | None
    units: str

    def __str__(self) -> str:
        return self.name if self.level is None else f"{self.name} at {self.level} hPa"


class Recipe(NamedTuple):
    """How a channel is made: the daily `statistic` of a stored variable, or by formula from two or none."""

    channel: Channel
    needs: tuple[str, ...]
    statistic: str = "mean"


@dataclass(frozen=True, eq=False)
class Catalog:
    """How every channel is made, and the variables that must be read for it."""

    inputs: tuple[Recipe, ...]
    targets: tuple[Recipe, ...]
    variables: tuple[ArchiveVariable, ...]
    mask: FileVariable | None
    days: np.ndarray  # those that are whole in every field
    domain: Domain
    left_over: tuple[int, int]  # the rows and columns of a region that fill no block of data.coarsen

    @property
    def recipes(self) -> tuple[Recipe, ...]:
        """The inputs, then the targets that are not among them."""
        return tuple(dict.fromkeys((*self.inputs, *self.targets)))

    @property
    def first_target(self) -> ArchiveVariable:
        """The stored variable behind the first target, whose grid a region takes."""
        return self.variable(self.targets[0].needs[0], self.targets[0].channel.level)

    def variable(self, name: str, level: Level) -> ArchiveVariable:
        """The stored variable that holds `name` at this level."""
        return next(field for field in self.variables if field.name == name and level in field.levels)


def make_catalog(finder: Finder, given: Domain | None = None) -> Catalog:
    """The recipes and variables of every channel. One UserError gives all reasons why there can be none.

    A forecast has the `given` domain of its run. Without it, the target's grid and the settings decide.
    """
    inventory, data = finder.inventory, finder.data
    inventory[0].source.options.check_keys(
        dict.fromkeys([*data.inputs, *data.target, *(variable.name for variable in inventory)])
    )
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
    inputs = len(asked)
    for name in data.target:
        level = data.target_level if len(data.target) == 1 or finder.on_levels(name) else None
        asked.append((name, level, _target_needs(name, finder), own_statistic(data, name) or data.daily))
    levels: dict[str, dict[Level, None]] = {}
    for _, level, needs, _ in asked:
        for name in needs:
            if finder.on_levels(name) == (level is not None) or not finder.candidates(name):
                levels.setdefault(name, {})[level] = None

    fields: list[ArchiveVariable] = []
    absent = [name for name in levels if not finder.candidates(name)]
    if absent:
        reasons.append(missing_variables(absent, inventory, data))
    for name in [name for name in levels if name not in absent]:
        with collecting():
            fields += finder.variables(name, list(levels[name]))
    mask = None
    with collecting():
        mask = _mask(finder)
    used = [part for field in fields for part in field.files]
    with collecting():
        check_one_run(used)
    timelines = [(field.name, field.timeline) for field in fields]
    reasons = obstacles(timelines) + reasons
    _, level, needs, _ = asked[inputs]
    targets = [field for field in fields if field.name in needs and level in field.levels]
    domain, left_over = given, (0, 0)
    with collecting():
        if domain is None:
            domain, left_over = choose_domain((targets or fields or inventory)[0].grid, data)
        _require_cover(domain, [*used, *([mask] if mask else [])], given is not None)
    if not fields:  # say what else is wrong, since mending the names alone would not help
        reasons = _other_obstacles(finder, collecting) + reasons
    if reasons or domain is None:
        raise Unusable(reasons)
    if isinstance(region := domain, Region):
        fields = [
            replace(field, files=tuple(cropped(part, region) for part in field.files)) for field in fields
        ]
        mask = mask and cropped(mask, region)

    units = {field.name: field.units for field in fields}
    recipes = [
        Recipe(
            Channel(name, level, KNOWN[name].units if name in KNOWN else units[needs[0]]), needs, statistic
        )
        for name, level, needs, statistic in asked
    ]
    days = reduce(np.intersect1d, [field.timeline.days for field in fields])
    variables = tuple(map(with_running_sums, fields))
    catalog = Catalog(
        tuple(recipes[:inputs]), tuple(recipes[inputs:]), variables, mask, days, domain, left_over
    )
    _check_together(catalog, finder)
    return catalog


def _require_cover(domain: Domain, used: list[FileVariable], is_forecast: bool) -> None:
    remedy = (
        "Give the variable on a grid that covers it, or choose a part that all variables have in "
        "data.region=[south, north, west, east]."
    )
    for grid, variable in {part.grid: part for part in reversed(used)}.items():
        if reason := shortfall(grid, domain):
            remedy = "Give a --source that covers it." if is_forecast else remedy
            raise UserError(f"The grid of {variable} {reason}. {remedy}")


def _other_obstacles(finder: Finder, collecting: Callable) -> list[str]:
    timed = [stored for stored in finder.inventory if stored.timing]
    timelines = []
    if timed:
        with collecting():
            check_decided(timed[0])
        with collecting():
            same = [stored for stored in timed if stored.name == timed[0].name]
            timelines.append((timed[0].name, finder.timeline(same)))
    return obstacles(timelines)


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


def _repeats_winds(stored: list[FileVariable], finder: Finder) -> bool:
    """Whether speed or vorticity is stored as in WeatherBench 2: made from the winds, and with no units.

    Deriving them again saves a third of the download. The sign is the layout and not the address, so that a
    copy of the store gives the same cube.
    """
    if not {EAST, NORTH} <= set(finder.data.inputs):
        return False
    like_weatherbench = all(part.is_zarr and part.timing and not part.units for part in stored)
    return like_weatherbench and not finder.timeline(stored).is_daily


def own_statistic(data: DataSettings, name: str) -> str | None:
    """The statistic, "max" or "min", that the name of one of several targets implies. `data.daily` yields."""
    meaning = (recognise(Description(name)) or [""])[0] if len(data.target) > 1 else ""
    return next((statistic for statistic, extreme in EXTREMES.items() if extreme == meaning), None)


def _target_needs(name: str, finder: Finder) -> tuple[str, ...]:
    data = finder.data
    if name == INSOLATION:
        raise UserError(f"{INSOLATION} is the same every year, so it has no anomalies. Change data.target.")
    extreme = EXTREMES.get(data.daily) if name == TEMPERATURE else None
    if extreme and (extreme in (*data.names, *data.files) or finder.candidates(extreme)):
        return (extreme,)
    if (statistic := own_statistic(data, name)) and name not in (*data.names, *data.files):
        return (next(filter(finder.candidates, (name, EXTREMES[statistic], TEMPERATURE)), name),)
    return _needs(name, finder)


def _check_target_level(finder: Finder) -> None:
    names, level = finder.data.target, finder.data.target_level
    on_levels = list(filter(finder.on_levels, names))
    if level is None and on_levels:
        raise UserError(
            f"The target {on_levels[0]} lies on pressure levels. Choose one, in hPa, in data.target_level."
        )
    if level is not None and not on_levels:
        raise UserError(f"The target {names[0]} has no pressure levels. Remove data.target_level.")


def _mask(finder: Finder) -> FileVariable | None:
    if not finder.data.mask:
        return None
    if not (candidates := finder.candidates(MASK)):
        if MASK in (*finder.data.names, *finder.data.files):
            raise UserError(missing_variables([MASK], finder.inventory, finder.data))
        return None
    timed = [
        (variable.times.valid.min(), variable)
        for variable in candidates
        if variable.timing and variable.times.usable.any()
    ]
    earliest = min(timed, key=lambda pair: pair[0])[1] if len(timed) == len(candidates) else candidates[0]
    return finder.prepared(MASK, earliest, [None], KNOWN[MASK].units)


def _check_together(catalog: Catalog, finder: Finder) -> None:
    first, data = catalog.variables[0], finder.data
    for field in catalog.variables:
        if field.timeline.calendar != first.timeline.calendar:
            raise mixed_calendars(first.files[0], field.files[0])
    for channel, needs, statistic in catalog.recipes:
        fields = [catalog.variable(name, channel.level) for name in needs]
        if needs == (TEMPERATURE,) != (channel.name,) and fields[0].timeline.steps[-1] >= DAY:
            raise UserError(
                f"The source lacks the target {channel.name}, and {fields[0].files[0]} has one value a day, "
                f"from which it cannot be made. Add files of daily {_WORDS[statistic]} or of shorter steps."
            )
        if len(fields) == 2 and not fields[0].grid.matches(fields[1].grid):
            raise UserError(
                f"{channel.name} cannot be derived, because the two winds are on different grids. "
                "Leave it out of data.inputs."
            )
        for field in fields if statistic != "mean" else ():
            for part in field.files:
                held = part.statistic
                is_amount = held in ("sum", "running_sum") or (part.is_sum and not held)
                if statistic == "sum" and not is_amount:
                    raise UserError(
                        f"data.daily is sum, but {part} does not say that it is an amount over each step. "
                        f"Change data.daily; or, if it is one, set {part.setting('statistic')}=sum."
                    )
                # Some files of daily extremes carry the method of the means that they came with.
                is_vouched = field.name in EXTREMES.values() and (
                    field.name in (*data.names, *data.files) or statistic in part.about.long_name.lower()
                )
                if (
                    field.timeline.steps[-1] >= DAY
                    and held in _WORDS
                    and held != statistic
                    and not is_vouched
                ):
                    raise UserError(
                        f"data.daily is {statistic}, but {part} holds daily {_WORDS[held]}. Add files of "
                        f"daily {_WORDS[statistic]} or of shorter steps, or change data.daily. If the file "
                        f"is wrong about itself, set {part.setting('statistic')}={statistic}."
                    )
