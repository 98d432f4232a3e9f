"""The range of a variable such as rain or cloud, and the share of its values that are tied at either end."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from distheat.core.calendars import Calendar
from distheat.readers.conventions.units import KELVIN, conversion

_SAMPLE_VALUES = 1 << 21
_SAMPLE_DAYS = 120  # at least, however many sites there are
_STRAYS = 0.005  # the share of values that may lie beyond a tie, as rain of −0.001 mm does
_LEAST_TIED = 0.02
_CEILINGS = {
    **dict.fromkeys(["%", "percent"], 100.0),
    **dict.fromkeys(["okta", "oktas", "octa", "octas", "eighths", "1/8"], 8.0),
    **dict.fromkeys(["1", "fraction", "0-1", "(0 - 1)"], 1.0),
}
_LEAST_GAP = 1e-4  # standard deviations between a tie and a threshold, so that rounding cannot join them


class End(NamedTuple):
    """One end of a variable's range, in the units of the observations."""

    value: float  # infinite if the variable has no such end
    limit: float  # the farthest that a threshold may lie: a little inside `value`, if values are tied there
    tied: float = 0.0  # the share of the observations at `value`


class Bounds(NamedTuple):
    """The two ends of a variable's range."""

    low: End = End(-np.inf, -np.inf)
    high: End = End(np.inf, np.inf)

    @property
    def has_ties(self) -> bool:
        """Whether many observations lie at either end."""
        return bool(self.low.tied or self.high.tied)

    def among_ties(self, quantile: float, tail: str) -> End | None:
        """The end among whose tied values a quantile of the "hot" or "cold" tail falls, if there is one."""
        mild, extreme = self if tail == "hot" else self[::-1]
        if quantile < mild.tied:
            return mild
        return extreme if 1 - quantile < extreme.tied else None

    def fingerprinted(self) -> list:
        """What they add to the address of a tuning: nothing, unless they change an event."""
        return [str(self)] if self.has_ties else []


def find_bounds(
    read: Callable[[np.ndarray], np.ndarray],
    days: np.ndarray,
    sites: int,
    units: str | None,
    calendar: Calendar,
    months: Collection[int],
) -> Bounds:
    """The bounds that a sample of the observations and their units show. A temperature has none.

    Args:
        read: Gives the observations (days, sites) of some positions among `days`.
        days: The day numbers of the observations on which the climatology was fitted.
        sites: The number of sites.
        units: The units of the observations, if they are known.
        calendar: That of the day numbers.
        months: The months that the study judges.
    """
    places = np.flatnonzero(np.isin(calendar.months(days), list(months)))
    if (units and conversion(units, KELVIN)) or not len(places):
        return Bounds()
    count = max(_SAMPLE_DAYS, _SAMPLE_VALUES // sites)
    values = np.ravel(read(np.sort(np.random.default_rng(0).permutation(places)[:count])))
    if not (values := values[np.isfinite(values)].astype(float)).size or not np.ptp(values):
        return Bounds()
    ceiling = _CEILINGS.get((units or "").strip().lower(), np.inf)
    usual = tuple(end for end in _CEILINGS.values() if not units or end in (ceiling, values.max()))
    low, high = _tied_minimum(values, 1, (0,)), _tied_minimum(-values, -1, usual)
    if units and values.min() >= 0:
        low = low or End(0.0, 0.0)
        high = high or (End(ceiling, ceiling) if values.max() <= ceiling else None)
    return Bounds(low or Bounds().low, high or Bounds().high)


def _tied_minimum(values: np.ndarray, sign: int, usual: tuple[float, ...]) -> End | None:
    """The end at which the least of these values pile up, multiplied by `sign`. None if they do not."""
    distinct, counts = np.unique(values, return_counts=True)
    reached = counts.cumsum() / len(values)
    end = int(np.searchsorted(reached, _STRAYS))
    if end + 1 == len(distinct) or counts[end] < _LEAST_TIED * len(values):
        return None
    # Rounding ties values too, but leaves the outermost rarer than the next. A `usual` end needs no proof.
    if counts[end] <= 2 * counts[end + 1] and sign * distinct[end] not in usual:
        return None
    gap = max((distinct[end + 1] - distinct[end]) / 2, _LEAST_GAP * values.std())
    return End(float(sign * distinct[end]) + 0, float(sign * (distinct[end] + gap)), float(reached[end]))
