"""How the cases of one split are counted. Every shard and the driver derive the same plan from the study."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distheat.core.errors import UserError
from distheat.verify import events
from distheat.verify.bootstrap import WEATHER_MEMORY, Blocks
from distheat.verify.cases import Batch, Study
from distheat.verify.counting.bins import Bins, is_small

_WEIGHT_UNIT = 2**20  # an average site's weight, as an integer


@dataclass(frozen=True, eq=False)
class Plan:
    study: Study
    split: str

    @property
    def starts(self) -> np.ndarray:
        return {"validation": self.study.validation_starts, "test": self.study.test_starts}[self.split]

    @cached_property
    def thresholds(self) -> np.ndarray:
        return events.thresholds(self.study.quantiles)

    @cached_property
    def windows(self) -> np.ndarray:
        return events.spell_windows(self.study.layout.leads, self.study.event.spell_days)

    @cached_property
    def leads(self) -> tuple[float, ...]:
        """Those at which the event can begin."""
        return tuple(self.study.layout.leads[first] for first in self.windows[:, 0])

    @cached_property
    def tuning_lead(self) -> int:
        """Its position in `leads`."""
        found = events.find_lead(self.leads, self.study.lead)
        if found is None:
            needed, held = (
                ", ".join(f"{lead:g}" for lead in leads)
                for leads in (self.study.tuning_leads, self.study.layout.leads)
            )
            raise UserError(
                f"The event at the tuning lead needs forecasts for days {needed}, and the leads are {held}. "
                "Choose another tune.lead, or a shorter event.spell_days."
            )
        return found

    @cached_property
    def bins(self) -> Bins:
        return Bins(self.thresholds, is_small(len(self.starts) * self.study.layout.sites, len(self.leads)))

    @cached_property
    def blocks(self) -> Blocks:
        """Forecasts share weather for as long as they overlap, and for its memory beyond that."""
        longest = np.nan_to_num(self.study.layout.leads[-1], nan=WEATHER_MEMORY)
        return Blocks.covering(
            self.starts, self.study.evaluate.block_days or WEATHER_MEMORY + max(longest, 0)
        )

    @cached_property
    def weights(self) -> np.ndarray | None:
        """Of the sites, as integers whose mean is `unit`."""
        given = self.study.layout.weights
        if given is None:
            return None
        shares = np.asarray(given, float)
        return np.rint(shares / shares.mean() * _WEIGHT_UNIT).astype(np.int64)

    @property
    def unit(self) -> int:
        return 1 if self.weights is None else _WEIGHT_UNIT

    def weights_of(self, chosen: np.ndarray) -> np.ndarray | None:
        """Of the cases that a mask (..., sites) picks."""
        return None if self.weights is None else np.broadcast_to(self.weights, chosen.shape)[chosen]

    def members(self, batch: Batch, windows: np.ndarray) -> Any:
        return events.as_event(
            batch.members, self.study.event, windows, batch.local_quantiles, batch.quantile_levels
        )

    def single(self, values: np.ndarray, batch: Batch, windows: np.ndarray) -> np.ndarray:
        """The truth or a single forecast as values of the event: (starts, spells, sites)."""
        finite = np.where(np.isfinite(values), values, np.nan).astype(np.float32)[:, :, None]
        event = events.as_event(
            finite, self.study.event, windows, batch.local_quantiles, batch.quantile_levels
        )
        return np.asarray(event)[:, :, 0]
