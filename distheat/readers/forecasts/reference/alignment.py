"""Which steps of another model's forecasts make up which of our leads. Times are whole seconds.

Our forecast from day s has seen all of that day and none of the next. Its rival is the last forecast
that starts on day s, and its lead k is made of the steps that fall on day s + k.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from distheat.readers.conventions.dates import DAY
from distheat.settings.model import LEADS


@dataclass(frozen=True)
class Alignment:
    """The entries that make up whole days, in order of start and lead."""

    entries: np.ndarray
    starts: np.ndarray  # our start day, for each of them
    leads: np.ndarray  # our lead in days
    step: int  # a day, if the values are daily


def align(starts: np.ndarray, leads: np.ndarray) -> Alignment:
    """From the start and the lead of every field in the files. No pair may appear twice."""
    step, anchor = sampling(leads)
    day = starts // DAY
    lead_day = (starts + leads) // DAY - day
    # Daily values line up with calendar days best if they are counted from midnight.
    wanted = _chosen_starts(starts, last=step < DAY) & (lead_day >= 1) & (lead_day <= LEADS)
    if step < DAY:
        wanted &= (leads - anchor) % step == 0
    entries = np.flatnonzero(wanted)
    entries = entries[np.lexsort((leads[entries], starts[entries]))]
    keys = day[entries] * (LEADS + 1) + lead_day[entries]
    _, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
    entries = entries[counts[group] == DAY // step]
    return Alignment(entries, day[entries], lead_day[entries], step)


def sampling(leads: np.ndarray) -> tuple[int, int]:
    """The step at which all days are sampled, and one lead that lies on it.

    Models often write short leads more often than long ones. The last step that is kept up for a whole
    day then serves for all, so that leads are comparable. A missing lead makes no coarser step.
    """
    distinct = np.unique(leads[leads < (LEADS + 1) * DAY])
    gaps, kept_up, place = np.diff(distinct), [], 0
    for gap, run in groupby(gaps.tolist()):
        count = len(list(run))
        if gap < DAY and DAY % gap == 0 and count * gap >= DAY:
            kept_up.append((gap, int(distinct[place])))
        place += count
    if kept_up:
        return kept_up[-1]
    if not gaps.size or not (gaps % DAY).any():
        return DAY, 0
    return int(np.gcd.reduce([*gaps, DAY])), int(distinct[0])


def _chosen_starts(starts: np.ndarray, last: bool) -> np.ndarray:
    distinct = np.unique(starts)[:: -1 if last else 1]
    return np.isin(starts, distinct[np.unique(distinct // DAY, return_index=True)[1]])
