"""What verification is given, whether the members come from our network or from a user's file."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from distheat.core.calendars import Calendar


@dataclass(frozen=True, eq=False)
class Layout:
    """What all batches of an ensemble share. A site is a cube cell, a grid point or a station."""

    calendar: Calendar
    leads: tuple[float, ...]  # days, ascending; (nan,) where a file with one lead does not give it
    members: int
    sites: int
    weights: np.ndarray | None = None  # (sites,); None counts every site once
    latitude: np.ndarray | None = None  # (sites,) degrees
    longitude: np.ndarray | None = None
    land: np.ndarray | None = None  # (sites,) share of land
    names: tuple[str, ...] | None = None  # of stations
    baselines: tuple[str, ...] = ()  # the built-in baselines that the batches supply, such as persistence
    references: tuple[str, ...] = ()  # other forecasts, which may cover only some cases
    units: str | None = None  # of the target, where the physical scale is known
    mirrored: bool = False  # members 2k and 2k + 1 are a pair with opposite noise, so not independent
    complete_after: float = 1.0  # days from a valid time to the first start that may use its observation


@dataclass(frozen=True, eq=False)
class Batch:
    """Forecasts from a few start times, as standardised anomalies in float32. NaN marks a missing value."""

    starts: np.ndarray  # (starts,) day numbers, ascending; the valid time is start + lead
    leads: tuple[float, ...]  # those of the layout, or the ones that were asked for
    members: Any  # (starts, leads, members, sites); NumPy, or JAX and still on its device
    truth: np.ndarray  # (starts, leads, sites)
    singles: dict[str, np.ndarray] = field(default_factory=dict)  # baselines and references, like truth
    scale: np.ndarray | None = None  # like truth: physical units per unit of anomaly
    # Only with empirical thresholds, (starts, leads, sites, levels): the local quantiles of the anomaly,
    # strictly ascending, at the probabilities Φ(quantile_levels).
    local_quantiles: np.ndarray | None = None
    quantile_levels: np.ndarray | None = None
    outside: np.ndarray | None = None  # (starts, leads): valid outside the split, so no case and not missing
    drift: np.ndarray | None = None  # like truth: what tune.debias=running adds to the members' event values

    @property
    def inside(self) -> np.ndarray:
        """Whether each value of the truth is a case of the split."""
        return np.broadcast_to(True if self.outside is None else ~self.outside[..., None], self.truth.shape)


class Cases(Protocol):
    """A source of forecasts with their truth. It holds no values, so that it can be sent to a worker."""

    @property
    def layout(self) -> Layout: ...

    def starts(self, split: str) -> np.ndarray:
        """Ascending start times of "validation" or "test"."""

    def batches(
        self, split: str, starts: np.ndarray, leads: tuple[float, ...] | None = None
    ) -> Iterator[Batch]:
        """The given starts in order, in batches of bounded size. Truth outside the split is NaN."""
