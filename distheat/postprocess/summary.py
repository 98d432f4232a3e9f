"""The ensemble summary: the few numbers of each case that EMOS and the blend read in place of its members.

The one pass over a period's members leaves a summary of each case, so no member is read or computed twice.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from distheat.cases.batch import Batch
from distheat.core.storage import Arrays
from distheat.methods.forecasts import Chunk, Forecasts
from distheat.methods.kernels import Summary, kernel, variance
from distheat.methods.method import Method
from distheat.postprocess.bins import OFFSET_BITS
from distheat.postprocess.history import History, Recent
from distheat.postprocess.study import Study

LACKING = 2**16 - 1  # in place of a baseline's bin, where it had no observation


@dataclass(frozen=True, eq=False)
class EnsembleSummary:
    """A batch of forecasts without its members. Arrays end in (starts, leads, sites), and are of margins."""

    starts: np.ndarray
    mean: np.ndarray  # NaN where there is no member
    spread: np.ndarray  # the members' standard deviation, with n − 1
    columns: dict[str, np.ndarray]  # (quantiles or 1, ...): the histogram bin of each score that is blended
    recent: Recent | None = None
    counted: np.ndarray | None = None  # that of the batch, for a named event
    computed: dict[Any, Any] = field(default_factory=dict, init=False)  # by one method, for those that use it

    @classmethod
    def of(
        cls, study: Study, batch: Batch, forecasts: Forecasts, parts: list[np.ndarray]
    ) -> "EnsembleSummary":
        """The summary of a batch's forecasts, from the joined `summarise_chunk` of all their chunks."""
        shape = (-1, len(forecasts.starts), len(study.leads), study.layout.sites)
        moments, *codes = (part.reshape(shape) for part in parts)
        columns = {
            method.name: (own >> OFFSET_BITS).astype(np.uint16)
            for method, own in zip(_summarised(study), codes, strict=True)
        }
        for name in columns.keys() & forecasts.lacking:
            columns[name][forecasts.lacking[name].reshape(shape)] = LACKING
        return cls(forecasts.starts, moments[0], moments[1], columns, counted=batch.counted)

    def with_history(self, study: Study, history: History) -> "EnsembleSummary":
        """The same cases, with what was known of each site before their starts."""
        return replace(self, recent=history.recent(self.starts, study.windows[:, 0], study.layout.sites))

    @property
    def lacks_history(self) -> np.ndarray:
        """Which cases have members, but too few recent errors to go by."""
        assert self.recent is not None, "the history is looked up before a fitted method scores"
        return np.isfinite(self.mean) & np.isnan(self.recent.slow_error)


@dataclass(frozen=True, eq=False)
class SummaryBatch:
    """A summary with what it is judged against, which a method's `predict` never sees."""

    summary: EnsembleSummary
    truth: np.ndarray  # (starts, leads, sites), as margins
    covered: np.ndarray  # (references, starts, leads, sites)
    scale: np.ndarray  # like the truth: one standard deviation in physical units, or NaN

    @property
    def starts(self) -> np.ndarray:
        """The day numbers of its starts."""
        return self.summary.starts

    @property
    def valid(self) -> np.ndarray:
        """Which cases have both their truth and a member."""
        return np.isfinite(self.truth) & np.isfinite(self.summary.mean)

    def to_arrays(self) -> Arrays:
        """Its arrays for storage. The history is left out, since it follows from the errors."""
        own = {name: getattr(self.summary, name) for name in ("starts", "mean", "spread", "counted")}
        own = {name: values for name, values in own.items() if values is not None}
        columns = {f"columns/{name}": values for name, values in self.summary.columns.items()}
        return own | columns | {"truth": self.truth, "covered": self.covered, "scale": self.scale}

    @classmethod
    def from_arrays(cls, arrays: Arrays, starts: np.ndarray) -> "SummaryBatch":
        """What `to_arrays` stored, for those of its starts that are among `starts`."""
        if not (wanted := np.isin(arrays["starts"], starts)).all():
            arrays = {key: array.compress(wanted, _start_axis(array)) for key, array in arrays.items()}
        columns = {key.partition("/")[2]: arrays[key] for key in arrays if key.startswith("columns/")}
        summary = EnsembleSummary(
            arrays["starts"], arrays["mean"], arrays["spread"], columns, counted=arrays.get("counted")
        )
        return cls(summary, arrays["truth"], arrays["covered"], arrays["scale"])


def summarise_chunk(study: Study, chunk: Chunk) -> list[Any]:
    """One chunk's part of a summary."""
    scores = (method.score(chunk) for method in _summarised(study) if method.score)
    return [_moments(chunk.members, chunk.summary), *map(study.bins.codes, scores)]


def joined_starts(parts: list[Arrays]) -> Arrays:
    """The arrays of consecutive summaries, as those of one."""
    return {
        key: np.concatenate([part[key] for part in parts], _start_axis(parts[0][key])) for key in parts[0]
    }


def _start_axis(array: np.ndarray) -> int:
    return max(array.ndim - 3, 0)


def _summarised(study: Study) -> tuple[Method, ...]:
    """The methods that read members and whose scores a fitted method uses."""
    names = dict.fromkeys(name for method in study.methods if method.fitting for name in method.fitting.parts)
    return tuple(method for method in study.built_in(list(names)) if method.is_calibrated)


@kernel
def _moments(members: jax.Array, summary: Summary) -> jax.Array:
    mean = jnp.where(summary.size > 0, summary.mean, jnp.nan)
    return jnp.stack([mean, jnp.sqrt(variance(members, summary))])
