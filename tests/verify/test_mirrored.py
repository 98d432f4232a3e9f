"""Ensembles whose members come in pairs with opposite noise, against closed forms."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from distheat.cases.batch import Batch, Layout
from distheat.core.calendars import Calendar
from distheat.verify.accuracy import accuracy_sums, error_table, rank_table
from distheat.verify.plan import Plan
from distheat.verify.statistics import Totals, ensemble_sizes
from tests.verify.studies import Forecasts

SITES = 60_000


def calibrated(pairs, sites=SITES):
    """The truth and each member are standard normal; the second of a pair is minus the first."""
    draws = np.random.default_rng(0).normal(size=(1, 1, pairs + 1, sites)).astype(np.float32)
    members = np.repeat(draws[:, :, 1:], 2, axis=2)
    members[:, :, 1::2] *= -1
    return Batch(np.zeros(1), (1,), members, draws[:, :, 0])


def judged(batch, mirrored=True):
    held = Forecasts(batch.starts, batch.leads, batch.members, batch.truth)  # its one start is the test's
    plan = Plan(held.study(mirrored=mirrored), "test")
    sums = accuracy_sums(batch, plan)
    errors = error_table(plan, Totals({}, sums, []), None)
    return errors.iloc[0], rank_table(sums["ranks"], plan.study.layout)["share"]


def test_a_calibrated_ensemble_has_the_crps_spread_and_flat_ranks_of_its_distribution():
    errors, shares = judged(calibrated(3))
    assert errors["crps_fair"] == pytest.approx(1 / np.sqrt(np.pi), abs=0.008)
    assert errors["spread"] == pytest.approx(1, abs=0.006)
    np.testing.assert_allclose(shares, [1 / 4] * 4, atol=0.006)


def test_taken_for_independent_the_same_members_are_misjudged():
    """A fifth of all distances lie within a pair, and those are √2 times as long as the rest."""
    errors, shares = judged(calibrated(3), mirrored=False)
    assert errors["crps_fair"] == pytest.approx((1 - (np.sqrt(2) - 1) / 5) / np.sqrt(np.pi), abs=0.008)
    assert errors["spread"] == pytest.approx(np.sqrt(6 / 5), abs=0.006)
    np.testing.assert_allclose(shares, np.array([1, 1, 1, 2, 1, 1, 1]) / 8, atol=0.006)
    assert errors[["crps", "rmse"]].tolist() == judged(calibrated(3))[0][["crps", "rmse"]].tolist()


def test_with_missing_members_every_two_of_different_pairs_are_compared():
    batch = calibrated(3, sites=200)
    batch.members[:, :, 1:][np.random.default_rng(1).uniform(size=(1, 1, 5, 200)) < 0.4] = np.nan
    scores, variances = [], []
    for members, truth in zip(batch.members[0, 0].T.astype(float), batch.truth[0, 0], strict=True):
        present = np.flatnonzero(np.isfinite(members))
        gaps = np.array(
            [members[i] - members[j] for i, j in combinations(present, 2) if i // 2 != j // 2] or [0]
        )
        scores.append(np.abs(members[present] - truth).mean() - np.abs(gaps).mean() / 2)
        variances.append((gaps**2).mean() / 2)
    errors, _ = judged(batch)
    assert [errors["crps_fair"], errors["spread"] ** 2] == pytest.approx(
        [np.mean(scores), np.mean(variances)], 1e-5
    )


def test_one_pair_has_no_fair_crps_or_spread():
    errors, _ = judged(calibrated(1, sites=10))
    assert errors[["crps_fair", "spread"]].isna().all() and errors["crps"] > 0


def test_smaller_ensembles_keep_pairs_whole():
    layout = Layout(Calendar(), (1,), 50, 1)
    assert ensemble_sizes(layout) == [2, 5, 10, 20]
    assert ensemble_sizes(replace(layout, mirrored=True)) == [2, 4, 10, 20]
