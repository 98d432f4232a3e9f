"""The threshold-weighted CRPS against `scores`, and against its integral."""

import numpy as np
import xarray as xr
from scipy.integrate import quad
from scipy.special import ndtr
from scores.probability import tail_tw_crps_for_ensemble

from distheat.methods.kernels import summarise
from distheat.verify import tails

THRESHOLDS = np.array([-1, 0, 1.28], np.float32)


def test_that_of_members_agrees_with_scores_under_ties_and_gaps():
    random = np.random.default_rng(0)
    draws = random.normal(random.normal(size=200), 1, (10, 200)).round(1).astype(np.float32)
    members, truth = draws[1:], draws[0]
    members[1:][random.random((8, 200)) < 0.3] = np.nan
    found = tails.of_members(members, summarise(members), truth, THRESHOLDS)
    forecast, observed = xr.DataArray(members, dims=["member", "case"]), xr.DataArray(truth, dims="case")
    for row, threshold in zip(found, THRESHOLDS.tolist(), strict=True):
        expected = tail_tw_crps_for_ensemble(forecast, observed, "member", threshold, preserve_dims="case")
        np.testing.assert_allclose(row, expected, atol=1e-6)


def test_that_of_a_normal_is_its_integral():
    random = np.random.default_rng(1)
    mean, truth = random.normal(0, 1.5, (2, 20)).astype(np.float32)
    deviation = np.geomspace(0.02, 3, 20, dtype=np.float32)
    found = np.asarray(tails.of_normal(mean, deviation, truth, THRESHOLDS))
    for (row, case), value in np.ndenumerate(found):
        low, normal = float(THRESHOLDS[row]), (float(mean[case]), float(deviation[case]))
        middle = max(float(truth[case]), low)
        below = quad(lambda x, m, s: ndtr((x - m) / s) ** 2, low, middle, normal, points=normal[:1])[0]
        above = quad(lambda x, m, s: ndtr((m - x) / s) ** 2, middle, 30, normal, points=normal[:1])[0]
        assert abs(value - below - above) < 1e-5
