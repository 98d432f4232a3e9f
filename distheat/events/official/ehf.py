"""The Excess Heat Factor of Nairn and Fawcett (2014), doi:10.3390/ijerph120100227.

EHF = (T3 − T95) × max(1, T3 − T30). Of the daily mean (maximum + minimum) / 2, T3 is the mean of the day and
the two after it, T30 that of the 30 days before, and T95 the site's 95th percentile over the whole year. The
authors pair each maximum with the night that follows it. Here the two are those of the same date.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from thermofeel import excess_heat

from distheat.cases.weather import Variable, Weather, places_among
from distheat.core.errors import UserError
from distheat.core.storage import Arrays
from distheat.events.condition import Condition, Record, Wave
from distheat.events.terms import Terms
from distheat.events.threshold import to_units_of

_DAYS, _EARLIER = 3, 30
_FEWEST_EARLIER = 20  # of those 30 days; with fewer, the factor is missing
_EVENNESS = 0.6  # a percentile of the whole year needs each month this well observed, beside the best
_T95, _SEVERE = "ehf-t95", "ehf-severe"


@dataclass(frozen=True)
class ExcessHeat(Condition):
    """A positive factor; or if `severe`, one that reaches the 85th percentile of the site's positive ones."""

    high: Variable
    low: Variable
    severe: bool

    @classmethod
    def of(cls, terms: Terms, severe: bool) -> "ExcessHeat":
        """The condition on a study's tmax and tmin."""
        if terms.variable:
            raise UserError("The Excess Heat Factor reads both tmax and tmin. Remove `variable`.")
        high, low = (terms.at_least("0 degC", name).variable for name in ("tmax", "tmin"))  # in degrees
        return cls(high, low, severe)

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The daily maximum and minimum."""
        return self.high, self.low

    @property
    def offsets(self) -> tuple[float, ...]:
        """The three days of T3."""
        return tuple(range(_DAYS))

    @property
    def days_before(self) -> int:
        """The days of T30. They change the factor's size and not its sign."""
        return _EARLIER if self.severe else 0

    @property
    def wave(self) -> Wave:
        """Days in a row on which it holds."""
        return Wave(self, 1)

    @property
    def words(self) -> str:
        """The condition on the factor."""
        if self.severe:
            return "an Excess Heat Factor that reaches the 85th percentile of the site's positive ones"
        return "a positive Excess Heat Factor: the mean of 3 days over the site's 95th percentile of the year"

    def margins(self, weather: Weather, leads: np.ndarray) -> np.ndarray:
        """T3's excess over what it must reach, in standard deviations of the maximum."""
        excess, factor = self._indices(weather, leads, self.severe)
        if self.severe:
            excess = excess - weather.by_site[_SEVERE][:, None] / factor
        deviation = weather.at(self.high, leads)[1].deviation / to_units_of(self.high, "degC")[0]
        return (excess / deviation[..., None]).astype(np.float32)

    def contains(self, other: Condition, weather: Weather, lead: float) -> bool:
        """A severe factor is a positive one."""
        return isinstance(other, ExcessHeat) and other.severe >= self.severe

    def learn(self, record: Record) -> Arrays:
        """T95, and the severe factor."""
        by_month = sum(
            (weather.calendar.months(days) == np.arange(1, 13)[:, None])
            * 1.0
            @ np.isfinite(self._means(weather, days)[0, :, :, 0])
            for weather, days in record({})
        )
        t95 = _percentile(lambda: (self._means(*piece) for piece in record({})), 0.95)
        t95[np.min(by_month, axis=0) < _EVENNESS * np.max(by_month, axis=0)] = np.nan
        if np.isnan(t95).all():
            raise UserError(
                "The Excess Heat Factor needs a percentile of the whole year, and no site is observed evenly "
                "through the year in the period of the climatology. Give whole years of observations."
            )

        def positive() -> Iterable[np.ndarray]:
            for weather, days in record({_T95: t95}):
                excess, factor = self._indices(weather, days, True)
                yield np.where(excess > 0, excess * factor, np.nan)

        return {_T95: t95} | ({_SEVERE: _percentile(positive, 0.85)} if self.severe else {})

    def _means(self, weather: Weather, leads: np.ndarray) -> np.ndarray:
        """The daily means in °C."""
        ways = [to_units_of(variable, "degC") for variable in self.variables]
        high, low = (
            (weather.values(own, leads) - offset) / scale
            for own, (scale, offset) in zip(self.variables, ways, strict=True)
        )
        return excess_heat.daily_mean_temperature(low, high)

    def _indices(
        self, weather: Weather, leads: np.ndarray, acclimatised: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """T3 − T95, and the factor by which that is multiplied: 1 unless it is `acclimatised`."""
        days = np.arange(leads[0] - _EARLIER * acclimatised, leads[-1] + _DAYS - 0.5)
        means = self._means(weather, days)
        recent = np.mean([means[:, places_among(days, leads + day)] for day in range(_DAYS)], axis=0)
        excess = excess_heat.significance_index(recent, weather.by_site[_T95][:, None])
        if not acclimatised:
            return excess, np.ones(())
        present = np.isfinite(means)
        first = places_among(days, leads - _EARLIER)
        last = places_among(days, leads)
        total, count = (
            own.cumsum(axis=1, dtype=float) - own for own in (np.where(present, means, 0), present)
        )
        total, count = (own[:, last] - own[:, first] for own in (total, count))
        earlier = total / np.where(count >= _FEWEST_EARLIER, count, np.nan)
        return excess, excess_heat.excess_heat_factor(1, excess_heat.acclimatisation_index(recent, earlier))


def _percentile(read: Callable[[], Iterable[np.ndarray]], share: float) -> np.ndarray:
    """Each site's quantile of a stream of values (1, days, sites, 1), as `numpy.quantile` gives it.

    Only the values above it are kept. It is NaN where there is none.
    """
    counts = sum(np.isfinite(values[0, :, :, 0]).sum(axis=0) for values in read())
    from_top = (1 - share) * np.maximum(counts - 1, 0)
    kept = np.full((int(from_top.max()) + 2, len(from_top)), -np.inf)
    for values in read():
        kept = np.sort(np.vstack([kept, np.fmax(values[0, :, :, 0], -np.inf)]), axis=0)[: -len(kept) - 1 : -1]
    upper, lower = (
        np.take_along_axis(kept, rank.astype(int)[None], axis=0)[0]
        for rank in (np.floor(from_top), np.ceil(from_top))
    )
    upper, lower = (np.where(counts > 0, own, np.nan) for own in (upper, lower))
    return upper + (lower - upper) * (from_top % 1)


DEFINITIONS = {
    "ehf": ("A heat wave by the Excess Heat Factor", partial(ExcessHeat.of, severe=False)),
    "ehf_severe": ("A severe heat wave by the Excess Heat Factor", partial(ExcessHeat.of, severe=True)),
}
