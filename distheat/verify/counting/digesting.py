"""Reduces forecasts to what the fitted methods need: a digest, and the errors of the shortest lead."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from distheat.cases.batch import Batch, find_lead
from distheat.core.storage import Arrays
from distheat.methods.fitted.digest import Digest
from distheat.methods.forecasts import Chunk
from distheat.methods.kernels import Summary, by_case, kernel, over_chunks, size_and_mean, variance
from distheat.methods.method import Method
from distheat.postprocess.bins import OFFSET_BITS
from distheat.postprocess.history import Errors, History, source_leads
from distheat.postprocess.study import Study
from distheat.verify.plan import Plan


@dataclass(frozen=True, eq=False)
class Digested:
    """A digest with what it is judged against. Methods are given only the digest."""

    digest: Digest
    truth: np.ndarray  # (starts, leads, sites), as values of the event
    covered: np.ndarray  # (references, starts, leads, sites)

    @property
    def starts(self) -> np.ndarray:
        return self.digest.starts

    @property
    def valid(self) -> np.ndarray:
        return np.isfinite(self.truth) & np.isfinite(self.digest.mean)

    def to_arrays(self) -> Arrays:
        """The history is left out, since it follows from the errors."""
        own = {name: getattr(self.digest, name) for name in ("starts", "mean", "spread")}
        columns = {f"columns/{name}": values for name, values in self.digest.columns.items()}
        return own | columns | {"truth": self.truth, "covered": self.covered}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Digested":
        columns = {key.partition("/")[2]: arrays[key] for key in arrays if key.startswith("columns/")}
        digest = Digest(arrays["starts"], arrays["mean"], arrays["spread"], columns)
        return cls(digest, arrays["truth"], arrays["covered"])

    def of_starts(self, rows: np.ndarray) -> "Digested":
        """Without the history."""
        arrays = self.to_arrays()
        return self.from_arrays({key: one.take(rows, start_axis(one)) for key, one in arrays.items()})


def start_axis(array: np.ndarray) -> int:
    """Of one of a digest's arrays."""
    return max(array.ndim - 3, 0)


def joined_starts(parts: list[Arrays]) -> Arrays:
    """The arrays of consecutive digests, as those of one."""
    return {key: np.concatenate([one[key] for one in parts], start_axis(parts[0][key])) for key in parts[0]}


def blended(study: Study) -> tuple[Method, ...]:
    """The built-in methods that read members and may be part of a blend."""
    wanted = {name for method in study.methods for name in method.blends}
    return tuple(one for one in study.methods if one.name in wanted and one.kind not in ("fitted", "user"))


def digest_chunk(plan: Plan, chunk: Chunk) -> list[Any]:
    """One chunk's part of a digest. Join those of all chunks, and give them to `as_digest`."""
    codes = (plan.fixed_bins.codes(method.scores(chunk)) for method in blended(plan.study))
    return [_moments(chunk.members, chunk.summary), *codes]


def as_digest(plan: Plan, starts: np.ndarray, parts: list[np.ndarray]) -> Digest:
    moments, *codes = (
        part.reshape(-1, len(starts), len(plan.study.leads), plan.study.layout.sites) for part in parts
    )
    columns = {
        method.name: (own >> OFFSET_BITS).astype(np.uint16)
        for method, own in zip(blended(plan.study), codes, strict=True)
    }
    return Digest(starts, moments[0], moments[1], columns)


@kernel
def _moments(members: jax.Array, summary: Summary) -> jax.Array:
    mean = jnp.where(summary.size > 0, summary.mean, jnp.nan)
    return jnp.stack([mean, jnp.sqrt(variance(members, summary))])


def errors_of(plan: Plan, batch: Batch) -> Errors:
    """They are those of single days even for a spell, since those are known sooner, and before any drift."""
    every, batch = plan.study.layout.leads, replace(batch, running_bias=None)
    days = np.array([[find_lead(batch.leads, every[place])] for place in source_leads(every)[0]])
    observed = plan.study.margins(batch.truth, batch, days)

    size, mean = over_chunks(size_and_mean, by_case(plan.study.member_margins(batch, days)))
    return Errors(batch.starts, observed - np.where(size > 0, mean, np.nan).reshape(observed.shape), observed)


def new_history(study: Study) -> History:
    return History(study.layout.leads, study.layout.complete_after + study.evaluate.observation_delay)


def with_history(plan: Plan, digest: Digest, history: History) -> Digest:
    return replace(
        digest, recent=history.recent(digest.starts, plan.study.windows[:, 0], plan.study.layout.sites)
    )
