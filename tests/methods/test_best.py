"""How the blend is chosen from the candidates' errors."""

import numpy as np

from distheat.postprocess.blend import OF_LEAD, OF_QUANTILE, UNCHOSEN, Trial, choose

DEFAULT = np.array([0.0, 1.0])


def trial(rates, noise, cases=4000, seed=0):
    """Two candidates, whose probabilities are the true ones with `noise` (quantiles, 2) on their log odds."""
    random = np.random.default_rng(seed)
    odds = np.log(rates)[:, None, None] + random.normal(size=(len(rates), 1, cases))
    events = random.random(odds.shape) < 1 / (1 + np.exp(-odds))
    blurred = odds + np.array(noise)[..., None] * random.normal(size=(len(rates), 2, cases))
    errors = (1 / (1 + np.exp(-blurred)) - events).reshape(len(rates), 2, 20, -1)
    counts = events.reshape(len(rates), 20, -1).sum(axis=-1).T
    classes = np.stack([cases // 20 - counts, counts], axis=-1)
    return Trial(np.einsum("qibc,qjbc->bqij", errors, errors), np.full(20, cases / 20), classes)


def test_independent_errors_are_averaged_out():
    choice = choose([trial([0.5], [[1, 1]])], 1, DEFAULT)
    np.testing.assert_array_equal(choice.weights[0, 0], [0.5, 0.5])


def test_a_quantile_with_many_events_can_have_its_own_blend():
    choice = choose([trial([0.5, 0.5, 0.2], [[0, 3], [0, 3], [2, 0]])], 3, DEFAULT)
    assert choice.weights[0, 0, 0] >= 0.75 and choice.weights[0, 2, 1] >= 0.75
    assert choice.basis[0, 2] == OF_QUANTILE


def test_a_quantile_with_few_events_does_not_chase_noise():
    lucky = 0
    for seed in range(40):
        choice = choose([trial([0.5, 0.005], [[0, 2], [0, 0.5]], 1000, seed)], 2, DEFAULT)
        lucky += choice.brier[0, 1].argmin() == 1
        assert choice.basis[0, 1] == OF_LEAD and choice.weights[0, 1, 0] >= 0.75
    assert lucky >= 5  # the plain least Brier score would have picked the worse candidate this often


def test_with_no_events_or_no_trial_it_is_the_default():
    choice = choose([None, trial([1e-4], [[0, 1]])], 1, DEFAULT)
    assert (choice.basis == UNCHOSEN).all() and (choice.weights == DEFAULT).all()
