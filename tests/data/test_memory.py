import numpy as np
import pytest

from distheat.data.memory import Marks, lacking_share, running_means

DAYS = np.arange(-500, 400)


def weather(seed):
    """The days that are known, and what reads their anomalies, some of which are missing."""
    random = np.random.default_rng(seed)
    values = random.normal(1, 1, (len(DAYS), 2, 3)).astype(np.float32)
    values[random.random(values.shape) < 0.1] = np.nan
    return DAYS[random.random(len(DAYS)) < 0.9], lambda days: values[days - DAYS[0]]


@pytest.mark.parametrize("seed", range(3))
def test_it_is_a_plain_weighted_sum_over_the_last_year_with_or_without_marks(seed):
    (known, read), starts = weather(seed), np.array([-480, -17, -16, 0, 15, 16, 399])
    expected = np.zeros((len(starts), 2, 2, 3))
    for row, start in enumerate(starts):
        for column, half_life in enumerate((10, 90)):
            total = sum(0.5 ** (age / half_life) for age in range(365))
            for day in known[(known <= start) & (known > start - 365)]:
                expected[row, :, column] += (
                    0.5 ** ((start - day) / half_life) * np.nan_to_num(read(day)) / total
                )
    np.testing.assert_allclose(running_means(starts, known, read), expected, atol=1e-5)
    for marked in (starts, starts[2:4]):  # a start need not have a mark
        np.testing.assert_allclose(
            Marks.of(marked, known, read).running_means(starts, read), expected, atol=1e-5
        )


def test_with_marks_few_days_are_read_and_none_after_the_start():
    (known, read), asked = weather(0), []
    marks = Marks.of(np.arange(300), known, read)
    marks.running_means(np.array([271]), lambda days: asked.extend(days) or read(days))
    assert len(asked) <= 30 and max(asked) <= 271


def test_the_share_that_some_days_have():
    assert lacking_share(0, np.arange(-364, 1)) == pytest.approx(1)
    assert lacking_share(0, np.arange(-9, 1)) == pytest.approx(0.5)
    assert lacking_share(0, np.zeros(0, int)) == 0
