"""A batch of forecasts with their truth, whether the members come from our network or from a user's file."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from distheat.cases.bounds import Bounds
from distheat.core.calendars import Calendar

# A split of the cases that lie in neither validation nor the test. They are never fitted on or judged, but a
# forecaster would know their errors, so the test's forecasts do too.
UNSCORED = "unscored"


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
    units: str | None = None  # in which errors are reported, where the physical scale is known
    unit_factor: float = 1.0  # from a difference in the climatology's units to one in `units`
    mirrored: bool = False  # members 2k and 2k + 1 are an antithetic pair, so not independent
    complete_after: float = 1.0  # days from a valid time to the first start that may use its observation
    bounds: Bounds = field(default_factory=Bounds)  # of the variable, in the climatology's units
    late: float = 0.0  # days from the beginning of the date that a value stands for to its valid time
    censored: bool = False  # whether values are never below 0, where they pile up, as transformed rain does
    kept: np.ndarray | None = None  # a mask of the domain's cells that are sites, if some never have a value


@dataclass(frozen=True, eq=False)
class LocalClimate:
    """The climatology at each case of a batch: (starts, leads, sites), in the observations' own units."""

    mean: np.ndarray
    deviation: np.ndarray
    # Only with empirical thresholds, (starts, leads, sites, levels): the local quantiles of the anomaly,
    # strictly ascending, at the probabilities Φ(levels).
    quantiles: np.ndarray | None = None
    levels: np.ndarray | None = None

    @classmethod
    def standard(cls, shape: tuple[int, ...]) -> "LocalClimate":
        """The climate of standardised anomalies."""
        return cls(np.zeros(shape, np.float32), np.ones(shape, np.float32))

    def mapped(self, function: Callable[..., np.ndarray], *others: "LocalClimate") -> "LocalClimate":
        """The climate whose arrays by case are a function of its own, and of those of any `others`."""
        names = [name for name in ("mean", "deviation", "quantiles") if getattr(self, name) is not None]
        return replace(
            self, **{name: function(*(getattr(own, name) for own in (self, *others))) for name in names}
        )


@dataclass(frozen=True, eq=False)
class Batch:
    """Forecasts from a few start times, as standardised anomalies in float32. NaN marks a missing value."""

    starts: np.ndarray  # (starts,) day numbers, ascending; the valid time is start + lead
    leads: tuple[float, ...]  # those of the layout, or the ones that were asked for
    members: Any  # (starts, leads, members, sites); NumPy, or JAX and still on its device
    truth: np.ndarray  # (starts, leads, sites)
    deterministic: dict[str, np.ndarray] = field(default_factory=dict)  # baselines and references, like truth
    climatology: LocalClimate | None = None  # None where the files hold anomalies
    outside: np.ndarray | None = None  # (starts, leads): valid outside the split, so no case and not missing
    running_bias: np.ndarray | None = None  # like truth: what tune.debias=running adds to members' margins
    # Only where the values are the margins of a named event. Both are like the truth.
    usual: np.ndarray | None = None  # the margin of a normal day, for a baseline that lacks its observation
    counted: np.ndarray | None = None  # the share of the calibrated members in which the event happens

    @property
    def inside(self) -> np.ndarray:
        """Whether each value of the truth is a case of the split."""
        return np.broadcast_to(True if self.outside is None else ~self.outside[..., None], self.truth.shape)

    def pieces(self, cases: int) -> Iterator["Batch"]:
        """The batch as consecutive ones of at most so many cases, or else of one start."""
        step = max(1, cases // self.truth[0].size)
        for some in (slice(first, first + step) for first in range(0, len(self.starts), step)):
            yield self if step >= len(self.starts) else self._of_starts(some)

    def _of_starts(self, some: slice) -> "Batch":
        names = ("starts", "members", "truth", "outside", "running_bias", "usual", "counted")
        return replace(
            self,
            **{name: own[some] for name in names if (own := getattr(self, name)) is not None},
            deterministic={name: values[some] for name, values in self.deterministic.items()},
            climatology=self.climatology and self.climatology.mapped(lambda values: values[some]),
        )

    def scale(self, layout: Layout) -> np.ndarray:
        """One standard deviation of each case in the layout's units. NaN where the files hold anomalies."""
        if self.climatology is None:
            return np.full(self.truth.shape, np.nan, np.float32)
        return self.climatology.deviation * np.float32(layout.unit_factor)

    def physical(self, anomalies: Any) -> Any:
        """Anomalies shaped like the truth or like the members, as values in the climatology's units."""
        if self.climatology is None:
            return anomalies
        axes = np.s_[:, :, None] if anomalies.ndim > self.truth.ndim else np.s_[:]
        return self.climatology.mean[axes] + self.climatology.deviation[axes] * anomalies


class Past(NamedTuple):
    """The observations that may be learned from: all that precede the test, or lie in a fitted period."""

    days: np.ndarray  # their valid times, ascending
    in_climatology: np.ndarray  # whether each is among those that define the anomalies


class Cases(Protocol):
    """A source of forecasts with their truth. It holds no values, so that it can be sent to a worker.

    A split is "validation", "test" or `UNSCORED`. Leads are in days, and all of them by default.
    """

    @property
    def layout(self) -> Layout:
        """What all its batches share."""

    def starts(self, split: str, leads: tuple[float, ...] | None = None) -> np.ndarray:
        """The ascending start times that have a case in the split, at any of the leads."""

    def batches(
        self, split: str, starts: np.ndarray, leads: tuple[float, ...] | None = None
    ) -> Iterator[Batch]:
        """The given starts in order, in batches of bounded size. Truth outside the split is NaN."""

    def past(self) -> Past:
        """The times of the observations from which the event's usual frequency is found."""

    def observed(self, days: np.ndarray) -> tuple[np.ndarray, LocalClimate | None]:
        """The anomalies (*days.shape, sites) at some times of the `past`, with their climatology."""


def at_sites(fields: Any, kept: np.ndarray | None) -> Any:
    """Fields (..., cells) of a domain at the cells that `Layout.kept` marks."""
    return fields if kept is None else fields.take(np.flatnonzero(kept), axis=-1)


def on_cells(values: Any, kept: np.ndarray | None) -> np.ndarray:
    """Values (..., sites) as fields of the whole domain, with NaN in the cells that are not `kept`."""
    if kept is None:
        return np.asarray(values)
    fields = np.full((*values.shape[:-1], len(kept)), np.nan, np.float32)
    fields[..., kept] = values
    return fields


def find_lead(leads: Sequence[float], lead: float) -> int | None:
    """The position of a lead among some, to within rounding. None if it is absent."""
    positions = np.flatnonzero(np.isclose(leads, lead, rtol=0, atol=1e-6, equal_nan=True))
    return int(positions[0]) if positions.size else None
