"""The paper's event, a day with Φ(x) ≥ q, and its mirror image for cold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from distheat.cases.batch import LocalClimate
from distheat.events.event import Event


@dataclass(frozen=True)
class Extreme(Event):
    """One day in a tail of the standard normal. Its margin is the anomaly, with the sign changed for cold."""

    tail: str
    days: int = 1

    @property
    def is_anomaly(self) -> bool:
        """True."""
        return True

    def margins(self, anomalies: Any, climatology: LocalClimate | None, windows: np.ndarray) -> Any:
        """The anomalies of the windows' days, negated for cold."""
        if not np.array_equal(windows[:, 0], np.arange(anomalies.shape[1])):
            anomalies = anomalies[:, windows[:, 0]]
        return -anomalies if self.tail == "cold" else anomalies

    def onset(self, quantiles: Sequence[float], climatology: LocalClimate | None) -> np.ndarray:
        """The anomaly Φ⁻¹(q), negated for cold."""
        return ndtri(np.asarray(quantiles))[:, None, None, None] * (-1 if self.tail == "cold" else 1)

    def name(self, quantile: float) -> str:
        """The tail and its share of days, in words."""
        return f"the {'bottom' if self.tail == 'cold' else 'top'} {100 * (1 - quantile):.6g}%"

    def expected_rate(self, quantile: float) -> float:
        """The rate 1 − q."""
        return 1 - quantile
