"""What `tune.debias` takes off the members before all else: a constant bias, and perhaps a running one."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from distheat.cases.batch import Batch, Cases, find_lead
from distheat.core.storage import Arrays
from distheat.methods.kernels import ensemble_mean
from distheat.postprocess.history import History, with_errors
from distheat.postprocess.regression import FOLDS, fold_edges, site_sums, site_terms
from distheat.postprocess.study import Study


def bias_sums(study: Study, batches: Iterable[Batch]) -> Arrays:
    """One shard's sums of the errors of the ensemble mean: (sums, leads, folds, sites)."""
    starts, layout = study.judged_starts(study.validation_starts), study.layout
    edges, shape = fold_edges(starts, np.ones(len(starts))), (len(layout.leads), FOLDS, layout.sites)
    sums = np.zeros((4, np.prod(shape)))
    for batch in batches:
        error = ensemble_mean(batch.members).astype(float) - study.judged_days(batch).truth
        start, lead, site = np.nonzero(np.isfinite(error))
        fold = np.searchsorted(edges, batch.starts, "right")[start]
        group = np.ravel_multi_index((lead, fold, site), shape)
        sums += site_sums(group, sums.shape[1], error[start, lead, site], np.ones(len(site)))
    return {"sums": sums.reshape(4, *shape)}


def fit_bias(shards: Iterable[Arrays]) -> np.ndarray:
    """The bias (leads, sites). A site's is shrunk toward that of all sites, which one with no cases gets."""
    totals, biases = reduce(np.add, (shard["sums"] for shard in shards)), []
    for cases, _, errors, squares in np.moveaxis(totals, 1, 0):
        pooled = errors.sum() / max(cases.sum(), 1)
        centred = [cases, cases, errors - pooled * cases, squares - 2 * pooled * errors + pooled**2 * cases]
        biases.append(pooled + site_terms(np.array(centred)).bias)
    return np.array(biases, np.float32)


def with_running_bias(study: Study, batch: Batch, history: History) -> Batch:
    """With `tune.debias=running`, the batch with the slow mean of recent errors to add to its members."""
    if study.debias != "running":
        return batch
    leads = np.array([find_lead(study.layout.leads, day) for day in batch.leads])
    recent = history.recent(batch.starts, leads, study.layout.sites)
    return replace(batch, running_bias=np.nan_to_num(recent.slow_error))


def debiased_batches(
    cases: Cases, study: Study, split: str, starts: np.ndarray, leads: tuple[float, ...] | None = None
) -> Iterator[Batch]:
    """The batches of some starts, with any running bias that the study removes. Its constant is fitted."""
    if study.debias != "running":
        return cases.batches(split, starts, leads)
    history = History.of(study)
    batches = with_errors(study, cases, split, starts, leads, history)
    return (with_running_bias(study, batch, history) for batch in batches)
