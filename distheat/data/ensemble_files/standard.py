"""Standardises values by a climatology of the observations, one for each time of day."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from distheat.core.calendars import Calendar
from distheat.data.climatology import Climatology, fit_climatology
from distheat.data.local_quantiles import QUANTILE_LEVELS
from distheat.readers.conventions.dates import DAY
from distheat.readers.forecasts.series import BATCH_VALUES
from distheat.settings.data import ClimatologySettings

Observe = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Standard:
    """Methods take times in seconds, of any shape, and append the site axis."""

    climatologies: dict[int, Climatology]  # by second of the day
    sites: int

    def moments(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation; NaN at a time of day or of year that the climatology did not see."""
        mean, deviation = np.full((2, *times.shape, self.sites), np.nan, np.float32)
        for climatology, chosen, days in self._by_time_of_day(times):
            mean[chosen] = np.where(climatology.covers_sites(days), climatology.mean(days), np.nan)
            deviation[chosen] = climatology.deviation(days)
        return mean, deviation

    def anomalies(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        mean, deviation = self.moments(times)
        return (values - mean) / deviation

    def local_quantiles(self, times: np.ndarray) -> np.ndarray:
        local_quantiles = np.full(
            (*times.shape, self.sites, len(QUANTILE_LEVELS)), QUANTILE_LEVELS, np.float32
        )
        for climatology, chosen, days in self._by_time_of_day(times):
            local_quantiles[chosen] = climatology.local_quantiles(days)
        return local_quantiles

    def covers(self, times: np.ndarray) -> np.ndarray:
        covered = np.zeros(times.shape, bool)
        for climatology, chosen, days in self._by_time_of_day(times):
            covered[chosen] = climatology.covers(days)
        return covered

    def _by_time_of_day(self, times: np.ndarray) -> Iterator[tuple[Climatology, np.ndarray, np.ndarray]]:
        for second, climatology in self.climatologies.items():
            chosen = times % DAY == second
            yield climatology, chosen, times[chosen] // DAY


def fit_standard(
    observe: Observe,
    times: np.ndarray,
    sites: int,
    calendar: Calendar,
    settings: ClimatologySettings,
    empirical: bool,
) -> Standard:
    """One climatology for all hours would pass the warmth of every afternoon off as an anomaly."""

    def read(second: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((some // DAY, observe(some)) for some in pieces(times[times % DAY == second], sites))

    fitted = {
        second: fit_climatology(partial(read, second), calendar, settings, empirical)
        for second in np.unique(times % DAY).tolist()
    }
    return Standard(fitted, sites)


def pieces(times: np.ndarray, values_each: int) -> list[np.ndarray]:
    """Runs of times small enough to read at once."""
    step = max(1, BATCH_VALUES // values_each)
    return [times[first : first + step] for first in range(0, len(times), step)]
