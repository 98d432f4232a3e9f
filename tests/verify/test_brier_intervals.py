"""Intervals on a difference in Brier skill hold its true value as often as they claim."""

from types import SimpleNamespace

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr

from distheat.settings.verify import EvaluateSettings
from distheat.verify.bootstrap import Blocks, Bootstrap
from distheat.verify.brier import Skill
from distheat.verify.roc import Placements

STUDIES, BLOCKS, DAYS = 400, 30, 24


def test_they_cover_on_simulated_weather_with_a_memory():
    """The studies lie along the axis of leads. One forecast is reliable, and the other is biased."""
    random = np.random.default_rng(0)
    signal, surprise = lfilter([0.6], [1, -0.8], random.normal(size=(2, BLOCKS * DAYS, STUDIES)), axis=1)
    events = 0.8 * signal + 0.6 * surprise > 0.84
    squares = np.array([(ndtr((0.8 * signal + bias - 0.84) / 0.6) - events) ** 2 for bias in (0.4, 0)])
    truth = (squares[0] - squares[1]).mean() / events.var()

    def by_block(values):
        return np.moveaxis(values.reshape(2, BLOCKS, DAYS, STUDIES, 1).sum(axis=2), 0, 1)

    weights = np.moveaxis(by_block(np.array([~events, events], float)), 1, -1)
    classes = Placements(weights / 2, weights)
    blocks = Blocks(np.arange(BLOCKS) * DAYS, DAYS)
    bootstrap = Bootstrap(blocks, (classes, classes), EvaluateSettings(), 0)
    period = SimpleNamespace(bootstrap=bootstrap, classes=classes)
    skill = Skill(period, ("biased", "reliable"), by_block(squares), over_climatology=None, least=0)
    gain = skill.over("biased").interval()
    assert 0.93 <= ((gain.low[1] <= truth) & (truth <= gain.high[1])).mean() <= 0.99
