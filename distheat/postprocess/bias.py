"""The ensemble's bias at each lead and site, which `tune.debias` takes off the members before all else."""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from distheat.cases.batch import Batch
from distheat.core.storage import Arrays
from distheat.methods.kernels import by_case, over_chunks, size_and_mean
from distheat.postprocess.regression import FOLDS, fold_edges, site_sums, site_terms
from distheat.postprocess.study import Study
from distheat.verify.roc import ratio


def bias_sums(study: Study, batches: Iterable[Batch]) -> Arrays:
    """One shard's sums of the errors of the ensemble mean: (sums, leads, folds, sites)."""
    starts, layout = study.validation_starts, study.layout
    edges, shape = fold_edges(starts, np.ones(len(starts))), (len(layout.leads), FOLDS, layout.sites)
    sums = np.zeros((4, *shape))
    for batch in batches:
        size, mean = over_chunks(size_and_mean, by_case(batch.members))
        error = np.where(size > 0, mean, np.nan).reshape(batch.truth.shape).astype(float) - batch.truth
        start, lead, site = np.nonzero(np.isfinite(error))
        group = np.ravel_multi_index(
            (lead, np.searchsorted(edges, batch.starts, "right")[start], site), shape
        )
        sums += site_sums(group, sums[0].size, error[start, lead, site], np.ones(len(site))).reshape(
            sums.shape
        )
    return {"sums": sums}


def fit_bias(shards: Iterable[Arrays]) -> np.ndarray:
    """(leads, sites). A site's bias is shrunk toward that of all sites, which one with no cases gets."""
    totals, biases = reduce(np.add, (shard["sums"] for shard in shards)), []
    for cases, _, errors, squares in np.moveaxis(totals, 1, 0):
        pooled = np.nan_to_num(ratio(errors.sum(), cases.sum()))
        centred = [cases, cases, errors - pooled * cases, squares - 2 * pooled * errors + pooled**2 * cases]
        biases.append(pooled + site_terms(np.array(centred)).bias)
    return np.array(biases, np.float32)
