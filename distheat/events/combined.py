"""Conditions that are made of others: on the same day, on days in a row, and at least once in a window."""

from dataclasses import dataclass

import numpy as np

from distheat.cases.weather import Weather
from distheat.events.condition import Condition, Logic, Wave, at_least_one, every_one, on_days


@dataclass(frozen=True)
class Joined(Condition):
    """Either "all" or "any" of some conditions on the same day."""

    kind: str
    conditions: tuple[Condition, ...]

    @property
    def parts(self) -> tuple[Condition, ...]:
        """The conditions."""
        return self.conditions

    @property
    def words(self) -> str:
        """Such as "tmax at least 30 °C and tmin at least 20 °C"."""
        each = (f"({part.words})" if isinstance(part, Joined) else part.words for part in self.parts)
        return (" and " if self.kind == "all" else " or ").join(each)

    def margins(self, weather: Weather, leads: np.ndarray) -> np.ndarray:
        """The least of their margins for "all", and the greatest for "any"."""
        return (every_one if self.kind == "all" else at_least_one)(
            part.margins(weather, leads) for part in self.parts
        )

    def logic(self, lead: float, as_wider: bool) -> Logic:
        """All or any of theirs."""
        return Logic(self.kind, tuple(part.logic(lead, as_wider) for part in self.parts))


def all_of(*conditions: Condition) -> Condition:
    """All of the conditions on the same day."""
    return Joined("all", conditions) if len(conditions) > 1 else conditions[0]


def any_of(*conditions: Condition) -> Condition:
    """Any of the conditions."""
    return Joined("any", conditions) if len(conditions) > 1 else conditions[0]


@dataclass(frozen=True)
class _OverDays(Condition):
    """A condition that is asked for on several days, which lie `steps` from the lead."""

    day: Condition
    steps: tuple[float, ...]

    @property
    def parts(self) -> tuple[Condition, ...]:
        """The condition of each day."""
        return (self.day,)

    @property
    def offsets(self) -> tuple[float, ...]:
        """Those of each day's condition, from each step."""
        return tuple(sorted({step + offset for step in self.steps for offset in self.day.offsets}))


class InARow(_OverDays):
    """A condition on days in a row, beginning at the lead."""

    @property
    def words(self) -> str:
        """Such as "tmax at least 30 °C, on 3 days in a row"."""
        return (
            f"{self.day.words}, on {len(self.steps)} days in a row" if len(self.steps) > 1 else self.day.words
        )

    @property
    def wave(self) -> Wave:
        """A run of at least so many days."""
        return Wave(self.day, len(self.steps))

    def margins(self, weather: Weather, leads: np.ndarray) -> np.ndarray:
        """The margin of the mildest day."""
        return every_one(on_days(self.day, weather, leads, self.steps))

    def logic(self, lead: float, as_wider: bool) -> Logic:
        """All of the days'."""
        return Logic("all", tuple(self.day.logic(lead + step, as_wider) for step in self.steps))


@dataclass(frozen=True)
class Within(_OverDays):
    """A condition at least once, wholly inside the leads of a `window`. The first is its one lead."""

    window: tuple[float, float]

    @property
    def words(self) -> str:
        """Such as "tmax at least 35 °C, at least once within days 1 to 7"."""
        return f"{self.day.words}, at least once within days {self.window[0]:g} to {self.window[1]:g}"

    @property
    def wave(self) -> Wave | None:
        """That of its condition."""
        return self.day.wave

    def margins(self, weather: Weather, leads: np.ndarray) -> np.ndarray:
        """The margin at the lead where it is greatest."""
        return at_least_one(on_days(self.day, weather, leads, self.steps))

    def logic(self, lead: float, as_wider: bool) -> Logic:
        """Any of the leads'."""
        return Logic("any", tuple(self.day.logic(lead + step, as_wider) for step in self.steps))
