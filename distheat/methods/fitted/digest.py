"""The few numbers of each case that the fitted methods read in place of its members."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Recent(NamedTuple):
    """What was known of each case's site before its start. NaN where too little was."""

    fast_error: np.ndarray  # observation − ensemble mean, averaged over the last few days
    slow_error: np.ndarray  # the same over the last few weeks
    anomaly: np.ndarray  # the observation, averaged over the last few days


@dataclass(frozen=True, eq=False)
class Digest:
    """A batch of forecasts without its members. The last axes are (starts, leads, sites).

    Values are in float32, and turned so that an event is a value at or above a threshold.
    """

    starts: np.ndarray
    mean: np.ndarray  # NaN where there is no member
    spread: np.ndarray  # the members' standard deviation, with n − 1
    columns: dict[str, np.ndarray]  # (quantiles or 1, ...): the histogram bin of each score that is blended
    recent: Recent | None = None


class Predictors(NamedTuple):
    """The terms of a regression, by name, each (starts, leads, sites). An intercept is added to both."""

    mean: dict[str, np.ndarray]  # a case in which one is NaN gets no forecast
    spread: dict[str, np.ndarray]  # of the logarithm of the deviation; NaN stands for the usual value
