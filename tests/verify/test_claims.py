"""The tests of the paper's claims, on gains whose truth is known, and in whole studies."""

import numpy as np
import pytest

from distheat.settings.verify import EvaluateSettings
from distheat.verify.bootstrap import Estimate
from distheat.verify.paper.claims import LeadRange, claim_summary, claim_table, lead_ranges
from tests.verify.studies import forecasts, run

QUANTILES, LEADS = np.array([0.5, 0.6, 0.7, 0.8, 0.9, 0.98]), np.arange(1.0, 7)
LAW = {
    "slope": 17,
    "slope_interval": [9, 30],
    "rejected": False,
    "floor": 1,
    "ceiling": 1000,
    "largest_loss": 0.01,
}


def claims(truth, error=0.01, seed=0, law=LAW, leads=LEADS):
    """The table for true gains (leads, quantiles) that are measured with independent errors."""
    parts = np.random.default_rng(seed).normal(size=(30, len(leads), len(QUANTILES))) * error / np.sqrt(30)
    gains = Estimate(truth + parts.sum(axis=0), [parts * 30 / 29], 200, 0)
    ranges = lead_ranges(leads, np.ones(len(leads), bool), None)
    return claim_table(gains, QUANTILES, leads, LeadRange.of(leads, np.array([0])), ranges, law, 0.1)


def main(table):
    return table[table["main"]].set_index("claim")


def test_gains_that_grow_as_the_paper_says_support_it_with_the_right_slopes():
    table = claims(0.5 + 4 * (QUANTILES - 0.5) + 0.2 * (LEADS[:, None] - 1))
    assert set(table["verdict"]) == {"supported", "consistent"}
    assert main(table)["estimate"].tolist() == pytest.approx([0.5, 17, 0.4, 0.2], abs=0.03)
    evidence = claim_summary(table)["gain_at_every_q"]["evidence"]
    assert (
        evidence.startswith("At day 1, the smallest gain is +0.")
        and "Over days 1 to 6 it is supported" in evidence
    )


@pytest.mark.parametrize(
    ("by_quantile", "every", "grows", "words"),
    [
        ([0.1, 0.2, 0.3, 0.35, 0.35, -0.3], "contradicted", "contradicted", "clear loss at q = 0.98"),
        ([0.2, 0.4, 1, 2, 3, 2], "supported", "mixed", "clearly falls from q = 0.9 to q = 0.98"),
        ([0.06] * 6, "supported", "unclear", "too small to matter"),
        ([0, 1, 2, 3, 4, 5], "unclear", "supported", "clear gain at q = 0.6, 0.7"),
        ([1, 2, 3, 4, 5, np.nan], "unclear", "supported", "no interval at q = 0.98"),
    ],
)
def test_each_shape_of_gain_gets_its_verdict(by_quantile, every, grows, words):
    rows = main(claims(np.array(by_quantile)))
    assert rows["verdict"][["gain_at_every_q", "gain_grows_with_q"]].tolist() == [every, grows]
    assert words in " ".join(rows["evidence"])


def test_with_no_gain_many_quantiles_do_not_make_a_finding():
    """Six separate intervals would show a loss somewhere in one study of seven."""
    found = [main(claims(0, 1, seed, leads=LEADS[:1]))["verdict"]["gain_at_every_q"] for seed in range(150)]
    assert found.count("contradicted") <= 8 and "supported" not in found


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        ({"rejected": True}, "contradicted"),
        ({"slope": -5, "slope_interval": [None, -1]}, "contradicted"),
        ({"slope_interval": [-2, 30]}, "unclear"),
        ({"slope_interval": [9, None]}, "consistent"),
        ({"slope": None, "slope_interval": [None, None]}, "unclear"),
        ({"slope_interval": None, "rejected": None}, "untested"),
    ],
)
def test_the_law_needs_a_clear_rise_and_no_rejection(change, verdict):
    rows = main(claims(1, law=LAW | change, leads=LEADS[:1]))
    assert rows["verdict"][["exponential_p_opt", "gain_grows_with_lead"]].tolist() == [verdict, "untested"]


def test_ranges_of_leads_default_to_the_whole_and_its_thirds():
    def ranges(count, asked=None):
        leads = np.arange(1.0, count + 1)
        return [(one.first, one.last) for one in lead_ranges(leads, leads != 14, asked)]

    assert ranges(12) == [(1, 12), (1, 4), (5, 8), (9, 12)]
    assert (ranges(5), ranges(3), ranges(1)) == ([(1, 5), (1, 3), (4, 5)], [(1, 3)], [])
    assert ranges(15, ((0, 2.5), (13, 14), (20, 30))) == [(1, 2), (13, 13)]
    assert EvaluateSettings(lead_ranges=[3, 7]).lead_ranges == ((3, 7),)
    with pytest.raises(ValueError, match=r"write \[3, 7\]"):
        EvaluateSettings(lead_ranges=[[7, 3]])


@pytest.fixture(scope="module")
def decade():
    """Ten test years of starts every third day, of which a reference covers the last."""
    data = forecasts(1400, sites=4, leads=(1, 2))
    data.starts, data.first_test = 11_000 + 3 * np.arange(1400), 180
    data.deterministic["late"] = np.where(
        data.starts[:, None, None] >= data.starts[-122], data.members[:, :, 0], np.nan
    )
    evaluate = {"lead_ranges": [[1, 2], [5, 9]], "resamples": 200}
    return data, run(
        data, data.study(quantiles=(0.5, 0.8), evaluate=evaluate, references=("late",)), size=700
    )


def test_the_pooled_gain_is_the_mean_over_leads_and_is_steadier_than_each(decade):
    _, done = decade
    each, pooled = (
        done.rows("auc", split="test", method="power", quantile=0.8),
        done.row("pooled", rival="mean", quantile=0.8),
    )
    assert pooled["ri"] == pytest.approx(each["ri"].mean())
    assert pooled["ri_high"] - pooled["ri_low"] < (each["ri_high"] - each["ri_low"]).mean()
    trend = done.row("claims", claim="gain_grows_with_lead", quantile=0.8)
    assert trend["estimate"] == pytest.approx(np.diff(each["ri"])[0]) and trend["low"] < 0 < trend["high"]
    assert any("No lead with test cases lies in [5, 9]" in line for line in done.summary["warnings"])


def test_a_short_reference_and_the_seasons_have_blocks_of_their_own(decade):
    _, done = decade
    assert done.rows("rivals", rival="late")["ri_low"].notna().all()
    assert done.rows("auc", split="test:late")["ri_low"].notna().all()
    assert done.rows("breakdown", group="season")["ri_low"].notna().sum() == 8
