import numpy as np
import pandas as pd
import pytest
from scipy import stats

from distheat.verify.repeats import _combined, over_trainings


def test_without_the_weather_s_chance_it_is_student_s_interval():
    values = np.array([0.35, 0.64, 0.5, 0.41, 0.58])
    found = over_trainings(values, values, values)
    assert (found["low"], found["high"]) == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())


def test_trainings_that_agree_keep_the_weather_s_interval():
    found = over_trainings(np.full(5, 1.0), np.full(5, 0.8), np.full(5, 1.5))
    assert [found[key] for key in ("low", "high", "single_low", "single_high")] == pytest.approx(
        [0.8, 1.5] * 2
    )


@pytest.mark.parametrize("trainings", [2, 5])
@pytest.mark.parametrize("scatter", [0.1, 1, 10])
def test_the_intervals_cover_where_one_training_s_does_not(trainings, scatter):
    random, hits = np.random.default_rng(0), []
    for _ in range(1500):
        values, another = random.normal() + scatter * random.normal(size=trainings), scatter * random.normal()
        found = over_trainings(values, values - 1.96, values + 1.96)
        hits.append(
            (
                found["low"] < 0 < found["high"],
                found["single_low"] < another < found["single_high"],
                abs(values[0]) < 1.96,
            )
        )
    mean, single, alone = np.mean(hits, axis=0)
    assert min(mean, single) > 0.935 and (scatter < 1 or alone < 0.9)


def rows(values, reach, verdicts=None):
    values = np.array(values, float)
    return pd.DataFrame({"value": values, "low": values - reach, "high": values + reach, "verdict": verdicts})


@pytest.mark.parametrize(
    ("values", "verdicts", "expected"),
    [
        ([1, 1.1, 0.9], ["supported"] * 3, "supported"),
        ([0.2, 3, 0.3], ["supported"] * 3, "unclear"),  # each is sure, and they disagree
        ([1, 1.1, 0.9], ["unclear", "unclear", "supported"], "unclear"),  # only climatology
        ([1, 1.1, 0.9], ["contradicted", "contradicted", "consistent"], "contradicted"),  # no law fits
        ([-1, -1.1, -0.9], ["contradicted"] * 3, "contradicted"),
        ([-0.2, -3, 0.05], ["contradicted", "contradicted", "unclear"], "unclear"),
        ([-1, -1.1, np.nan], ["contradicted", "contradicted", "untested"], "unclear"),
        ([1, 1.1, np.nan], ["consistent", "consistent", "unclear"], "unclear"),
        ([0, 0, -3], ["contradicted"] * 3, "contradicted"),
        ([0, 0, 0], ["mixed"] * 3, "mixed"),
        ([np.nan] * 3, ["untested"] * 3, "untested"),
    ],
)
def test_a_claim_over_all_trainings(values, verdicts, expected):
    assert _combined(rows(values, 0.1, verdicts))["verdict"] == expected


def test_p_is_averaged_on_a_log_scale_and_its_interval_stays_among_the_powers_tried():
    found = _combined(rows([2, 200], 0), True, (1, 1000))
    assert (found["value"], found["low"], found["high"]) == pytest.approx((20, 1, 1000))


def test_a_number_that_a_training_lacks_has_no_interval():
    found = _combined(rows([1, 1.1, np.nan], 0.1))
    assert found["trainings"] == 2 and np.isnan([found["low"], found["high"]]).all()
