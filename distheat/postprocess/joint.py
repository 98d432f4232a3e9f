"""The cases of several variables, read together, and the cases of a named event that are made from them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import ceil

import numpy as np

from distheat.cases.batch import Batch, Cases, Layout, LocalClimate, Past
from distheat.cases.bounds import Bounds
from distheat.cases.weather import Weather, minute_of_day, minutes, places_among
from distheat.core.storage import Arrays
from distheat.events.condition import Condition
from distheat.events.named import NamedEvent
from distheat.events.threshold import Threshold
from distheat.postprocess.members import CalibratedMembers, Distribution

_VALUES_AT_ONCE = 1 << 19  # of one variable: they stay in a core's cache


@dataclass(frozen=True, eq=False)
class JointBatch:
    """The forecasts of the same starts for each variable, the target first, with the days before them.

    Attributes:
        truth: The observed weather, with those days.
        earlier: Those days alone. None if no event looks at them.
        known_to: The last lead, 0 or less, whose observation a forecast may use.
        test_ends: In validation, the last day of a test period that precedes it. No case may look back to it.
    """

    batches: Mapping[str, Batch]
    truth: Weather
    earlier: Weather | None
    known_to: float
    test_ends: float = -np.inf

    @property
    def target(self) -> Batch:
        """The batch of the target."""
        return next(iter(self.batches.values()))

    @property
    def starts(self) -> np.ndarray:
        """The day numbers of its starts."""
        return self.target.starts

    def event_batches(self, events: Sequence[NamedEvent], layouts: Sequence[Layout]) -> Iterator[Batch]:
        """Each event's margins as a batch of its own, at the leads of its layout."""
        members = self._forecast(
            {name: np.moveaxis(np.asarray(own.members), 2, -1) for name, own in self.batches.items()}
        )
        names, unknown = list(self.target.deterministic), np.nan * self.target.truth
        deterministic = self._forecast(
            {
                variable: np.stack(
                    [np.zeros_like(unknown), *(own.deterministic.get(name, unknown) for name in names)], -1
                )
                for variable, own in self.batches.items()
            }
        )
        for event, layout in zip(events, layouts, strict=True):
            leads, outside = np.array(layout.leads), self.target.outside
            own, truth, singles = (
                event.condition.margins(side, leads) for side in (members, self.truth, deterministic)
            )
            if outside is not None:
                first, last = (
                    places_among(np.array(self.target.leads), np.nan_to_num(leads) + day)
                    for day in (0, event.span)
                )
                outside = outside[:, first] | outside[:, last]
            if event.condition.days_before and np.isfinite(self.test_ends):
                reaches = self.truth.valid(leads) - event.condition.days_before <= self.test_ends
                outside = reaches if outside is None else outside | reaches
            yield Batch(
                self.starts,
                layout.leads,
                np.moveaxis(own, -1, 2),
                truth[..., 0],
                {name: singles[..., place] for place, name in enumerate(names, 1)},
                self._threshold(event.condition, leads, truth.shape[:-1]),
                outside,
                usual=singles[..., 0],
            )

    def drawn(
        self, members: CalibratedMembers, forecasts: Mapping[str, Distribution]
    ) -> Iterator[tuple[slice, slice, Weather]]:
        """The weather of the calibrated members in which events are counted, by some starts and sites."""
        assert members.draws is not None, "a study with events has draws"
        (starts, _, sites), each = self.target.truth.shape, len(self.truth.leads) * members.draws.shape[-1]
        width = min(max(_VALUES_AT_ONCE // each, 1), sites)
        height, blank = max(_VALUES_AT_ONCE // (each * width), 1), self._weather({})
        for some in (slice(first, first + height) for first in range(0, starts, height)):
            for places in (slice(first, first + width) for first in range(0, sites, width)):
                parts = {name: forecast.part(some, places) for name, forecast in forecasts.items()}
                weather = replace(
                    blank.part(some, places), anomalies=members.anomalies(parts, members.draws[:, :, None])
                )
                yield (
                    some,
                    places,
                    weather.after(self.earlier and self.earlier.part(some, places), self.known_to),
                )

    def _weather(self, anomalies: Mapping[str, np.ndarray]) -> Weather:
        climates = {name: _climate(own.climatology, own.truth.shape) for name, own in self.batches.items()}
        return replace(self.truth, leads=np.array(self.target.leads), anomalies=anomalies, climates=climates)

    def _forecast(self, anomalies: Mapping[str, np.ndarray]) -> Weather:
        return self._weather(anomalies).after(self.earlier, self.known_to)

    def _threshold(self, condition: Condition, leads: np.ndarray, shape: tuple[int, ...]) -> LocalClimate:
        """A climate in which a margin of 0 is the event's threshold; NaN unless it has just one."""
        simple = [part for part in condition.every() if not part.parts]
        is_one = len(simple) == 1 and isinstance(simple[0], Threshold)
        values = (
            simple[0].values(self.truth, leads)
            if isinstance(simple[0], Threshold) and is_one
            else np.full(shape, np.nan)
        )
        return LocalClimate(values.astype(np.float32), np.ones(shape, np.float32))


@dataclass(frozen=True, eq=False)
class JointCases:
    """The cases of each variable by name, the target first, and the events that are defined on them.

    Attributes:
        delay: `evaluate.observation_delay`.
        by_site: The events' own thresholds and normals.
    """

    variables: Mapping[str, Cases]
    events: tuple[NamedEvent, ...] = ()
    delay: float = 0.0
    by_site: Arrays = field(default_factory=dict)

    @property
    def target(self) -> Cases:
        """The cases of the target, whose starts, leads and sites all share."""
        return next(iter(self.variables.values()))

    @property
    def complete_after(self) -> float:
        """The days from a valid time until the observations of all variables are complete."""
        return max(cases.layout.complete_after for cases in self.variables.values())

    @property
    def known_to(self) -> float:
        """The last lead, 0 or less, whose observation a forecast may use."""
        return -self.complete_after - self.delay

    def _test_ends(self, split: str) -> float:
        if split != "validation" or (last := self.target.starts("test")[-1]) > self.target.starts(split)[-1]:
            return -np.inf
        return last + self.target.layout.leads[-1]

    def batches(
        self, split: str, starts: np.ndarray, leads: tuple[float, ...] | None = None
    ) -> Iterator[JointBatch]:
        """The forecasts of these starts in order, at all leads by default, in batches of bounded size."""
        count, known_to = max((own.days_before for own in self.events), default=0), self.known_to
        calendar, test_ends = self.target.layout.calendar, self._test_ends(split) if count else -np.inf
        for own in zip(
            *(cases.batches(split, starts, leads) for cases in self.variables.values()), strict=True
        ):
            batches = dict(zip(self.variables, own, strict=True))
            some = own[0].starts
            days = np.array(own[0].leads)
            back = count and max(count, ceil(days[0] - known_to))  # at least to the last that is observed
            earlier = self._observed(some, days[0] + np.arange(-back, 0)) if back else None
            truth = Weather(
                calendar,
                some,
                days,
                {name: batch.truth[..., None] for name, batch in batches.items()},
                {name: _climate(batch.climatology, batch.truth.shape) for name, batch in batches.items()},
                self.by_site,
            )
            yield JointBatch(batches, truth.after(earlier), earlier, known_to, test_ends)

    def record(
        self, condition: Condition, days: np.ndarray, usable: np.ndarray | None = None
    ) -> Iterator[tuple[Weather, np.ndarray]]:
        """The observations of a condition's variables on some ascending days, a piece at a time.

        Each piece comes with its days, which are at one time of day. It holds those around them that the
        condition needs, as far as they are among the `usable` ones.
        """
        names = [variable.name for variable in condition.variables]
        cases = replace(self, variables={name: self.variables[name] for name in names})
        around = minutes((*range(-condition.days_before, 0), *condition.offsets))
        step = max(4 * len(around), _VALUES_AT_ONCE // self.target.layout.sites)
        clocks = minute_of_day(days)
        by_clock = (days[clocks == clock] for clock in np.unique(clocks))
        for some in (own[first : first + step] for own in by_clock for first in range(0, len(own), step)):
            needed = np.unique(minutes(some)[:, None] + around)
            needed = needed if usable is None else np.intersect1d(needed, minutes(usable))
            yield cases._observed(np.zeros(1), needed / 1440), some

    def learned(self) -> "JointCases":
        """The cases with all that the events learn from the years of the climatology."""
        arrays: Arrays = {}
        for condition in dict.fromkeys(part for event in self.events for part in event.condition.every()):
            arrays |= condition.learn(self._climate_years(condition))
        return replace(self, by_site=self.by_site | arrays)

    def _climate_years(
        self, condition: Condition
    ) -> Callable[[Arrays], Iterator[tuple[Weather, np.ndarray]]]:
        def pieces(by_site: Arrays) -> Iterator[tuple[Weather, np.ndarray]]:
            days, in_climatology = self.target.past()
            return replace(self, by_site=by_site).record(condition, days[in_climatology], days)

        return pieces

    def _observed(self, starts: np.ndarray, leads: np.ndarray) -> Weather:
        read = {name: cases.observed(starts[:, None] + leads) for name, cases in self.variables.items()}
        anomalies = {
            name: np.where(np.isfinite(own), own, np.nan).astype(np.float32)[..., None]
            for name, (own, _) in read.items()
        }
        climates = {name: _climate(climate, own.shape) for name, (own, climate) in read.items()}
        return Weather(self.target.layout.calendar, starts, leads, anomalies, climates, self.by_site)


@dataclass(frozen=True, eq=False)
class EventCases:
    """One named event as a source of `Cases`, whose values are its margins."""

    joint: JointCases
    event: NamedEvent

    @property
    def layout(self) -> Layout:
        """The event's leads. It has a baseline if all its variables do, and references only on the target."""
        target = self.joint.target.layout
        own = [self.joint.variables[own.name] for own in self.event.condition.variables]
        return replace(
            target,
            leads=self.event.leads,
            baselines=tuple(
                name for name in target.baselines if all(name in cases.layout.baselines for cases in own)
            ),
            references=target.references if own == [self.joint.target] else (),
            units=None,
            complete_after=self.joint.complete_after + self.event.span,  # its outcome is known only then
            bounds=Bounds(),
        )

    def starts(self, split: str, leads: tuple[float, ...] | None = None) -> np.ndarray:
        """Those of the target."""
        return self.joint.target.starts(split, leads)

    def batches(
        self, split: str, starts: np.ndarray, leads: tuple[float, ...] | None = None
    ) -> Iterator[Batch]:
        """The margins of these starts, without the shares of the calibrated members."""
        layout = replace(self.layout, leads=leads or self.event.leads)
        for batch in self.joint.batches(split, starts):
            yield from batch.event_batches([self.event], [layout])

    def past(self) -> Past:
        """Those of the target. An event that reaches beyond them is missing."""
        return self.joint.target.past()

    def observed(self, days: np.ndarray) -> tuple[np.ndarray, None]:
        """The margins (*days.shape, sites) on some ascending days of the `past`."""
        condition = self.event.condition
        pieces = self.joint.record(condition, days.ravel(), self.past().days)
        margins = np.empty((days.size, self.layout.sites), np.float32)
        for weather, some in pieces:
            margins[np.searchsorted(days.ravel(), some)] = condition.margins(weather, some)[0, ..., 0]
        return margins.reshape(*days.shape, -1), None


def _climate(climate: LocalClimate | None, shape: tuple[int, ...]) -> LocalClimate:
    return climate or LocalClimate.standard(shape)
