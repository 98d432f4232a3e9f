"""The events of `evaluate.events`: each definition as a condition, checked against the study's leads."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distheat.cases.batch import LocalClimate
from distheat.cases.weather import Variable, Weather, minutes
from distheat.core.calendars import Calendar
from distheat.core.errors import UserError, did_you_mean
from distheat.core.plugins.user_code import UserCode
from distheat.core.storage import Arrays
from distheat.events.combined import InARow, Within, all_of, any_of
from distheat.events.condition import Condition, Wave
from distheat.events.event import Event
from distheat.events.function import Function, parameters_of
from distheat.events.official import official_definitions
from distheat.events.terms import Terms
from distheat.events.threshold import Threshold
from distheat.readers.contents.sites import Sites
from distheat.readers.conventions.units import conversion
from distheat.readers.site_values import read_site_values
from distheat.settings.events import Definition

AT_ZERO = 0.5  # the one quantile of a named event's study: its threshold Φ⁻¹(q) is a margin of 0
_PRIOR_RATE = 0.05


@dataclass(frozen=True)
class Margin(Event):
    """A named event as its own study sees it: the cases hold its margins already."""

    label: str  # its name in the settings
    words: str
    days: int = 1
    tail: str = "hot"

    def margins(self, anomalies: Any, climatology: LocalClimate | None, windows: np.ndarray) -> Any:
        """The values as they are."""
        return anomalies if len(windows) == anomalies.shape[1] else anomalies[:, windows[:, 0]]

    def onset(self, quantiles: Sequence[float], climatology: LocalClimate | None) -> np.ndarray:
        """Zero."""
        return np.zeros((1, 1, 1, 1))

    def name(self, quantile: float) -> str:
        """Its definition in words."""
        return self.words

    def key(self, quantile: float) -> str:
        """Its name in the settings."""
        return self.label

    def expected_rate(self, quantile: float) -> float:
        """NaN, since only data can tell."""
        return np.nan

    def prior_rate(self, quantile: float) -> float:
        """A rate such as warnings have."""
        return _PRIOR_RATE


@dataclass(frozen=True)
class NamedEvent:
    """One event of `evaluate.events`, with the `leads` at which the study can judge it.

    `wave` is the rule of its episodes. It has none unless the study's leads are stated and a day apart.
    """

    name: str
    words: str
    condition: Condition
    leads: tuple[float, ...]
    wave: Wave | None

    @property
    def span(self) -> float:
        """The days from its lead to the last that it needs."""
        return self.condition.offsets[-1]

    @property
    def days_before(self) -> int:
        """How many days before the first lead it or its episodes look at."""
        wave = self.wave
        return max(self.condition.days_before, wave.earlier_days + wave.day.days_before if wave else 0)


def define_event(
    name: str,
    definition: Definition,
    find: Callable[[str | None], Variable],
    code: Callable[[str], UserCode],
    leads: Sequence[float],
) -> NamedEvent:
    """The event that a definition describes. Raises UserError if the study cannot judge it.

    Args:
        name: Its name in the settings.
        definition: Those settings.
        find: Gives the variable of a name, or the target for None.
        code: Gives the code behind a reference.
        leads: The study's leads in days.
    """
    with _about(name):
        condition = _condition(definition, Terms(find), code)
        fitting = _fitting_leads(condition, leads)
        if definition.within:
            condition, fitting = _within(condition, definition.within, fitting, leads), [definition.within[0]]
        title = official_definitions().get(definition.definition or "", ("",))[0]
        own = tuple(lead for lead in leads if minutes((lead,))[0] in minutes(tuple(fitting)))
        is_daily = not np.isnan(leads[0]) and (np.diff(minutes(tuple(leads))) == 1440).all()
        words = f"{title}: {condition.words}" if title else condition.words
        return NamedEvent(name, words, condition, own, condition.wave if is_daily else None)


def try_event(event: NamedEvent) -> None:
    """Call the event's functions on made-up weather, so that a mistake in one shows before any work."""
    for function in (part for part in event.condition.every() if isinstance(part, Function)):
        random, shape = np.random.default_rng(0), (7, len(function.offsets), 1)
        anomalies = {own.name: random.uniform(0, 2, (*shape, 3)) for own in function.variables}
        means = {own.name: (conversion("degC", own.units) or (0, 0))[1] + 20 for own in function.variables}
        climates = {name: LocalClimate(np.full(shape, mean), np.ones(shape)) for name, mean in means.items()}
        with _about(event.name):
            function.margins(
                Weather(Calendar(), np.arange(7), np.array(function.offsets), anomalies, climates),
                np.zeros(1),
            )


def read_files(events: Sequence[NamedEvent], sites: Sites, needed: Mapping[str, np.ndarray]) -> Arrays:
    """The thresholds and normals in the events' files. `needed` marks the sites that have each variable."""
    arrays = {}
    for event in events:
        for part in event.condition.every():
            if isinstance(part, Threshold) and part.file and part.key not in arrays:
                with _about(event.name):
                    name = part.variable.name
                    arrays[part.key] = part.stored(
                        *read_site_values(part.file, sites, name, needed[name], part.variable.kind)
                    )
    return arrays


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise UserError(f"evaluate.events.{name}: {error}") from error


def _condition(definition: Definition, terms: Terms, code: Callable[[str], UserCode]) -> Condition:
    """The condition of a definition, without its window."""
    terms = replace(
        terms, variable=definition.variable or terms.variable, normals=definition.normals or terms.normals
    )
    if parts := definition.all or definition.any:
        condition = (all_of if definition.all else any_of)(*(_condition(part, terms, code) for part in parts))
    elif definition.definition:
        condition = _by_name(definition.definition, terms, code)
    else:
        sides = ((terms.at_least, definition.at_least), (terms.at_most, definition.at_most))
        ends = [side(level) for side, level in sides if level]
        if (
            len(values := [end.value for end in ends if end.level.kind == "value"]) > 1
            and values[0] > values[1]
        ):
            raise UserError(
                "at_least lies above at_most, so it cannot happen. Swap them, or list them under `any`."
            )
        condition = all_of(*ends)
    departures = (
        part for part in condition.every() if isinstance(part, Threshold) and part.level.kind == "departure"
    )
    if definition.normals and not any(departures):
        raise UserError("`normals` serves a threshold such as normal+4.5 K, and it has none. Remove it.")
    return InARow(condition, tuple(range(definition.days))) if definition.days else condition


def _by_name(name: str, terms: Terms, code: Callable[[str], UserCode]) -> Condition:
    if ":" in name:
        parameters, days = parameters_of(code(name))
        variables = (terms.find(terms.variable if own == "target" else own) for own in parameters)
        return Function(code(name), tuple(zip(parameters, variables, strict=True)), days)
    if name not in (known := official_definitions()):
        raise UserError(
            f"There is no definition {name[:60]!r}.{did_you_mean(name.lower(), known)} The names are "
            f"{', '.join(known)}. Others are written as {{at_least: 35 degC}}, or as FILE.py:function."
        )
    return known[name][1](terms)


def _fitting_leads(condition: Condition, leads: Sequence[float]) -> list[float]:
    """The leads from which all of a condition's days are forecast."""
    held = minutes(tuple(leads))
    looks_around = condition.days_before or any(
        part.wave and not isinstance(part, InARow) for part in condition.every()
    )
    fits = np.isin(held[:, None] + minutes(condition.offsets), held).all(axis=1)
    if not fits.any():
        raise UserError(
            f"It needs {condition.offsets[-1] + 1:g} leads a day apart, and the forecasts have "
            f"{_listed(leads)}. Shorten it, or give forecasts that reach further."
        )
    if looks_around and (np.diff(held) != 1440).any():
        raise UserError(
            f"It needs a forecast for each day, and the forecasts have {_listed(leads)}. Make days of "
            "shorter steps with data.daily."
        )
    return np.array(leads)[fits].tolist()


def _within(
    condition: Condition, window: tuple[float, float], fitting: list[float], leads: Sequence[float]
) -> Within:
    held, (first, last) = minutes(tuple(leads)), minutes(window)
    about = f"The window [{window[0]:g}, {window[1]:g}]"
    if (
        np.isnan(leads[0])
        or last > held[-1]
        or not np.isin(np.append(np.arange(first, last, 1440), last), held).all()
    ):
        fault = "ends past the last lead" if last > held[-1] else "needs a lead on each of its days"
        raise UserError(f"{about} {fault}: the forecasts have {_listed(leads)}. Choose a window among those.")
    starts = minutes(tuple(fitting))
    starts = starts[(starts >= first) & (starts + minutes(condition.offsets)[-1] <= last)]
    if condition.variables[0].is_daily:  # the leads between belong to starts at other hours
        starts = starts[(starts - first) % 1440 == 0]
    if not len(starts):
        raise UserError(
            f"{about} is shorter than the {condition.offsets[-1] + 1:g} days that it needs. Widen it."
        )
    return Within(condition, tuple(((starts - first) / 1440).tolist()), window)


def _listed(leads: Sequence[float]) -> str:
    if np.isnan(leads[0]):
        return "one lead, which is not stated (tune.lead)"
    days = [f"{lead:g}" for lead in leads]
    return f"the leads {', '.join(days if len(days) < 17 else [*days[:3], '…', days[-1]])} in days"
