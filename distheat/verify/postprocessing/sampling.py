"""Gathers a sample of validation's digests, whose size does not grow with the period or the grid."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from distheat.core.storage import Arrays
from distheat.methods.fitted.digest import Recent
from distheat.postprocess.regression import fold_edges
from distheat.verify.counting.digesting import Digested, joined_starts, start_axis
from distheat.verify.plan import Plan
from distheat.verify.postprocessing.fitted import on_one_thread

SAMPLE_CASES = 20_000  # at each lead
_SAMPLE_STARTS = 365  # at least, where the period has as many
_LEAST_DENSITY = 0.25  # a sample of data with many gaps takes up to four times the room


@dataclass(frozen=True, eq=False)
class Design:
    """Which validation cases are sampled, and how time is cut into folds. No value plays a part in it."""

    starts: np.ndarray
    sites: np.ndarray
    folds: np.ndarray  # the first start of each fold but the first
    unsampled: float  # the share of the sites with cases that are left out

    @classmethod
    def of(cls, plan: Plan, by_start: np.ndarray, by_site: np.ndarray) -> "Design":
        """From the number of cases, over all leads, that each start and each site has."""
        starts, sites = plan.starts[by_start > 0], np.flatnonzero(by_site)
        density = by_start.sum() / max(len(starts) * len(sites) * len(plan.study.leads), 1)
        room = SAMPLE_CASES / np.clip(density, _LEAST_DENSITY, 1)
        if plan.weights is not None:
            sites = sites[plan.weights[sites] > 0]
        random = np.random.default_rng(0)
        starts = random.permutation(starts)[: max(_SAMPLE_STARTS, int(room / max(len(sites), 1)))]
        some = random.permutation(sites)[: -int(-room // max(len(starts), 1))]
        unsampled = 1 - len(some) / max(len(sites), 1)
        return cls(np.sort(starts), np.sort(some), fold_edges(plan.starts, by_start), unsampled)

    def fold(self, starts: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.folds, starts, side="right")


@on_one_thread
def sample_part(design: Design, batches: Iterable[Digested]) -> Arrays:
    """One shard's part of the sample."""
    parts = []
    for batch in batches:
        rows = np.flatnonzero(np.isin(batch.starts, design.starts))
        arrays = batch.to_arrays() | {"recent": np.array(batch.digest.recent)}
        picked = {key: one.take(design.sites, -1) if one.ndim > 1 else one for key, one in arrays.items()}
        parts.append({key: one.take(rows, start_axis(one)) for key, one in picked.items()})
    return joined_starts(parts)


def whole_sample(parts: Iterable[Arrays]) -> Digested:
    """Its sites are numbered by their place in the design."""
    arrays = joined_starts(list(parts))
    sample = Digested.from_arrays(arrays)
    return replace(sample, digest=replace(sample.digest, recent=Recent(*arrays["recent"])))
