"""A day that belongs to a heat wave, which may have begun before the forecast did."""

from dataclasses import dataclass

import numpy as np

from distheat.cases.weather import Weather, places_among
from distheat.events.condition import Condition, Logic, Wave, at_least_one, every_one

_MEMORY = 30  # days that a run is followed back


@dataclass(frozen=True)
class InWave(Condition):
    """The day lies in a run that meets the `rule`, by the time that the shortest wave would have ended.

    The days before count, observed or forecast. One that is missing ends the run.
    """

    rule: Wave

    @property
    def parts(self) -> tuple[Condition, ...]:
        """The conditions of its days."""
        return (self.rule.day, self.rule.hotter) if self.rule.hotter else (self.rule.day,)

    @property
    def words(self) -> str:
        """Such as "a day in a run of 3 or more with tmean at least 25 °C"."""
        day, length, hotter, count, _ = self.rule
        among = f", {count} of them with {hotter.words}" if hotter else ""
        return f"a day in a run of {length} or more with {day.words}{among}"

    @property
    def offsets(self) -> tuple[float, ...]:
        """The days of the shortest wave that begins at the lead."""
        return tuple(range(self.rule.length))

    @property
    def days_before(self) -> int:
        """As far back as can decide it."""
        return _MEMORY if self.rule.hotter else self.rule.length - 1

    @property
    def wave(self) -> Wave:
        """The rule, with the days before the forecast."""
        return self.rule._replace(earlier_days=_MEMORY)

    def margins(self, weather: Weather, leads: np.ndarray) -> np.ndarray:
        """The margin of the best run through the day, which is that of the run's mildest necessary day."""
        day, length, hotter, count, _ = self.rule
        days = np.arange(leads[0] - self.days_before, leads[-1] + length - 0.5)
        given = day.margins(weather, days)
        warm = np.fmax(given, -np.inf)

        def shifted(values: np.ndarray, offset: int) -> np.ndarray:
            return values[:, places_among(days, leads + offset)]

        ending = np.full_like(warm, np.inf)  # the margin by which the run up to each day has its hotter days
        if hotter:
            hot = np.fmax(hotter.margins(weather, days), -np.inf)
            having = [np.inf, *[-np.inf] * count]  # the same for 0, 1, … of them, on the day before
            for place in range(len(days)):
                for number in range(count, 0, -1):
                    one_more = np.minimum(hot[:, place], having[number - 1])
                    having[number] = np.minimum(warm[:, place], np.maximum(having[number], one_more))
                ending[:, place] = having[count]
        runs = (
            every_one([shifted(ending, end), *(shifted(warm, end - back) for back in range(length))])
            for end in range(length)
        )
        is_missing = np.isnan(every_one(shifted(given, offset) for offset in range(length)))
        return np.where(is_missing, np.nan, at_least_one(runs))

    def logic(self, lead: float, as_wider: bool) -> Logic:
        """Any of the shortest runs through the day. With hotter days, that bounds it from either side."""
        day, length, hotter, *_ = self.rule
        each = hotter if hotter and as_wider else day
        runs = (
            Logic("all", tuple(each.logic(lead + end - back, as_wider) for back in range(length)))
            for end in range(length)
        )
        some_run = Logic("any", tuple(runs))
        return Logic("any" if as_wider else "all", (super().logic(lead, as_wider), some_run))
