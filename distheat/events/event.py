"""The interface of an event. Methods, statistics and forecasts know an event only through it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from distheat.cases.batch import LocalClimate, find_lead


class Event(ABC):
    """A kind of extreme, with one event for each quantile q.

    It turns the days of each member, and of the truth, into one margin. The event at q happens exactly when
    that reaches the threshold Φ⁻¹(q), so the rarer events lie within the commoner, and one margin serves all.
    """

    days: int  # that it spans, beginning at the lead
    tail: str  # "hot" or "cold"

    @abstractmethod
    def margins(self, anomalies: Any, climatology: LocalClimate | None, windows: np.ndarray) -> Any:
        """The margins (starts, windows, members, sites), on the device that holds the anomalies.

        Args:
            anomalies: (starts, leads, members, sites). NaN on any day gives a margin of NaN.
            climatology: That of the batch.
            windows: (windows, days): for each margin, the positions of its days among the leads.
        """

    @abstractmethod
    def onset(self, quantiles: Sequence[float], climatology: LocalClimate | None) -> np.ndarray:
        """The anomaly that a day must reach: (quantiles, starts, leads, sites), or with those three as 1."""

    @abstractmethod
    def name(self, quantile: float) -> str:
        """The event in words, such as "the top 10%"."""

    def key(self, quantile: float) -> str:
        """The event as the column `event` of a table names it."""
        return event_key(quantile)

    @abstractmethod
    def expected_rate(self, quantile: float) -> float:
        """How often it happens by its definition. NaN where only data can tell."""

    def prior_rate(self, quantile: float) -> float:
        """A guess at its rate before any data, toward which a rate from few cases is shrunk."""
        return self.expected_rate(quantile)

    @property
    def is_anomaly(self) -> bool:
        """Whether the margin is the day's anomaly, but for its sign. A forecast of one is then of both."""
        return False

    def windows(self, leads: Sequence[float]) -> np.ndarray:
        """For each lead at which the whole event fits, the positions of its days: (windows, days)."""
        if self.days == 1:
            return np.arange(len(leads))[:, None]
        known = [lead for lead in leads if not np.isnan(lead)]
        windows = [[find_lead(leads, lead + day) for day in range(self.days)] for lead in known]
        return np.array([window for window in windows if None not in window], int).reshape(-1, self.days)


def thresholds(quantiles: Sequence[float] | np.ndarray) -> np.ndarray:
    """The least float32 that reaches each Φ⁻¹(q), so that float32 comparisons agree with exact ones."""
    exact = ndtri(np.asarray(quantiles, float))
    near = exact.astype(np.float32)
    return np.where(near < exact, np.nextafter(near, np.float32(np.inf)), near)


def bands(margins: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """How many of the ascending thresholds each margin reaches."""
    return (margins >= levels.reshape(-1, *[1] * margins.ndim)).sum(axis=0)


def event_key(quantile: float) -> str:
    """The event of a quantile as the column `event` of a table names it, such as "q0.9"."""
    return f"q{quantile:.10g}"


def at_quantiles(quantiles: Any) -> str:
    """Some quantiles in words, such as "q = 0.8, 0.9"."""
    return "q = " + ", ".join(f"{quantile:.10g}" for quantile in quantiles)
