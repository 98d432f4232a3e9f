"""Counts the fitted methods' scores from digests, into the rows that the tally of the members left empty."""

from collections.abc import Iterable

import numpy as np

from distheat.core.storage import Arrays
from distheat.events import event
from distheat.methods.kernels import over_chunks
from distheat.verify import tails as tail_crps
from distheat.verify.accumulate import Shard
from distheat.verify.counting.digesting import Digested
from distheat.verify.postprocessing.fitted import FittedScorer, Normal, on_one_thread
from distheat.verify.tails import tail_sums


@on_one_thread
def tally_fitted(scorer: FittedScorer, batches: Iterable[Digested]) -> Arrays:
    """A shard of statistics, which adds up with those of `tally`."""
    plan = scorer.plan
    shard = Shard(plan)

    def codes_of(scores: np.ndarray) -> np.ndarray:
        (codes,) = over_chunks(lambda chunk: [plan.bins.codes(chunk)], scores.reshape(len(scores), -1))
        return codes.reshape(scores.shape)

    def tail_scores(normal: Normal, truth: np.ndarray) -> np.ndarray:
        flat = (np.ravel(one) for one in (normal.mean, normal.deviation, truth))
        (found,) = over_chunks(lambda *chunk: [tail_crps.of_normal(*chunk, plan.study.thresholds)], *flat)
        return found.reshape(-1, *truth.shape)

    for batch in batches:
        normals, valid = scorer.normals(batch.digest), batch.valid
        codes = {name: codes_of(scores) for name, scores in scorer.scores(batch.digest, normals).items()}
        bands = event.bands(batch.truth, plan.study.thresholds)
        for span, starts in plan.spans(batch.starts):
            shard.add_methods(span, codes, bands, valid, batch.covered, starts)
        if plan.split == "test":
            tails = {name: tail_scores(normal, batch.truth) for name, normal in normals.items()}
            shard.add_sums(tail_sums(plan, tails, valid))
        assert batch.digest.recent is not None
        no_history = valid & np.isnan(batch.digest.recent.slow_error)
        shard.add_sums({"no_history": no_history.sum(axis=(0, 2))})
    return shard.arrays()
