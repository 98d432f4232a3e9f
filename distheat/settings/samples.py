"""A sample is four input days, ending on its start, and twelve more."""

import numpy as np

from distheat.core.calendars import Calendar
from distheat.settings.data import Splits
from distheat.settings.model import HISTORY, LEADS

ERROR_WINDOW = 60  # days for which a forecast's error counts as recent, once it is known
LEAD_IN = ERROR_WINDOW + 30  # days before the test that are read for that, with room for late observations
SPLITS = ("train", "validation", "test")
INPUT_OFFSETS = np.arange(1 - HISTORY, 1)
TARGET_OFFSETS = np.arange(1, LEADS + 1)


def needed_days(days: np.ndarray, calendar: Calendar, splits: Splits) -> np.ndarray:
    """Those of `days` that lie in a split, or are inputs to its first sample."""
    spans = [calendar.span(getattr(splits, split)) for split in SPLITS]
    return days[np.any([(days >= first - HISTORY) & (days <= last) for first, last in spans], axis=0)]


def lead_in_days(days: np.ndarray, calendar: Calendar, splits: Splits) -> np.ndarray:
    """Those of `days` that no split needs, but the recent errors of the test's first forecasts do."""
    return np.setdiff1d(history_days(days, calendar, splits), needed_days(days, calendar, splits))


def history_days(days: np.ndarray, calendar: Calendar, splits: Splits) -> np.ndarray:
    """Those of `days` on which the recent errors of any forecast of the test period may depend."""
    first, last = calendar.span(splits.test)
    return days[(days >= first - 1 - LEAD_IN - HISTORY) & (days <= last)]


def sample_starts(days: np.ndarray, calendar: Calendar, splits: Splits, split: str) -> np.ndarray:
    """The starts whose targets all lie in the split, with no day of the sample missing from `days`.

    Inputs may come from just before the split, but never from one that is held out from it.
    """
    targets = days[calendar.within(days, getattr(splits, split))]
    inputs = days
    for held_out in SPLITS[SPLITS.index(split) + 1 :]:
        inputs = inputs[~calendar.within(inputs, getattr(splits, held_out))]
    has_inputs = np.isin(inputs[:, None] + INPUT_OFFSETS, inputs).all(axis=1)
    return inputs[has_inputs & np.isin(inputs[:, None] + TARGET_OFFSETS, targets).all(axis=1)]


def input_days(starts: np.ndarray) -> np.ndarray:
    """Every day that the network sees for these starts."""
    return np.unique(starts[:, None] + INPUT_OFFSETS)


def sample_days(starts: np.ndarray) -> np.ndarray:
    """Every day that the samples touch."""
    return np.union1d(input_days(starts), starts[:, None] + TARGET_OFFSETS)
