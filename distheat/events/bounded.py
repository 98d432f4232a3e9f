"""A day's event for a variable with tied values at an end of its range, such as dry days or a full sky."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distheat.cases.batch import LocalClimate
from distheat.cases.bounds import Bounds
from distheat.events.event import Event, at_quantiles, thresholds

_CLEAR = 0.1  # the margin by which a tied value misses every threshold, or passes them all


@dataclass(frozen=True)
class Bounded(Event):
    """`day`, with each threshold kept within the `limit` of each end at which values are tied.

    So a dry day is never a wet extreme: where the local quantile is no rain, the event is any rain.
    """

    day: Event
    bounds: Bounds
    quantiles: tuple[float, ...]  # of the study, ascending
    days: int = 1

    @property
    def tail(self) -> str:  # type: ignore[override]
        """The tail in which the day lies."""
        return self.day.tail

    def margins(self, anomalies: Any, climatology: LocalClimate | None, windows: np.ndarray) -> Any:
        """The day's margins, with tied values moved beyond the study's first or last threshold."""
        assert climatology is not None, "only raw values have bounds"
        margins, days = self.day.margins(anomalies, climatology, windows), windows[:, 0]
        xp, levels = margins.__array_namespace__(), thresholds(self.quantiles)
        mean, deviation = climatology.mean[:, days, None], climatology.deviation[:, days, None]
        for end, outward in zip(self.bounds, (-1, 1), strict=True):
            if end.tied:
                is_tied = outward * (anomalies[:, days] - (end.limit - mean) / deviation) >= 0
                if (outward > 0) == (self.tail == "hot"):
                    margins = xp.where(is_tied, xp.maximum(margins, levels[-1] + _CLEAR), margins)
                else:
                    margins = xp.where(is_tied, xp.minimum(margins, levels[0] - _CLEAR), margins)
        return margins

    def onset(self, quantiles: Sequence[float], climatology: LocalClimate | None) -> np.ndarray:
        """The day's onset, within the limits."""
        assert climatology is not None, "only raw values have bounds"
        low, high = ((end.limit - climatology.mean) / climatology.deviation for end in self.bounds)
        return np.clip(self.day.onset(quantiles, climatology), low, high)

    def name(self, quantile: float) -> str:
        """The day's name."""
        return self.day.name(quantile)

    def expected_rate(self, quantile: float) -> float:
        """The day's rate, which holds wherever the threshold is not at a limit."""
        return self.day.expected_rate(quantile)


def tie_warnings(bounds: Bounds, tail: str, quantiles: Sequence[float]) -> list[str]:
    """A sentence for each end with ties, which names those of the quantiles that are left out for them."""
    warnings = []
    for end, side, inward in zip(bounds, ("lowest", "highest"), ("above", "below"), strict=True):
        if end.tied:
            text = f"{end.tied:.0%} of the observations are tied at their {side} value, {end.value:g}."
            if among := [q for q in quantiles if bounds.among_ties(q, tail) == end]:
                fall = (
                    "fall among those ties, and are" if len(among) > 1 else "falls among those ties, and is"
                )
                text += f" So {at_quantiles(among)} {fall} left out."
            is_extreme = (side == "highest") == (tail == "hot")
            event = f"the value {end.value:g}" if is_extreme else f"any value {inward} {end.value:g}"
            warnings.append(f"{text} Where a local threshold would reach that value, the event is {event}.")
    return warnings
