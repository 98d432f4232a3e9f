"""The count with ties broken by the mean keeps its order through the histograms' bins."""

import numpy as np
import pytest
from scipy.special import ndtri

from distheat.methods.fraction_tiebreak import METHOD, count_then_mean
from distheat.methods.kernels import summarise
from distheat.postprocess.bins import Bins
from distheat.verify.counts import Counter
from distheat.verify.roc import by_band
from tests.verify.studies import oracle_auc, oracle_score

QUANTILES = (0.5, 0.9, 0.98)


@pytest.mark.parametrize("skill", [0.99, 0.5, 0.2])
@pytest.mark.parametrize(
    ("size", "bias", "tolerance"), [(11, 0, 1e-4), (50, 0, 1e-4), (50, -1, 5e-4), (200, 0, 1e-3)]
)
def test_its_binned_auc_agrees_with_scikit_learn(size, bias, tolerance, skill):
    """With little skill, nearly all cases share a few small counts, and the mean does all the ranking."""
    random, thresholds = np.random.default_rng(1), ndtri(QUANTILES).astype(np.float32)
    draws = np.sqrt(1 - skill**2) * random.normal(size=(size + 1, 40_000))
    draws += skill * random.normal(size=40_000)
    truth, members = draws[0], (draws[1:] + bias).astype(np.float32)
    past = (members >= thresholds[:, None, None]).sum(axis=1).astype(np.float32)
    bins = Bins(thresholds, exact=False)
    codes = np.asarray(bins.codes(count_then_mean(past, summarise(members), thresholds, float(size))))
    for quantile, own in zip(QUANTILES, codes, strict=True):
        counter = Counter(2, bins)
        counter.add((truth >= ndtri(quantile)).astype(int), own, None)
        expected = oracle_auc(oracle_score(METHOD.name, members.T, quantile), truth, quantile)
        assert by_band(counter.counts(), 1, 1, 1).auc.item() == pytest.approx(expected, abs=tolerance)
