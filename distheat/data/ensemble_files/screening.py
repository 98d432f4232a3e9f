"""Looks through raw values for what cannot be weather: missing codes, changes of units, false members.

A small ensemble is examined whole before the work, and a large one on a sample. From that come the limits
against which every value is checked as it is read.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from distheat.core.errors import UserError
from distheat.readers.contents.variable import wraps
from distheat.readers.conventions.dates import DAY, moment
from distheat.readers.conventions.units import KELVIN, conversion
from distheat.readers.forecasts.series import Series

_WEATHER = (175.0, 360.0)  # kelvin; colder than Vostok, and hotter than any ground
_CODES = np.array(
    [0, 88.8, 99, 99.9, 99.99, 888, 888.8, 999, 999.9, 999.99, 8888, 9999, 32766, 32767, 32768, 99999]
)
_WINDOW = 7  # values on each side of a change of units
_YEAR = 365 * DAY
_MOST_SERIES = 300  # with more sites, only their mean is searched for such a change
_MEMBER_CASES = 20_000


@dataclass(frozen=True, eq=False)
class Sample:
    """A summary of a series' values. `low`, `mean` and `high` are over members: (starts, leads, sites)."""

    starts: np.ndarray
    leads: np.ndarray
    low: np.ndarray
    mean: np.ndarray
    high: np.ndarray
    present: np.ndarray  # the number of members
    members: np.ndarray  # (cases, members), of a few cases

    @classmethod
    def of(cls, starts: np.ndarray, leads: np.ndarray, batches: Iterator[np.ndarray]) -> "Sample":
        """The summary of batches (starts, leads, members, sites) that cover the starts in order."""
        parts = [(*np.zeros((4, 0, len(leads), 1)), np.zeros((0, 1)))] if not len(starts) else []
        for values in batches:
            present = np.isfinite(values).sum(axis=2, dtype=np.int16)
            mean = values.sum(axis=2) if present.min() == values.shape[2] else np.nansum(values, axis=2)
            step = max(1, len(starts) * present[0].size // _MEMBER_CASES)
            start, lead, site = np.unravel_index(np.arange(0, present.size, step), present.shape)
            low, high = np.fmin.reduce(values, axis=2), np.fmax.reduce(values, axis=2)
            mean /= np.where(present > 0, present, np.nan)
            parts.append((low, mean, high, present, values[start, lead, :, site]))
        return cls(starts, leads, *map(np.concatenate, zip(*parts, strict=True)))

    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value; NaN if there are none."""
        low = np.fmin.reduce(self.low, None, initial=np.nan)
        return float(low), float(np.fmax.reduce(self.high, None, initial=np.nan))

    def describe(self, is_whole: bool) -> str:
        """The range of the values in words. `is_whole` says that the sample holds all of them."""
        return "values from {:.5g} to {:.5g}".format(*self.extremes()) + ("" if is_whole else " in a sample")


def screen(series: Series, sample: Sample) -> tuple[Series, list[str]]:
    """The series with limits on its values, and warnings. Refuses values that cannot be weather."""
    known = sample.mean[np.isfinite(sample.mean)]
    if not known.size:
        return series, []
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of sites with no values
        stated, wrapped = series.first.stated("limits"), list(_packing(series, sample))
        if not (stated or wrapped):
            _check_steps(series, sample)
            _check_gap(series, sample)
        limits = stated or _limits(series, known, sample.extremes())
        outside = (sample.low < limits[0]) | (sample.high > limits[1])
        if outside.any():
            raise _first(series, sample, outside, np.where(sample.low < limits[0], sample.low, sample.high))
        _check_sums(series, sample)
        return replace(series, limits=limits), [*wrapped, *_false_members(series, sample)]


def _limits(series: Series, values: np.ndarray, seen: tuple[float, float]) -> tuple[float, float]:
    """The limits of any weather for a temperature; else limits far beyond all that was seen."""
    middle, width = np.median(values[:: 1 + values.size // 100_000]), seen[1] - seen[0]
    way = conversion(KELVIN, series.units) if series.units else None
    if way and (weather := np.array(_WEATHER) * way[0] + way[1])[0] < middle < weather[1]:
        return weather[0], weather[1]
    is_skewed = seen[1] - middle > 3 * (middle - seen[0])  # such as rain, whose next record may be far higher
    low, high = seen[0] - 2 * width - 1, seen[1] + (50 if is_skewed else 2) * width + 1
    if series.days and series.days.step < DAY:  # limits hold for each step, and only whole days were seen
        size = max(map(abs, seen))
        return min(low, seen[0] - size), max(high, seen[1] + size)
    return low, high


def _first(series: Series, sample: Sample, wrong: np.ndarray, values: np.ndarray) -> UserError:
    start, lead, site = np.argwhere(wrong)[0]
    return series.impossible(values[start, lead, site], sample.starts[start] + sample.leads[lead], site)


def _check_gap(series: Series, sample: Sample) -> None:
    """About each site's median, weather leaves no gap that is wider than all the values on one side of it."""
    values = np.stack([sample.low, sample.high][: 1 + (series.members > 1)])
    centred = values - _site_medians(sample.mean.reshape(-1, series.sites.count))
    ordered = np.sort(centred[np.isfinite(centred)])
    if ordered.size < 30:
        return
    cut = int(np.diff(ordered).argmax()) + 1
    gap, is_upper = ordered[cut] - ordered[cut - 1], 2 * cut >= ordered.size
    usual = ordered[:cut] if is_upper else ordered[cut:]
    low, middle, high = usual[[usual.size // 200, usual.size // 2, -1 - usual.size // 200]]
    wrong = centred >= ordered[cut] if is_upper else centred < ordered[cut]
    scale, offset = series.first.conversion
    stored = np.abs((values[wrong][:1000] - offset) / scale)
    is_code = np.isclose(stored[:, None], _CODES, rtol=1e-6, atol=1e-3).any(axis=1).mean() > 0.5
    if is_upper and high - middle > 3 * (middle - low) and not is_code:
        return
    if high > low and gap > (high - low) * (0.7 if is_code else 1.5 if wrong.sum() >= 5 else 4):
        raise _first(series, sample, wrong.any(axis=0), np.where(wrong[0], values[0], values[-1]))


def _site_medians(values: np.ndarray) -> np.ndarray:
    middle = (np.isfinite(values).sum(axis=0, keepdims=True) - 1).clip(0) // 2
    return np.take_along_axis(np.sort(values, axis=0), middle, axis=0)[0]


def _check_steps(series: Series, sample: Sample) -> None:
    """Refuses a lasting step in time that matches a conversion between K, °C and °F."""
    lines = sample.mean[:, 0]
    lines = lines if series.sites.count <= _MOST_SERIES else np.nanmean(lines, axis=1, keepdims=True)
    for site, line in enumerate(lines.T):
        times, line = sample.starts[np.isfinite(line)] + sample.leads[0], line[np.isfinite(line)]
        if len(line) < 3 * _WINDOW:
            continue
        medians = np.sort(sliding_window_view(line, _WINDOW), axis=1)[:, _WINDOW // 2]
        before, after = medians[:-_WINDOW], medians[_WINDOW:]
        size = np.abs(after - before)
        is_large = size > max(20, 2.5 * np.quantile(size, 0.8 if len(size) < 100 else 0.9))
        is_large &= (size > 150) | (times[2 * _WINDOW - 1 :] - times[: len(size)] < 120 * DAY)
        for old, new in permutations(("degC", "degF", "K"), 2) if is_large.any() else ():
            scale, offset = conversion(old, new) or (1, 0)
            fits = np.flatnonzero(
                is_large & (np.abs(before * scale + offset - after) < np.minimum(0.35 * size, 25))
            )
            for fit in fits[:50]:
                # A cold spell in °F can look the same for a week, but not for a year.
                age = times - times[fit + _WINDOW]
                lasting = np.median(line[(age >= 0) & (age < _YEAR)]) - np.median(
                    line[(age < 0) & (age >= min(-_YEAR, age[fit]))]
                )
                if size[fit] < 150 and lasting * np.sign(after[fit] - before[fit]) < 15:
                    continue
                near = slice(fit, fit + 2 * _WINDOW)
                place = fit + 1 + np.abs(np.diff(line[near])).argmax()
                where = f" at {series.sites.take(np.array([site]))}" if len(lines.T) > 1 else ""
                raise UserError(
                    f"{series.first} jumps from {line[place - 1]:.4g} to {line[place]:.4g} on "
                    f"{moment(times[place], series.calendar)}{where}, as if its units changed from {old} to "
                    f"{new}. Convert those values, or give the units of some files with "
                    f"{series.first.source.options.section}.units.PATTERN={new}. If the jump is true, state "
                    f"the range in {series.first.setting('limits')}=[LOW,HIGH]."
                )


def _check_sums(series: Series, sample: Sample) -> None:
    first, steps = series.first, np.diff(sample.mean, axis=1)
    steps = steps[np.isfinite(steps)]
    never_falls = len(sample.leads) > 2 and steps.size > 100 and steps.min() >= -2e-3 * steps.max() < 0
    is_running = first.statistic == "running_sum" or (never_falls and not first.stated("statistic"))
    if is_running and not series.is_running_sum:
        raise UserError(
            f"{first} never falls from one lead to the next, so it is a running sum from the start. For "
            f"daily amounts, set data.daily=sum and {first.setting('statistic')}=running_sum; or, if it is "
            f"no such sum, set {first.setting('statistic')}=sum."
        )


def _packing(series: Series, sample: Sample) -> Iterator[str]:
    """A warning if packed values have wrapped round."""
    in_time = np.moveaxis(sample.mean, 0, -1)
    neighbours = sample.members if series.members > 1 else in_time
    packed_range = max(placed.variable.packed_range for placed in series.files)
    is_temperature = not series.units or conversion(series.units, KELVIN)
    if is_temperature and packed_range and (wraps(neighbours, packed_range) or wraps(in_time, packed_range)):
        yield (
            f"The packing of {series.first} has wrapped round: neighbours differ by nearly its whole range, "
            "so the highest values read as the lowest or the reverse. Write the file again without packing."
        )


def _false_members(series: Series, sample: Sample) -> Iterator[str]:
    """Warnings about statistics of the ensemble that are labelled like members."""
    members = sample.members[np.isfinite(sample.members).all(axis=1)].astype(np.float64)
    count, section = series.members, series.first.source.options.section
    if count < 3 or len(members) < 50 or not np.ptp(members, axis=1).any():
        return
    if (np.diff(members) >= 0).all():
        yield (
            "The members are in ascending order in every case. If they are percentiles, they are no members."
        )
        return
    apart = members - np.median(members, axis=1, keepdims=True)
    distance = np.sqrt(np.mean(apart**2, axis=0))
    is_odd = distance > 5 * np.median(distance)
    rest = members[:, ~is_odd]
    from_mean = np.sqrt(np.mean((members - rest.mean(axis=1, keepdims=True)) ** 2, axis=0))
    is_mean = (from_mean < 0.1 * np.median(from_mean)) & (count > 3)
    for is_false, what in (
        (is_mean, "is always the mean of the others"),
        (is_odd, "is unlike the others, as a spread is"),
    ):
        for label in np.array(series.labels)[is_false][:3]:
            yield (
                f"The member {str(label)!r} {what}. If it is no member, set "
                f"{section}.exclude.members={label}."
            )
