"""A spell: the same event on several days in a row."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from distheat.cases.batch import LocalClimate
from distheat.events.event import Event


@dataclass(frozen=True)
class Spell(Event):
    """`day` on each of `days` days. Its margin is the mildest day's, which passes only if all do."""

    day: Event
    days: int

    @property
    def tail(self) -> str:  # type: ignore[override]
        """The tail in which each day lies."""
        return self.day.tail

    def margins(self, anomalies: Any, climatology: LocalClimate | None, windows: np.ndarray) -> Any:
        """The least of the days' margins."""
        daily = self.day.margins(anomalies, climatology, np.arange(anomalies.shape[1])[:, None])
        return reduce(daily.__array_namespace__().minimum, [daily[:, day] for day in windows.T])

    def onset(self, quantiles: Sequence[float], climatology: LocalClimate | None) -> np.ndarray:
        """The anomaly that each of its days must reach."""
        return self.day.onset(quantiles, climatology)

    def name(self, quantile: float) -> str:
        """The spell in words, such as "3 days in a row, each in the top 10%"."""
        return f"{self.days} days in a row, each in {self.day.name(quantile)}"

    def expected_rate(self, quantile: float) -> float:
        """NaN, since the rate depends on how persistent the weather is."""
        return np.nan

    def prior_rate(self, quantile: float) -> float:
        """The geometric mean of its rates if days were independent and if they were all alike."""
        return self.day.prior_rate(quantile) ** ((self.days + 1) / 2)
