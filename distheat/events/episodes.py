"""Episodes: the runs of days that make a wave, in members and observations alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from distheat.cases.weather import Weather, minutes
from distheat.events.condition import Wave
from distheat.events.threshold import Threshold


class Runs(NamedTuple):
    """Runs of days in an array whose last axis is days, in order. Each field has one entry a run."""

    row: np.ndarray  # the position along the other axes, flattened
    first: np.ndarray
    length: np.ndarray

    @classmethod
    def of(cls, inside: np.ndarray) -> "Runs":
        """The runs of True."""
        days = inside.shape[-1]
        edges = np.flatnonzero(np.diff(inside.reshape(-1, days), prepend=False, append=False))
        return cls(*np.divmod(edges[::2], days + 1), edges[1::2] - edges[::2])

    def take(self, chosen: np.ndarray) -> "Runs":
        """The runs that a mask or some positions pick."""
        return Runs(*(field[chosen] for field in self))

    def reduce(self, function: np.ufunc, values: np.ndarray) -> np.ndarray:
        """The reduction over each run of some values, which are shaped like the array that it lies in."""
        firsts = self.row * values.shape[-1] + self.first
        edges = np.column_stack([firsts, firsts + self.length]).ravel()
        return function.reduceat(np.append(values.ravel(), values.dtype.type(0)), edges)[::2]


class WaveDays(NamedTuple):
    """What decides a wave and its peak on some days. Arrays are (starts, sites, members, days)."""

    is_met: np.ndarray
    is_hotter: np.ndarray
    values: np.ndarray  # of the wave's first variable; NaN where the day is unknown

    @classmethod
    def of(cls, wave: Wave, weather: Weather, days: np.ndarray) -> "WaveDays":
        """The days at these leads, which lie a day apart."""
        margins, values = wave.day.margins(weather, days), weather.values(wave.day.variables[0], days)
        is_hotter = (wave.hotter.margins(weather, days) if wave.hotter else margins) >= 0
        arrays = margins >= 0, is_hotter, np.where(np.isnan(margins), np.nan, values)
        return cls(*(np.moveaxis(array, 1, -1) for array in arrays))

    def episodes(self, wave: Wave) -> tuple[Runs, np.ndarray]:
        """The runs that are waves, and the peak of each."""
        runs = Runs.of(self.is_met)
        runs = runs.take(runs.length >= wave.length)
        if wave.hotter:
            runs = runs.take(runs.reduce(np.add, self.is_hotter.astype(np.int32)) >= wave.hotter_days)
        return runs, self.peaks(wave, runs)

    def peaks(self, wave: Wave, runs: Runs) -> np.ndarray:
        """Each run's highest value, or its lowest for a wave of `at_most`."""
        first = next(part for part in wave.day.every() if not part.parts)
        is_low = isinstance(first, Threshold) and first.at_most
        return runs.reduce(np.minimum if is_low else np.maximum, self.values)


class MemberWaves(NamedTuple):
    """The episodes of the members of some forecasts. A case is a start and a site, flattened."""

    days: np.ndarray  # the leads over which they were sought, which may begin before the forecast
    shape: tuple[int, ...]  # (starts, sites, members)
    runs: Runs
    peaks: np.ndarray
    reach: np.ndarray  # (cases,): how many days in a row are forecast, from the first that is asked for
    shortest: int  # the days of the shortest wave

    @classmethod
    def of(cls, wave: Wave, weather: Weather, first: float, level: float = 0) -> "MemberWaves":
        """Those that reach the lead `first`, or begin after it.

        To save time, a case gets none if no day meets the condition in a share `level` of its members.
        """
        days = np.arange(first - wave.earlier_days, weather.leads[-1] - wave.day.offsets[-1] + 0.01)
        days = days[np.logical_and.accumulate(np.isin(minutes(days), minutes(weather.leads)))]
        own = WaveDays.of(wave, weather, days)
        size = own.is_met.shape[2]
        is_likely = (
            own.is_met[..., wave.earlier_days :].sum(axis=2, dtype=np.uint16).max(axis=-1) / size >= level
        )
        runs, peaks = WaveDays(*(array[is_likely] for array in own)).episodes(wave)
        runs = runs._replace(row=np.flatnonzero(is_likely)[runs.row // size] * size + runs.row % size)
        reach = np.logical_and.accumulate(~np.isnan(own.values[..., 0, wave.earlier_days :]), axis=-1)
        reach, shape = reach.sum(axis=-1).ravel(), own.is_met.shape[:-1]
        kept = runs.first + runs.length > wave.earlier_days
        kept &= runs.first < wave.earlier_days + reach[runs.row // size]
        return cls(days, shape, runs.take(kept), peaks[kept], reach, wave.length)

    def signals(self, first: float, level: float) -> pd.DataFrame:
        """The forecast episodes: runs of leads, from `first`, that each lie in one with a chance of `level`.

        Each has its `case`, its `first` and `last` lead and its greatest `chance`. Its `onset` (a lead),
        `length` and `peak` are the medians of those members that are in an episode on its likeliest day.
        """
        runs, count, cases = self.runs, len(self.days), len(self.reach)
        case, size = runs.row // self.shape[-1], cases * (count + 1)
        begins = case * (count + 1) + runs.first
        steps = np.bincount(begins, minlength=size) - np.bincount(begins + runs.length, minlength=size)
        chance = steps.reshape(cases, -1).cumsum(axis=1)[:, :-1] / self.shape[-1] * (self.days > first - 0.01)
        signals = Runs.of(chance >= level)
        days = np.arange(count)
        inside = (days >= signals.first[:, None]) & (days < (signals.first + signals.length)[:, None])
        likeliest = (chance[signals.row] * inside).argmax(axis=1)
        keys = np.append(signals.row * (count + 1) + likeliest, size)
        signal = np.searchsorted(keys, begins)
        members = pd.DataFrame({"onset": self.days[runs.first], "length": runs.length, "peak": self.peaks})
        holds = keys[signal] < begins + runs.length
        medians = members[holds].groupby(signal[holds]).median().reindex(range(len(likeliest)))
        return medians.assign(
            case=signals.row,
            first=self.days[signals.first],
            last=self.days[signals.first + signals.length - 1],
            chance=chance[signals.row, likeliest],
        )

    def chances(self, first: float, latest: float, percentiles: Sequence[float]) -> "EpisodeChances":
        """The chances of the first episode that is under way at the lead `first`, or begins by `latest`."""
        early = np.flatnonzero(self.days[self.runs.first] < latest + 0.01)
        chosen = early[np.unique(self.runs.row[early], return_index=True)[1]]
        runs, cases, count = self.runs.take(chosen), len(self.reach), len(self.days)
        case, lead = runs.row // self.shape[-1], int(np.searchsorted(self.days, first - 0.01))

        def shares(kind: np.ndarray, kinds: int) -> np.ndarray:
            counts = np.bincount(kind * cases + case, minlength=kinds * cases).reshape(kinds, cases)
            return np.where(self.reach > 0, counts / self.shape[-1], np.nan)

        peaks = pd.Series(self.peaks[chosen], dtype=float).groupby(case)
        ahead = np.arange(count - lead)[:, None]
        is_asked = (self.days[lead:, None] < latest + 0.01) & (ahead + self.shortest <= self.reach)
        return EpisodeChances(
            np.where(is_asked, shares(np.maximum(runs.first - lead, 0), count - lead), np.nan),
            shares(runs.length - 1, count),
            shares((runs.first < lead).astype(int), 2)[1],
            shares((runs.first + runs.length == lead + self.reach[case]).astype(int), 2)[1],
            np.array([peaks.quantile(share / 100).reindex(range(cases)) for share in percentiles]),
        )


class EpisodeChances(NamedTuple):
    """The chances of one forecast's first episode. The last axis is the sites."""

    onset: np.ndarray  # (days, sites): that it begins on each day, or is under way on the first
    length: np.ndarray  # (days, sites): that it lasts 1, 2, … days, as far as the forecast reaches
    under_way: np.ndarray  # that it began on an earlier day, which was observed
    unfinished: np.ndarray  # that it still lasts at the last lead
    peak: np.ndarray  # (percentiles, sites): of its peak, if it comes
