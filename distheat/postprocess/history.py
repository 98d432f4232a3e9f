"""Running means of each site's errors, made only of observations that were complete before a start.

The errors are those of the shortest lead. They are the freshest, and the least hidden by weather that could
not be foreseen, so they tell the bias of a long lead better than its own errors do.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distheat.cases.batch import UNSCORED, Batch, Cases, find_lead
from distheat.cases.weather import minute_of_day
from distheat.methods.kernels import ensemble_mean
from distheat.postprocess.study import Study
from distheat.settings.samples import ERROR_WINDOW

FAST, SLOW = 2, 20  # half-lives in days
_LEAST_WEIGHT = 0.5  # of a site's history, where the newest observation that could be known weighs 1
_PRIOR_WEIGHT = 0.25  # with which the slow mean leans to zero, and the fast mean to the slow one
_ROUNDING = 1e-7  # days
_STARTS_AT_ONCE = 64


class Recent(NamedTuple):
    """What was known of each case's site before its start. NaN where too little was."""

    fast_error: np.ndarray  # observation − ensemble mean, averaged over the last few days
    slow_error: np.ndarray  # the same over the last few weeks
    anomaly: np.ndarray  # the observation, averaged over the last few days


class Errors(NamedTuple):
    """How some forecasts turned out at the `source_leads`. Arrays are (starts, those leads, sites)."""

    starts: np.ndarray
    error: np.ndarray  # observation − ensemble mean; NaN if either is missing
    observed: np.ndarray


def source_leads(leads: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the leads whose errors are kept, and for each lead, which of those serves it.

    A bias changes with the time of day, so each time of day has its own: its shortest lead above zero.
    """
    days = np.nan_to_num(np.asarray(leads, float))
    minute = minute_of_day(days)
    sources = [min(np.flatnonzero(minute == own), key=lambda at: (days[at] <= 0, at)) for own in minute]
    return np.unique(sources, return_inverse=True)


class History:
    """The errors of the last weeks. Add them, and ask for starts, in order of time.

    `wait` is the time in days from a valid time until its observation may be used.
    """

    def __init__(self, leads: Sequence[float], wait: float) -> None:
        sources, self._source_of = source_leads(leads)
        self._known_after = np.asarray(leads, float)[sources] + wait  # from a start; NaN if never
        self._parts: list[Errors] = []

    @classmethod
    def of(cls, study: Study) -> "History":
        """An empty history, which waits for each observation as long as the study must."""
        return cls(study.layout.leads, study.layout.complete_after + study.evaluate.observation_delay)

    @property
    def days(self) -> float:
        """How long before a start another can lie whose error still counts."""
        return float(np.nan_to_num(self._known_after.max() + ERROR_WINDOW))

    def add(self, errors: Errors) -> None:
        """Add the errors of some starts. A start may come twice, if each time gives other observations."""
        self._parts.append(errors)

    def recent(self, starts: np.ndarray, leads: np.ndarray, sites: int) -> Recent:
        """The running means for these starts, at the leads in these positions. Forgets what is older."""
        self._parts = [part for part in self._parts if part.starts[-1] >= starts[0] - self.days - _ROUNDING]
        means = np.full((3, len(starts), len(self._known_after), sites), np.nan, np.float32)
        if self._parts:
            past = Errors(*map(np.concatenate, zip(*self._parts, strict=True)))
            for first in range(0, len(starts), _STARTS_AT_ONCE):
                some = slice(first, first + _STARTS_AT_ONCE)
                for source in range(len(self._known_after)):
                    means[:, some, source] = self._means(past, starts[some], source)
        return Recent(*means[:, :, self._source_of[leads]])

    def _means(self, past: Errors, starts: np.ndarray, source: int) -> np.ndarray:
        near = (past.starts <= starts[-1]) & (past.starts >= starts[0] - self.days - _ROUNDING)
        apart = starts[:, None] - past.starts[near]
        age = apart - self._known_after[source]
        same_clock = np.abs(apart - np.rint(apart)) < _ROUNDING
        known = (age > -_ROUNDING) & (age < ERROR_WINDOW + _ROUNDING) & same_clock
        fast, slow = (known * 0.5 ** (np.where(known, age, 0) / half_life) for half_life in (FAST, SLOW))
        error, observed = past.error[near, source], past.observed[near, source]
        slow_error, weight = _mean(slow, error, 0)
        means = Recent(_mean(fast, error, slow_error)[0], slow_error, _mean(fast, observed, 0)[0])
        return np.where(weight >= _LEAST_WEIGHT - _ROUNDING, means, np.nan)


def _mean(weights: np.ndarray, values: np.ndarray, prior: np.ndarray | float) -> tuple[np.ndarray, ...]:
    """The weighted mean of the values that are present, leaning to the prior, and their whole weight."""
    present = np.isfinite(values)
    weight = weights @ present
    return (weights @ np.where(present, values, 0) + _PRIOR_WEIGHT * prior) / (weight + _PRIOR_WEIGHT), weight


def error_leads(study: Study) -> tuple[float, ...]:
    """The `source_leads` of a study, in days."""
    return tuple(study.layout.leads[place] for place in source_leads(study.layout.leads)[0])


def errors_of(study: Study, batch: Batch) -> Errors:
    """A batch's errors, before any running bias. Even a spell takes single days', which are known sooner."""
    days = np.array([[find_lead(batch.leads, lead)] for lead in error_leads(study)])
    observed = study.margins(batch.truth, batch, days)
    mean = ensemble_mean(study.member_margins(replace(batch, running_bias=None), days))
    return Errors(batch.starts, observed - mean, observed)


def history_splits(split: str) -> tuple[str, ...]:
    """The splits whose errors a split's forecasts may use: for the test, all that a forecaster would have."""
    return ("validation", UNSCORED, "test") if split == "test" else (split,)


def starts_in_reach(study: Study, cases: Cases, split: str, starts: np.ndarray) -> np.ndarray:
    """Those of a split's starts whose errors may count for some of the ascending `starts`."""
    earlier = cases.starts(split, error_leads(study))
    return earlier[(earlier >= starts[0] - History.of(study).days) & (earlier <= starts[-1])]


def earlier_starts(
    studies: Sequence[Study], cases: Cases, split: str, starts: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Each split with those of its other starts whose errors count for these, in any of the studies."""
    for source in history_splits(split) if studies else ():
        earlier = np.unique(np.concatenate([starts_in_reach(own, cases, source, starts) for own in studies]))
        if len(earlier := np.setdiff1d(earlier, starts) if source == split else earlier):
            yield source, earlier


def with_errors(
    study: Study,
    cases: Cases,
    split: str,
    starts: np.ndarray,
    leads: tuple[float, ...] | None,
    history: History,
) -> Iterator[Batch]:
    """The batches of some starts of a split. As each is given, `history` holds all errors up to its starts.

    The weeks before are read first. A batch may hold more leads than were asked for.
    """
    every, sources = study.layout.leads, error_leads(study)
    for source, earlier in earlier_starts([study], cases, split, starts):
        for batch in cases.batches(source, earlier, sources):
            history.add(errors_of(study, batch))
    wanted = leads and tuple(day for day in every if find_lead((*leads, *sources), day) is not None)
    for batch in cases.batches(split, starts, wanted):
        history.add(errors_of(study, batch))
        yield batch


def unknown_lead(consequence: str) -> str:
    """The warning for forecasts that can have no history, because their lead is not stated."""
    return (
        "The forecasts' lead is not stated, so it is unknown which observations came before a start, and "
        f"{consequence}. State the lead in days with tune.lead."
    )
