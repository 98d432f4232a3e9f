"""The memory of weeks and months: running means of each target's anomalies over the last year.

A day's weight halves with each of `HALF_LIVES`. One that is missing counts as normal, so a short record
gives a memory that is too faint, and never one that is too strong.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import Arrays, Folder
from distheat.settings.model import HALF_LIVES, MEMORY_DAYS

Read = Callable[[np.ndarray], np.ndarray]  # gives the anomalies (days, targets, cells) of some days
_DECAY = 0.5 ** (1 / np.array(HALF_LIVES))[:, None]
_MARK_EVERY = 16  # days
_DAYS_AT_ONCE = 64


def running_means(starts: np.ndarray, days: np.ndarray, read: Read) -> np.ndarray:
    """The memory (starts, targets, half-lives, cells) on the day of each start, from the known `days`."""
    return _weighted_sums(_weights(starts, days), days, read)


def lacking_share(start: int, days: np.ndarray) -> float:
    """The largest share of a running mean's weight that lies on these days."""
    return float(_weights(np.array([start]), days).sum(axis=-1).max())


def _weights(starts: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The weight (starts, half-lives, days) of each day. Those of a whole year add up to 1."""
    ages = (starts[:, None] - days)[:, None]
    weights = _DECAY ** ages.clip(0, MEMORY_DAYS) * (1 - _DECAY) / (1 - _DECAY**MEMORY_DAYS)
    return np.where((ages >= 0) & (ages < MEMORY_DAYS), weights, 0)


def _weighted_sums(weights: np.ndarray, days: np.ndarray, read: Read) -> np.ndarray:
    """Sums (starts, targets, half-lives, cells). Only the days that have a weight are read."""
    used = np.flatnonzero(weights.any(axis=(0, 1)))
    sums = np.zeros((*weights.shape[:2], *read(days[:0]).shape[1:]), np.float32)
    for some in np.split(used, range(_DAYS_AT_ONCE, len(used), _DAYS_AT_ONCE)):
        rows, anomalies = weights[..., some].any(axis=(1, 2)), read(days[some])
        anomalies = np.where(np.isfinite(anomalies), anomalies, 0)
        sums[rows] += np.tensordot(weights[..., some][rows].astype(np.float32), anomalies, 1)
    return sums.swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class Marks:
    """One split's memory on every sixteenth day, from which that of any start takes a few days to read.

    Attributes:
        known: The days that the split's forecasts may remember.
        days: The days of the marks.
        means: The `running_means` on those.
    """

    known: np.ndarray
    days: np.ndarray
    means: np.ndarray

    @classmethod
    def of(cls, starts: np.ndarray, known: np.ndarray, read: Read) -> "Marks":
        """The marks that serve these starts."""
        days = np.unique(starts - starts % _MARK_EVERY)
        parts = np.split(days, range(_DAYS_AT_ONCE, len(days), _DAYS_AT_ONCE))
        return cls(known, days, np.concatenate([running_means(part, known, read) for part in parts]))

    def running_means(self, starts: np.ndarray, read: Read) -> np.ndarray:
        """As the function: the last mark, faded, with the days since it, less those that left the year."""
        marks, ages = starts - starts % _MARK_EVERY, starts[:, None] - self.known
        days = self.known[((ages >= 0) & (ages < MEMORY_DAYS + _MARK_EVERY)).any(axis=0)]
        faded = np.isin(marks, self.days)[:, None, None] * _DECAY ** (starts - marks)[:, None, None]
        weights = _weights(starts, days) - faded * _weights(marks, days)
        change = _weighted_sums(np.where(np.abs(weights) < 1e-15, 0, weights), days, read)
        marked = self.means[np.searchsorted(self.days, marks).clip(max=len(self.days) - 1)]
        return faded[:, None].astype(np.float32) * marked + change


def write_marks(folder: Folder, name: str, marks: dict[str, Marks]) -> None:
    """Store the marks of each split in the file `name`."""
    arrays: Arrays = {
        f"{split}.{key}": array for split, own in marks.items() for key, array in vars(own).items()
    }
    folder.write_arrays(name, arrays | {"format_version": np.array(VERSIONS["memory"])}, compress=True)


@lru_cache(maxsize=3)
def stored_marks(url: str, name: str, split: str) -> Marks:
    """One split's marks, read once in each process. Their file is named after its content, so never stale."""
    keys = [f"{split}.{key}" for key in ("known", "days", "means")]
    arrays = Folder(url).read_arrays(name, only=[*keys, "format_version"])
    check_version("memory", int(arrays["format_version"]), f"{url}/{name}")
    return Marks(*map(arrays.__getitem__, keys))
