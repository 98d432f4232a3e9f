"""Recent errors use what was known before a start, and nothing else."""

import numpy as np
import pytest

from distheat.postprocess.history import Errors, History, source_leads


def recent(leads, wait, errors, starts):
    history = History(leads, wait)
    history.add(errors)
    return history.recent(np.asarray(starts), np.arange(len(leads)), errors.error.shape[-1])


def test_the_means_are_those_of_a_plain_loop():
    random = np.random.default_rng(0)
    starts = np.sort(random.choice(300, 200, replace=False))
    error = np.where(random.random((200, 1, 1)) < 0.2, np.nan, random.normal(size=(200, 1, 1)))
    found = recent((2, 5), 1, Errors(starts, error, error), starts)
    for row in range(20, 200, 7):
        ages = starts[row] - (starts + 2 + 1)
        known = [(age, one) for age, one in zip(ages, error.ravel(), strict=True) if 0 <= age <= 60]

        def mean(half_life, prior, known=known):
            pairs = [(0.5 ** (age / half_life), one) for age, one in known if not np.isnan(one)]
            return np.average([prior, *(one for _, one in pairs)], weights=[0.25, *(w for w, _ in pairs)])

        expected = [mean(2, mean(20, 0)), mean(20, 0), mean(2, 0)]
        np.testing.assert_allclose(np.array(found)[:, row, 1, 0], expected, atol=1e-6)


@pytest.mark.parametrize(("wait", "first"), [(0, 101), (1 / 86400, 102), (1, 102), (3.5, 105)])
def test_an_observation_counts_from_the_first_start_after_its_wait(wait, first):
    one, starts = np.ones((1, 1, 1)), np.arange(95, 110)
    found = recent((1, 4), wait, Errors(np.array([100]), one, one), starts)
    for lead in range(2):
        np.testing.assert_array_equal(np.isfinite(found.slow_error[:, lead, 0]), starts >= first)


def test_each_time_of_day_has_its_own_errors():
    leads, starts = (0, 0.5, 1, 1.5), np.arange(0, 30, 0.5)
    np.testing.assert_equal(source_leads(leads), ([1, 2], [1, 0, 1, 0]))
    error = np.where((starts[:, None] + [0.5, 1]) % 1, 1.0, -1.0)[..., None]  # too cold at noon
    found = recent(leads, 1, Errors(starts, error, error), [30, 30.5])
    np.testing.assert_allclose(found.fast_error[..., 0], [[-1, 1, -1, 1], [1, -1, 1, -1]], atol=0.01)


def test_without_a_lead_nothing_is_known():
    ones = np.ones((50, 1, 1))
    assert np.isnan(recent((np.nan,), 1, Errors(np.arange(50), ones, ones), [49, 50])).all()
