"""A sample is four input days, ending on its start, and the days of its leads."""

import numpy as np

from distheat.core.calendars import Calendar
from distheat.settings.data import Splits
from distheat.settings.model import HISTORY, MEMORY_DAYS

ERROR_WINDOW = 60  # days for which a forecast's error counts as recent, once it is known
LEAD_IN = ERROR_WINDOW + 30  # days before the test that are read for that, with room for late observations
SPLITS = ("train", "validation", "test")
INPUT_OFFSETS = np.arange(1 - HISTORY, 1)


def target_offsets(leads: int) -> np.ndarray:
    """The days from a start to each of its leads."""
    return np.arange(1, leads + 1)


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


def memory_days(days: np.ndarray, calendar: Calendar, splits: Splits, split: str) -> np.ndarray:
    """Those of `days` that the memory of a split's forecasts reaches, and may use."""
    first, last = calendar.span(getattr(splits, split))
    reach = MEMORY_DAYS + (LEAD_IN + 1 if split == "test" else 0)
    return _not_held_out(days[(days >= first - reach) & (days <= last)], calendar, splits, split)


def _not_held_out(days: np.ndarray, calendar: Calendar, splits: Splits, split: str) -> np.ndarray:
    for held_out in SPLITS[SPLITS.index(split) + 1 :]:
        days = days[~calendar.within(days, getattr(splits, held_out))]
    return days


def sample_starts(days: np.ndarray, calendar: Calendar, splits: Splits, split: str, leads: int) -> np.ndarray:
    """The starts whose targets all lie in the split, with no day of the sample missing from `days`.

    Inputs may come from just before the split, but never from one that is held out from it.
    """
    targets = days[calendar.within(days, getattr(splits, split))]
    inputs = _not_held_out(days, calendar, splits, split)
    has_inputs = np.isin(inputs[:, None] + INPUT_OFFSETS, inputs).all(axis=1)
    return inputs[has_inputs & np.isin(inputs[:, None] + target_offsets(leads), targets).all(axis=1)]


def input_days(starts: np.ndarray) -> np.ndarray:
    """Every day that the network sees for these starts."""
    return np.unique(starts[:, None] + INPUT_OFFSETS)


def sample_days(starts: np.ndarray, leads: int) -> np.ndarray:
    """Every day that the samples touch."""
    return np.union1d(input_days(starts), starts[:, None] + target_offsets(leads))
