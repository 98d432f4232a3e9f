"""The interface of a condition on the weather, from which the events of `evaluate.events` are built."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from distheat.cases.weather import Variable, Weather, minutes, places_among
from distheat.core.storage import Arrays

# Gives the years of the climatology a piece at a time, each with its own days. A piece also holds the days
# around those. The argument is what has been learned so far, for `Weather.by_site`.
Record = Callable[[Arrays], Iterable[tuple[Weather, np.ndarray]]]


class Condition(ABC):
    """Something that does or does not happen at a lead. Conditions are immutable, and hold no arrays.

    A new kind needs `words` and `margins`, and either the `parts` that it is made of, or its own `variables`.
    """

    @property
    @abstractmethod
    def words(self) -> str:
        """The condition in plain words, such as "tmax at least 35 °C"."""

    @abstractmethod
    def margins(self, weather: Weather, leads: np.ndarray) -> np.ndarray:
        """By how much it holds (starts, leads, sites, members), in about standard deviations.

        A margin is at least 0 exactly when it holds, and NaN where a day that it needs is missing.
        """

    @property
    def parts(self) -> tuple["Condition", ...]:
        """The conditions that it is made of."""
        return ()

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The variables that it reads. The first is the one whose peak an episode reports."""
        return tuple(dict.fromkeys(variable for part in self.parts for variable in part.variables))

    @property
    def offsets(self) -> tuple[float, ...]:
        """The days from its lead for which it needs a forecast, ascending."""
        return tuple(sorted({offset for part in self.parts for offset in part.offsets} | {0}))

    @property
    def days_before(self) -> int:
        """How many days before its lead it looks at. Those before the start are observed."""
        return max((part.days_before for part in self.parts), default=0)

    @property
    def wave(self) -> "Wave | None":
        """The rule of its episodes, if it has any."""
        return None

    def learn(self, record: Record) -> Arrays:
        """What it needs to know of each site's climate, as arrays (..., sites) for `Weather.by_site`."""
        return {}

    def logic(self, lead: float, as_wider: bool) -> "Logic":
        """The condition at a lead in terms of simpler ones, to find out which events contain which.

        Where no formula is exact, it may hold less often if `as_wider`, and else more often.
        """
        return Logic("is", (), self, lead)

    def contains(self, other: "Condition", weather: Weather, lead: float) -> np.ndarray | bool:
        """Whether it surely holds if the other does at the same lead: for all sites, or for each."""
        return self == other

    def every(self) -> Iterator["Condition"]:
        """The condition itself and its parts at any depth."""
        yield self
        for part in self.parts:
            yield from part.every()


class Logic(NamedTuple):
    """A formula: "all" or "any" of its `terms`, or that one `condition` "is" met at a `lead`."""

    kind: str
    terms: tuple["Logic", ...]
    condition: Condition | None = None
    lead: float = 0.0


class Wave(NamedTuple):
    """A run of at least `length` days that meet `day`, of which at least `hotter_days` meet `hotter`."""

    day: Condition
    length: int
    hotter: Condition | None = None
    hotter_days: int = 0
    earlier_days: int = 0  # before the first lead, which count toward a wave that is under way


def on_days(
    condition: Condition, weather: Weather, leads: np.ndarray, offsets: Sequence[float]
) -> list[np.ndarray]:
    """A condition's margins at the leads moved by each of the offsets. Each day is worked out once."""
    needed = np.unique(minutes(leads)[:, None] + minutes(tuple(offsets))) / 1440
    margins = condition.margins(weather, needed)
    return [margins[:, places_among(needed, np.nan_to_num(leads) + offset)] for offset in offsets]


def every_one(margins: Iterable[np.ndarray]) -> np.ndarray:
    """The margin by which all hold: the least."""
    return reduce(np.minimum, margins)


def at_least_one(margins: Iterable[np.ndarray]) -> np.ndarray:
    """The margin by which any holds: the greatest."""
    return reduce(np.maximum, margins)
