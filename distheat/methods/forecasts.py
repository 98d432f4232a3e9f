"""The input of a method: a batch of forecasts, one chunk of cases at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np

from distheat.methods.kernels import Summary, cut, spans, summarise

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Exponents:
    """The values of p that validation has chosen so far. NaN marks one that is undefined."""

    p_opt: np.ndarray  # (quantiles,): the best at the tuning lead
    p_fit: np.ndarray  # (quantiles,): from the fit of ln p_opt on q
    by_lead: np.ndarray | None = None  # (leads, quantiles); known once validation is counted
    candidates: np.ndarray = field(default_factory=lambda: np.zeros(0))  # for `by_lead`, until then

    @cached_property
    def shared(self) -> np.ndarray:
        """The distinct values that hold at every lead, ascending. An undefined one counts as 1."""
        return np.unique(np.nan_to_num(np.concatenate([self.p_opt, self.p_fit, self.candidates]), nan=1))


@dataclass(frozen=True, eq=False)
class CaseTable:
    """Cases as plain NumPy arrays with a row for each. Every case has at least one member."""

    members: np.ndarray  # (cases, n) anomalies in float64, NaN where a member is missing
    start: np.ndarray  # (cases,) day numbers of the forecasts' starts
    lead: np.ndarray  # (cases,) positions in `leads`
    site: np.ndarray  # (cases,) from 0 to `sites` − 1
    leads: tuple[float, ...]  # all leads of the study, in days
    sites: int

    def copy(self) -> "CaseTable":
        """A table with arrays of its own, for code that may change them in place."""
        arrays = (self.members.copy(), self.start.copy(), self.lead.copy(), self.site.copy())
        return CaseTable(*arrays, self.leads, self.sites)


@dataclass(frozen=True, eq=False)
class Forecasts:
    """A batch of forecasts. Cases run over starts, then leads, then sites.

    Values are anomalies in float32, already turned so that an event is a value at or above a threshold.
    """

    members: Any  # (members, cases), NaN where missing; NumPy, or JAX and still on its device
    starts: np.ndarray
    leads: tuple[float, ...]
    sites: int
    quantiles: tuple[float, ...]
    thresholds: np.ndarray  # Φ⁻¹(q) for each quantile, in float32
    baselines: dict[str, np.ndarray] = field(default_factory=dict)  # (cases,) each, by name
    exponents: Exponents | None = None
    lacking: dict[str, np.ndarray] = field(default_factory=dict)  # where each baseline had no observation
    kept: np.ndarray | None = None  # as `Layout.kept`. A `CaseTable` numbers its sites by the domain's cells

    def chunks(self) -> Iterator["Chunk"]:
        """The batch's cases in chunks of one size, the last of them padded."""
        return (Chunk(self, span, cut(self.members, span)) for span in spans(self.members))

    def table(self, span: slice, wanted: np.ndarray | bool = True) -> tuple[np.ndarray, CaseTable]:
        """The positions within a span of the wanted cases that have a member, and those cases."""
        members = np.asarray(self.members[:, span]).T
        rows = np.flatnonzero(~np.isnan(members).all(axis=1) & wanted)
        shape = (len(self.starts), len(self.leads), self.sites)
        start, lead, site = np.unravel_index((span.start or 0) + rows, shape)
        values = members[rows].astype(float, order="C")
        cells = np.ones(self.sites, bool) if self.kept is None else self.kept
        return rows, CaseTable(
            values, self.starts[start], lead, np.flatnonzero(cells)[site], self.leads, len(cells)
        )


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some consecutive cases of a batch. All methods score one chunk while it is in the processor's cache.

    The last chunk is padded, and some cases may have no member. Scores of those cases are never counted.
    """

    forecasts: Forecasts
    span: slice
    members: Any  # (members, cases)
    _results: dict[Callable, Any] = field(default_factory=dict)

    @property
    def thresholds(self) -> np.ndarray:
        """The threshold of each quantile, as an anomaly."""
        return self.forecasts.thresholds

    @property
    def exponents(self) -> Exponents:
        """The tuned values of p, which only a power mean may ask for."""
        assert self.forecasts.exponents is not None, "p is tuned before a power mean is scored"
        return self.forecasts.exponents

    @cached_property
    def summary(self) -> Summary:
        """The number of members of each case, and their minimum, maximum and mean."""
        return summarise(self.members)

    @cached_property
    def lead(self) -> np.ndarray:
        """The position of each case's lead among the leads."""
        return np.arange(self.span.start, self.span.stop) // self.forecasts.sites % len(self.forecasts.leads)

    @cached_property
    def table(self) -> tuple[np.ndarray, CaseTable]:
        """The positions of the real cases that have a member, and those cases, for a method in NumPy."""
        return self.forecasts.table(self.span)

    def baseline(self, name: str) -> jax.Array:
        """The deterministic forecast (cases,) that the source of the cases supplies under this name."""
        return cut(self.forecasts.baselines[name], self.span)

    def once(self, function: Callable[["Chunk"], Result]) -> Result:
        """The result of `function(chunk)`, computed only for the first method that asks for it."""
        if function not in self._results:
            self._results[function] = function(self)
        return self._results[function]
