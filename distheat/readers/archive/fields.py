"""Finds the files that hold a variable, and settles its levels, units, grid and times."""

from collections.abc import Sequence
from dataclasses import dataclass

from distheat.core.errors import UserError
from distheat.readers.archive.grid import Grid
from distheat.readers.archive.survey import Stored
from distheat.readers.archive.timeline import Timeline, coarse_step, timeline
from distheat.readers.conventions.units import canonical_units, conversion
from distheat.readers.conventions.variables import KNOWN, OUTRIGHT, OWN_NAME, recognise
from distheat.settings.data import DataSettings

Level = int | None


@dataclass(frozen=True, eq=False)
class Part:
    """A field's share of one file. `value * scale + offset` is in the field's units."""

    stored: Stored
    level_places: tuple[int, ...]
    scale: float
    offset: float


@dataclass(frozen=True, eq=False)
class Field:
    """Levels of one variable that lie in the same files, and so are read together."""

    name: str
    levels: tuple[Level, ...]
    units: str
    parts: tuple[Part, ...]
    timeline: Timeline

    @property
    def grid(self) -> Grid:
        return self.parts[0].stored.grid


class Finder:
    """Looks variables up in a survey, by the settings' names for them."""

    def __init__(self, found: Sequence[Stored], data: DataSettings) -> None:
        self.found, self.data = found, data
        self._timelines: dict[tuple, Timeline] = {}

    def candidates(self, name: str) -> list[Stored]:
        """Each file's variable of that meaning."""
        by_file: dict[tuple, list[tuple[int, Stored]]] = {}
        for stored in self.found:
            if (rank := self.rank(name, stored)) is not None:
                by_file.setdefault((stored.location, stored.dataset), []).append((rank, stored))
        chosen = []
        for ranked in by_file.values():
            best = min(rank for rank, _ in ranked)
            equals = [stored for rank, stored in ranked if rank == best]
            if rival := next((one for one in equals if one.name != equals[0].name), None):
                raise UserError(
                    f"Both {equals[0].name!r} and {rival} could be {name}. Say which in data.names.{name}."
                )
            chosen += equals
        return chosen

    def rank(self, name: str, stored: Stored) -> int | None:
        if outright := self.data.names.get(name):
            if stored.name.lower() != outright.lower():
                return None
            return OUTRIGHT - (stored.name == outright)
        meaning, rank = recognise(stored.signs) or (None, None)
        if meaning == name:
            return rank
        return OWN_NAME if stored.name.lower() == name.lower() else None

    def on_levels(self, name: str) -> bool:
        if name in KNOWN:
            return KNOWN[name].on_levels
        return any("level" in stored.axes for stored in self.candidates(name))

    def fields(self, name: str, levels: Sequence[Level]) -> list[Field]:
        candidates = [stored for stored in self.candidates(name) if stored.stamps]
        if not candidates:
            raise UserError(
                f"{self.candidates(name)[0]} has no time coordinate. If it has one under an unusual name, "
                "give that in data.names.time."
            )
        _check_decided(candidates[0])
        daily = [stored for stored in candidates if stored.stamps and not coarse_step(stored.stamps)]
        groups: dict[tuple[Stored, ...], list[Level]] = {}
        for level in levels:
            groups.setdefault(self._holding(name, daily or candidates, level), []).append(level)
        units = self.units(name, candidates[0])
        return [
            Field(
                name,
                tuple(shared),
                units,
                tuple(self.part(name, stored, shared, units) for stored in holders),
                self.timeline(holders),
            )
            for holders, shared in groups.items()
        ]

    def timeline(self, holders: Sequence[Stored]) -> Timeline:
        """Variables with the same times share one timeline, which keeps the archive small."""
        key = tuple((stored.stamps, stored.ends_period) for stored in holders)
        if key not in self._timelines:
            self._timelines[key] = timeline(holders)
        return self._timelines[key]

    def units(self, name: str, stored: Stored) -> str:
        return KNOWN[name].units if name in KNOWN else canonical_units(self.declared_units(name, stored))

    def declared_units(self, name: str, stored: Stored) -> str:
        return self.data.units.get(name) or self.data.units.get(stored.name) or stored.units

    def part(self, name: str, stored: Stored, levels: Sequence[Level], units: str) -> Part:
        _check_decided(stored)
        declared = self.declared_units(name, stored)
        # Without units, `z` could be geopotential or its height. Other slips show in the values.
        if not declared and name == "geopotential" and stored.name.lower() != name:
            raise UserError(
                f"{stored} has no units. Set data.units.{name} to 'm2 s-2', or to m for a height."
            )
        way = conversion(declared or units, units)
        if way is None:
            raise UserError(
                f"{stored} is in {declared!r}, which cannot be converted to {units!r} as {name} needs. "
                f"If the file is wrong about its units, give the true ones in data.units.{name}."
            )
        places = tuple(stored.levels.index(level) if level and stored.levels else 0 for level in levels)
        return Part(stored, places, *way)

    def _holding(self, name: str, candidates: list[Stored], level: Level) -> tuple[Stored, ...]:
        if level is None:
            holders = [stored for stored in candidates if len(stored.levels) <= 1]
            if not holders:
                raise UserError(
                    f"{candidates[0]} has {len(candidates[0].levels)} pressure levels, but {name} has none. "
                    f"Choose one with data.select.{candidates[0].axes['level']}, or name another variable."
                )
        else:
            vouched = name in self.data.names and {self.data.target_level or level, *self.data.levels} == {
                level
            }
            holders = [one for one in candidates if level in one.levels or (vouched and not one.levels)]
            if not holders:
                raise _no_level(name, candidates, level)
        _check_alike(holders)
        return tuple(holders)


def _check_decided(stored: Stored) -> None:
    for dim, choices in stored.undecided.items():
        raise UserError(
            f"{stored.file} has a dimension {dim!r} with {choices}, and training takes one field at a time. "
            f"Choose one with data.select.{dim}."
        )


def _no_level(name: str, candidates: list[Stored], level: int) -> UserError:
    present = sorted({one for stored in candidates for one in stored.levels})
    if not present:
        return UserError(
            f"{candidates[0]} has no pressure coordinate. Name it in data.names.level; or, if the file holds "
            f"one level, set data.levels to that level and data.names.{name} to {candidates[0].name}."
        )
    return UserError(
        f"{name} has no level at {level} hPa: it has {', '.join(f'{one:g}' for one in present)} hPa. "
        "Choose among them in data.levels and data.target_level."
    )


def _check_alike(holders: list[Stored]) -> None:
    first = holders[0]
    for other in holders[1:]:
        if not other.grid.matches(first.grid):
            raise UserError(
                f"{first} and {other} are on different grids ({first.grid}; {other.grid}). "
                "Each variable needs one grid: leave one of them out of data.source."
            )
        if first.model and other.model and first.model != other.model:
            raise UserError(
                f"{first} and {other} come from different models ({first.model} and {other.model}). "
                "Narrow data.source to one."
            )
