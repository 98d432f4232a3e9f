"""Keeps the probabilities of one forecast in order: a wider event is never less likely than one within it."""

from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np

from distheat.cases.weather import Weather, minutes
from distheat.events.condition import Logic
from distheat.events.named import NamedEvent


def in_order(
    events: Sequence[NamedEvent], chances: Sequence[np.ndarray], weather: Weather
) -> list[np.ndarray]:
    """Each event's probabilities (its leads, sites), moved where they contradict those of another.

    One that is out of order becomes the mean of the greatest among the events that it contains, and the least
    among those that contain it. So two that cross meet halfway. `weather` gives the climate of the start.
    """
    places = [(event, lead) for event in events for lead in np.nan_to_num(event.leads).tolist()]
    narrow, wide = ([event.condition.logic(lead, side) for event, lead in places] for side in (False, True))
    days = [set(_days(formula)) for formula in narrow]
    pairs = [
        (inner, outer, where)
        for inner, outer in permutations(range(len(places)), 2)
        if days[inner] & days[outer] and np.any(where := _implies(narrow[inner], wide[outer], weather))
    ]
    given = np.concatenate(chances)
    lower, upper, is_moving = given.copy(), given.copy(), True
    while is_moving:
        is_moving = False
        for inner, outer, where in pairs:
            raised, lowered = where & (lower[inner] > lower[outer]), where & (upper[outer] < upper[inner])
            lower[outer, raised], upper[inner, lowered] = lower[inner, raised], upper[outer, lowered]
            is_moving |= raised.any() or lowered.any()
    return np.split((lower + upper) / 2, np.cumsum([len(own) for own in chances])[:-1])


def _days(formula: Logic) -> Iterator[int]:
    if formula.condition:
        yield int(minutes((formula.lead,))[0])
    for term in formula.terms:
        yield from _days(term)


def _implies(narrow: Logic, wide: Logic, weather: Weather) -> np.ndarray | bool:
    """Whether `wide` surely holds if `narrow` does, by the form of the two and by their thresholds."""
    if narrow.kind == "any":
        return _all(_implies(term, wide, weather) for term in narrow.terms)
    if wide.kind == "all":
        return _all(_implies(narrow, term, weather) for term in wide.terms)
    if narrow.condition and wide.condition:
        return abs(narrow.lead - wide.lead) < 1e-4 and wide.condition.contains(
            narrow.condition, weather, wide.lead
        )
    implied: np.ndarray | bool = False
    for pair in (*((narrow, term) for term in wide.terms), *((term, wide) for term in narrow.terms)):
        if np.all(implied := implied | _implies(*pair, weather)):
            break
    return implied


def _all(answers: Iterator[np.ndarray | bool]) -> np.ndarray | bool:
    every: np.ndarray | bool = True
    for answer in answers:
        if not np.any(every := every & answer):
            break
    return every
