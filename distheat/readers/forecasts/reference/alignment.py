"""Which steps of another model's forecasts make up which of our leads. Times are whole seconds.

Our forecast from day s has seen all of that day and none of the next. Its rival is the last forecast
that starts on day s, and its lead k is made of the steps that fall on day s + k.
"""

from dataclasses import dataclass

import numpy as np

from distheat.readers.conventions.dates import DAY
from distheat.readers.forecasts.converting.days import sampling
from distheat.settings.model import LEADS


@dataclass(frozen=True)
class Alignment:
    """The entries that make up whole days, in order of start and lead."""

    entries: np.ndarray
    starts: np.ndarray  # our start day, for each of them
    leads: np.ndarray  # our lead in days
    step: int  # a day, if the values are daily


def align(starts: np.ndarray, leads: np.ndarray, made_daily: bool = False) -> Alignment:
    """From the start and the lead of every field in the files. No pair may appear twice.

    Fields that were `made_daily` from shorter steps cover calendar days, whichever hour they start at.
    """
    step, anchor = (DAY, 0) if made_daily else sampling(leads)
    day = starts // DAY
    lead_day = (starts + leads) // DAY - day
    # Daily values line up with calendar days best if they are counted from midnight.
    wanted = _chosen_starts(starts, last=step < DAY or made_daily) & (lead_day >= 1) & (lead_day <= LEADS)
    if step < DAY:
        wanted &= (leads - anchor) % step == 0
    entries = np.flatnonzero(wanted)
    entries = entries[np.lexsort((leads[entries], starts[entries]))]
    keys = day[entries] * (LEADS + 1) + lead_day[entries]
    _, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
    entries = entries[counts[group] == DAY // step]
    return Alignment(entries, day[entries], lead_day[entries], step)


def _chosen_starts(starts: np.ndarray, last: bool) -> np.ndarray:
    distinct = np.unique(starts)[:: -1 if last else 1]
    return np.isin(starts, distinct[np.unique(distinct // DAY, return_index=True)[1]])
