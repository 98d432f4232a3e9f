"""The functions on arrays follow labels where there are some, and warn where they would have to guess."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr
from sklearn.metrics import roc_auc_score

from distheat import DistheatError, auc, auc_sweep, crps, power_mean

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RANDOM = np.random.default_rng(4)
SIGNAL = RANDOM.normal(size=3000)
TRUTH = 0.8 * SIGNAL + 0.6 * RANDOM.normal(size=3000)
MEMBERS = 0.8 * SIGNAL[:, None] + 0.6 * RANDOM.normal(size=(3000, 12))
SCORES, EVENTS = (ndtr(MEMBERS) ** 5).mean(axis=1) ** 0.2, TRUTH >= 1.2816
DAYS = pd.date_range("2000", periods=3000)
ORDER = RANDOM.permutation(3000)


def grid(name, **coordinates):
    return xr.DataArray(MEMBERS.T.reshape(12, 300, 10), coordinates, (name, "time", "lon"))


@pytest.mark.parametrize("name", ["ensemble_member", "Member", "ens", "realisation", "member_id", "sample"])
def test_members_are_found_under_the_names_that_the_readers_know(name):
    np.testing.assert_allclose(power_mean(grid(name), 5), SCORES.reshape(300, 10))
    np.testing.assert_allclose(crps(grid(name), TRUTH.reshape(300, 10)).values.ravel(), crps(MEMBERS, TRUTH))


def test_members_are_found_by_standard_name_and_beside_samples():
    marked = grid("r", r=("r", np.arange(12), {"standard_name": "realization"}))
    assert power_mean(marked, 5).dims == ("time", "lon")
    assert power_mean(grid("ens").rename(time="sample"), 5).dims == ("sample", "lon")


def test_a_guessed_member_dimension_is_named_in_a_warning_at_the_callers_line():
    with pytest.warns(UserWarning, match="'draw' is taken for the members") as caught:
        assert power_mean(grid("draw"), 5).dims == ("time", "lon")
    assert caught[0].filename == __file__
    assert power_mean(grid("draw"), 5, axis="draw").dims == ("time", "lon")
    assert power_mean(xr.DataArray(MEMBERS), 5).shape == (3000,)
    with pytest.warns(UserWarning, match="'lead' is taken"):
        crps(grid("lead"), xr.DataArray(TRUTH.reshape(300, 10), dims=("time", "lon")))


@pytest.mark.parametrize(
    "index",
    [DAYS, pd.RangeIndex(3000), pd.MultiIndex.from_product([DAYS[:1000], list("abc")], names=["t", "s"])],
)
def test_pandas_input_is_matched_by_its_index(index):
    members, truth = pd.DataFrame(MEMBERS, index), pd.Series(TRUTH, index).iloc[ORDER]
    truth = truth.swaplevel() if index.nlevels > 1 else truth
    np.testing.assert_allclose(crps(members, truth), crps(MEMBERS, TRUTH))
    assert auc_sweep(members, truth, [0.9], [5]) == auc_sweep(MEMBERS, TRUTH, [0.9], [5])
    expected = roc_auc_score(EVENTS, SCORES, sample_weight=np.abs(TRUTH))
    assert auc(pd.Series(SCORES, index), truth >= 1.2816, truth.abs()) == pytest.approx(expected)


def test_pandas_and_xarray_are_matched_with_each_other():
    members = xr.DataArray(MEMBERS, {"time": DAYS}, ("time", "member"))
    np.testing.assert_allclose(crps(members, pd.Series(TRUTH, DAYS)[::-1]), crps(MEMBERS, TRUTH))
    backwards = xr.DataArray(TRUTH, {"time": DAYS})[::-1]
    np.testing.assert_allclose(crps(pd.DataFrame(MEMBERS, DAYS), backwards), crps(MEMBERS, TRUTH))


def test_tables_are_matched_by_rows_and_columns():
    scores, labels = (
        pd.DataFrame(one.reshape(1000, 3), DAYS[:1000], list("abc")) for one in (SCORES, EVENTS)
    )
    by_site, by_day = pd.Series([1, 2, 9], list("abc")), pd.Series(np.arange(1000), DAYS[:1000])
    for weights, flat in ((by_site, np.tile(by_site, 1000)), (by_day, np.repeat(by_day, 3))):
        expected = roc_auc_score(EVENTS, SCORES, sample_weight=flat)
        assert auc(scores, labels.iloc[::-1, ::-1].T, weights[::-1]) == pytest.approx(expected)


def test_members_in_rows_and_pandas_missing_values():
    np.testing.assert_allclose(power_mean(pd.DataFrame(MEMBERS.T).rename_axis("member"), 5), SCORES)
    truth = pd.Series(TRUTH, dtype="Float64").mask(np.arange(3000) < 900)
    assert auc(SCORES, truth >= 1.2816) == pytest.approx(roc_auc_score(EVENTS[900:], SCORES[900:]))
    assert power_mean(pd.DataFrame([[0.0, None, 0.0]], dtype="Float64"), 5) == [0.5]


def test_a_threshold_leaves_missing_observations_out():
    gaps = np.where(ORDER < 900, np.nan, TRUTH)
    expected = roc_auc_score(EVENTS[ORDER >= 900], SCORES[ORDER >= 900])
    assert auc(SCORES, gaps, threshold=1.2816) == pytest.approx(expected)
    with pytest.raises(DistheatError, match="one number"):
        auc(SCORES, gaps, threshold=[1, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: power_mean(283 + 5 * MEMBERS, 5), "members run from 2.*standardised"),
        (lambda: power_mean([28.5, 31.0], 5), "standardised"),
        (lambda: power_mean(4 * MEMBERS, 5), "standardised"),
        (lambda: power_mean(ndtr(MEMBERS), 5), "standardised"),
        (lambda: power_mean(np.where(MEMBERS.max() == MEMBERS, -999, MEMBERS), 5), "from -999"),
        (lambda: auc_sweep(10 + 5 * MEMBERS, TRUTH, [0.9], [5]), "of the members"),
        (lambda: auc_sweep(MEMBERS, 10 + 5 * TRUTH, [0.9], [5]), "of the truth"),
        (lambda: crps(283 + 5 * MEMBERS, 10 + 5 * TRUTH), "same units"),
        (lambda: crps(10 + 5 * MEMBERS, np.where(ORDER < 9, -99.9, 10 + 5 * TRUTH)), "-99.9 is scored"),
        (lambda: auc(SCORES, np.where(np.arange(3000) < 900, np.nan, TRUTH) >= 1.2816), "threshold="),
        (lambda: crps(pd.DataFrame(MEMBERS, DAYS), pd.Series(TRUTH, DAYS.shift(2))), "paired by position"),
        (lambda: auc(SCORES, pd.Series(EVENTS, DAYS)[::-1]), "not in ascending order"),
        (lambda: power_mean(pd.DataFrame(MEMBERS, DAYS)[::-1], 5), "not in ascending order"),
        (lambda: power_mean(pd.DataFrame(MEMBERS).assign(obs=TRUTH), 5), "'obs' is counted"),
        (lambda: power_mean(pd.DataFrame(MEMBERS).assign(ens_mean=0), 5), "'ens_mean' is counted"),
        (lambda: power_mean(pd.DataFrame(MEMBERS).rename_axis(columns="member").stack(), 5), "unstack"),
    ],
)
def test_input_that_is_probably_a_mistake_gives_a_warning(call, message):
    with pytest.warns(UserWarning, match=message):
        call()


def test_ordinary_input_gives_no_warning():
    by_label, by_score = np.argsort(EVENTS), np.argsort(SCORES)
    assert auc(SCORES[by_label], EVENTS[by_label]) == auc(SCORES[by_score], EVENTS[by_score])
    assert power_mean([3.5, 4.2, 5.0], 5) > 0.999  # one case of a record heat wave
    assert power_mean(1 + 0.3 * MEMBERS, 5).shape == (3000,)  # biased, with too little spread
    np.testing.assert_allclose(crps(283 + 5 * MEMBERS, 283 + 5 * TRUTH), 5 * crps(MEMBERS, TRUTH))
    np.testing.assert_allclose(crps(pd.DataFrame(MEMBERS, DAYS), pd.Series(TRUTH)), crps(MEMBERS, TRUTH))
