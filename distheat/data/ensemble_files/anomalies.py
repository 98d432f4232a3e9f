"""A user's ensemble and its truth as standardised anomalies. Values stay in their files until asked for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distheat.core.calendars import Calendar
from distheat.core.errors import UserError
from distheat.core.periods import Period
from distheat.data.climatology import QUANTILE_LEVELS, Climatology, fit_climatology
from distheat.readers.conventions.dates import DAY, moment
from distheat.readers.forecasts.matching import Matched
from distheat.readers.forecasts.series import BATCH_VALUES
from distheat.settings.data import ClimatologySettings
from distheat.settings.samples import LEAD_IN

Observe = Callable[[np.ndarray], np.ndarray]
_FARTHEST_FIELD = 8


@dataclass(frozen=True, eq=False)
class HourlyClimatology:
    """The climatology of the observations at each time of day.

    One climatology for all hours would pass the warmth of every afternoon off as an anomaly. Methods take
    times in seconds, of any shape, and append the site axis.
    """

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
        """The values (*times.shape, sites) as standardised anomalies."""
        mean, deviation = self.moments(times)
        return (values - mean) / deviation

    def local_quantiles(self, times: np.ndarray) -> np.ndarray:
        """The anomaly's empirical quantiles (*times.shape, sites, levels); normal at an unseen hour."""
        local_quantiles = np.full(
            (*times.shape, self.sites, len(QUANTILE_LEVELS)), QUANTILE_LEVELS, np.float32
        )
        for climatology, chosen, days in self._by_time_of_day(times):
            local_quantiles[chosen] = climatology.local_quantiles(days)
        return local_quantiles

    def covers(self, times: np.ndarray) -> np.ndarray:
        """Whether each time's hour and season have a climatology, at any site."""
        covered = np.zeros(times.shape, bool)
        for climatology, chosen, days in self._by_time_of_day(times):
            covered[chosen] = climatology.covers(days)
        return covered

    def _by_time_of_day(self, times: np.ndarray) -> Iterator[tuple[Climatology, np.ndarray, np.ndarray]]:
        for second, climatology in self.climatologies.items():
            chosen = times % DAY == second
            yield climatology, chosen, times[chosen] // DAY


def fit_hourly_climatology(
    observe: Observe,
    times: np.ndarray,
    sites: int,
    calendar: Calendar,
    settings: ClimatologySettings,
    empirical: bool,
) -> HourlyClimatology:
    """The climatology of each hour of `times`. `observe` gives the observations (times, sites) of some."""

    def read(second: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((some // DAY, observe(some)) for some in pieces(times[times % DAY == second], sites))

    fitted = {
        second: fit_climatology(partial(read, second), calendar, settings, empirical)
        for second in np.unique(times % DAY).tolist()
    }
    return HourlyClimatology(fitted, sites)


def pieces(times: np.ndarray, values_each: int) -> list[np.ndarray]:
    """Runs of times small enough to read at once."""
    step = max(1, BATCH_VALUES // values_each)
    return [times[first : first + step] for first in range(0, len(times), step)]


@dataclass(frozen=True, eq=False)
class Anomalies:
    """Matched forecasts and observations that are read as anomalies. Times and leads are in seconds."""

    files: Matched
    periods: dict[str, Period]  # "validation" and "test"; a case belongs to that of its valid time
    standard: HourlyClimatology | None  # None if the files hold anomalies
    empirical: bool = False
    persistence: bool = False
    damping: np.ndarray | None = None  # (leads, sites)
    lag: int = 0  # from the observation that persists, which is the last complete one, to the start
    watched: bool = False  # whether fields are checked as they are read, since only some were before
    climatology: Period | None = None  # on which `standard` was fitted
    credible: tuple[float, float] = (
        -np.inf,
        np.inf,
    )  # the range of observations, by those that were examined

    @property
    def baselines(self) -> tuple[str, ...]:
        """The names of the persistence baselines that the batches hold."""
        if self.damping is not None:
            return "persistence", "damped_persistence"
        return ("persistence",) if self.persistence else ()

    def within(self, split: str, times: np.ndarray) -> np.ndarray:
        """Whether each valid time lies in the split. "unscored" holds those of neither period."""
        if split == "unscored":
            return ~self.within("validation", times) & ~self.within("test", times)
        return self.files.within(times, self.periods[split])

    def is_lead_in(self, times: np.ndarray) -> np.ndarray:
        """Whether each valid time is unscored, but soon enough before the test to give recent errors."""
        if "test" not in self.periods or not self.files.lead_known:
            return np.zeros(times.shape, bool)
        first = self.files.forecast.calendar.span(self.periods["test"])[0] * DAY
        return (times >= first - LEAD_IN * DAY) & (times < first) & self.within("unscored", times)

    def starts(self, split: str, leads: np.ndarray | None = None) -> np.ndarray:
        """The starts with a forecast that is valid in the split, at any of the leads."""
        starts, ahead = self.files.forecast.records
        scored = np.isin(ahead, self.files.leads if leads is None else leads)
        return np.unique(starts[scored & self.within(split, starts + ahead)])

    def observed(self, times: np.ndarray) -> np.ndarray:
        """The observed anomalies (*times.shape, sites) at these valid times."""
        values = self.files.observed(times)
        return self.standard.anomalies(values, times) if self.standard else values

    def in_climatology(self, times: np.ndarray) -> np.ndarray:
        """Whether each time lies in the climatology's period. All do if the files hold anomalies."""
        return self.files.within(times, self.climatology) if self.climatology else np.ones(times.shape, bool)

    def past(self, wait: int) -> np.ndarray:
        """The observed times, at the forecasts' hours, that are fitted on or known before the test begins.

        `wait` is the time from a valid time until its observation is complete.
        """
        times, (starts, leads) = self.files.obs.times, self.files.forecast.records
        times = times[np.isin(times % DAY, (starts + leads)[np.isin(leads, self.files.leads)] % DAY)]
        usable = (times + wait <= self.starts("test")[0]) | self.within("validation", times)
        if self.climatology:
            usable |= self.in_climatology(times)
        return times[usable & ~self.within("test", times)]

    def observed_before(self, times: np.ndarray) -> tuple[np.ndarray, tuple]:
        """The anomalies at some times of the `past`, and the fields of their local climate.

        Most such years were never examined, so a value that is not `credible` counts as missing.
        """
        values, (low, high) = self.files.observed(times), self.credible
        values, local = np.where((values >= low) & (values <= high), values, np.nan), self._local(times)
        return (values - local[0]) / local[1] if local else values, local

    def _local(self, times: np.ndarray) -> tuple:
        """The fields of a `LocalClimate`, or none if the files hold anomalies."""
        if not self.standard:
            return ()
        empirical = (self.standard.local_quantiles(times), QUANTILE_LEVELS) if self.empirical else ()
        return *self.standard.moments(times), *empirical

    def read(self, split: str, starts: np.ndarray, leads: np.ndarray) -> Iterator[dict[str, Any]]:
        """The fields of a batch, for bounded runs of the starts."""
        forecast = self.files.forecast
        each = len(leads) * forecast.sites.count * (forecast.members + len(QUANTILE_LEVELS) * self.empirical)
        for some in pieces(starts, each):
            yield {"starts": some} | self._batch(split, some, leads)

    def _batch(self, split: str, starts: np.ndarray, leads: np.ndarray) -> dict[str, Any]:
        files, valid = self.files, starts[:, None] + leads
        members, truth = files.forecast.read(starts, leads), files.truth(starts, leads)
        deterministic = {
            name: present_mean(series.read(starts, leads)) for name, series in files.references.items()
        }
        batch: dict[str, Any] = {"members": members, "truth": truth, "deterministic": deterministic}
        if self.standard:
            mean, deviation, *_ = batch["climatology"] = self._local(valid)
            for values in (np.moveaxis(members, 2, 0), truth, *deterministic.values()):
                values -= mean
                values /= deviation
        batch["outside"] = ~self.within(split, valid)
        truth[batch["outside"]] = np.nan
        if self.watched:
            self._watch("forecast", members[:, :, 0], valid)
            self._watch("obs", truth, valid)
        if self.persistence:
            deterministic["persistence"] = np.repeat(
                self.observed(starts - self.lag)[:, None], len(leads), axis=1
            )
        if self.damping is not None:
            slopes = self.damping[np.searchsorted(files.leads, leads)]
            deterministic["damped_persistence"] = deterministic["persistence"] * slopes
        return batch

    def _watch(self, role: str, anomalies: np.ndarray, valid: np.ndarray) -> None:
        """Refuses a field (starts, leads, sites) that is far from the climate at most of its sites."""
        first = getattr(self.files, role).first
        some = anomalies[..., :: 1 + anomalies.shape[-1] // 100]
        known = np.isfinite(some).sum(axis=-1)
        far = (known >= 10) & (2 * (np.abs(some) > _FARTHEST_FIELD).sum(axis=-1) > known)
        if far.any() and not first.stated("limits"):
            raise UserError(
                f"For {moment(valid[far][0], first.times.calendar)}, most values of {first.name!r} lie over "
                f"{_FARTHEST_FIELD} standard deviations from the climate, so its units seem to change there. "
                "Convert those values; or, if they are true, state the range in "
                f"{first.setting('limits')}=[LOW,HIGH]."
            )


def present_mean(members: np.ndarray) -> np.ndarray:
    """The mean (starts, leads, sites) of the members that are present; NaN where none is."""
    present = np.isfinite(members).sum(axis=2, dtype=np.float32)
    return np.nansum(members, axis=2) / np.where(present > 0, present, np.nan)
