import numpy as np
import pandas as pd
import pytest

from distheat.verify.bootstrap import Gain
from distheat.verify.paper.verdict import THROUGH_TIES, answer, discounting_ties, judge, size_of, verdict

GAIN, LOSS, TINY, SMALL, NONE, WIDE = (1, 3), (-3, -1), (0.002, 0.014), (0.05, 0.4), (-0.02, 0.01), (-1, 2)


def rivals(**intervals):
    """Rows of rivals.csv at two quantiles, with joint intervals half as wide again."""
    parts = []
    for rival, ends in intervals.items():
        low, high = np.transpose(ends)
        ri = (low + high) / 2
        columns = {"ri": ri, "ri_low": low, "ri_high": high, "verdict": judge(Gain(ri, low, high))}
        columns |= {"ri_joint_low": 1.5 * low - ri / 2, "ri_joint_high": 1.5 * high - ri / 2}
        parts.append(
            pd.DataFrame({"quantile": [0.8, 0.9], "rival": rival, "size": size_of(low, high, 0.1)} | columns)
        )
    return discounting_ties(pd.concat(parts, ignore_index=True), ["quantile"])


@pytest.mark.parametrize(
    ("ends", "words", "short"),
    [
        ([GAIN, GAIN], "beats the mean at every quantile (RI from +2.0% to +2.0%)", "Yes"),
        ([LOSS, LOSS], "loses to the mean at every quantile", "No: the power mean loses"),
        ([WIDE, WIDE], "does not clearly differ from the mean at any quantile", "Not clearly"),
        ([GAIN, LOSS], "; loses to it at q = 0.9 ", "It depends"),
        (
            [TINY, NONE],
            "by too little to matter, at q = 0.8 (RI +0.0080%, 95% interval +0.0020",
            "No: the power mean's",
        ),
        (
            [NONE, NONE],
            "is as good as the mean, for practical purposes, at every quantile",
            "No: the power mean's",
        ),
        ([SMALL, WIDE], "may be too small to matter, at q = 0.8", "Not clearly"),
        ([(0.09, 0.2), WIDE], "may be too small to matter, at q = 0.8", "A little"),
    ],
)
def test_the_words_separate_a_real_gain_from_one_that_matters(ends, words, short):
    (sentence,) = verdict(rivals(mean=ends), {"mean": "the mean"})
    assert words in sentence and ("beats" in sentence) == (GAIN in ends)
    assert answer(rivals(mean=ends), 0.1).startswith(short)


def test_a_difference_that_is_only_climatology_does_not_decide_the_answer():
    rows = rivals(mean=[LOSS, GAIN])
    assert answer(rows.replace("worse", "worse only through climatology"), 0.1).startswith("Yes")
    assert answer(rows.replace("better", "better only through climatology"), 0.1).startswith("No")


def test_a_gain_over_the_count_is_claimed_only_where_it_survives_breaking_the_ties():
    rows = rivals(fraction=[GAIN, GAIN], fraction_tiebreak=[GAIN, WIDE])
    assert rows["verdict"].tolist() == ["better", THROUGH_TIES, "better", "no clear difference"]
    (sentence,) = verdict(rows, {"fraction": "the count", "fraction_tiebreak": "the untied count"})
    assert "beats the untied count at q = 0.8 " in sentence and "beats the count" not in sentence


def test_without_the_untied_count_nothing_is_claimed_over_the_count():
    assert rivals(fraction=[GAIN, LOSS])["verdict"].tolist() == [THROUGH_TIES, "worse"]
