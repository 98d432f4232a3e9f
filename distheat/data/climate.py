"""All that is fitted on the training years to turn physical fields into the network's inputs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import Arrays, Folder
from distheat.data.climatology import Climatology, fit_climatology, fit_damping
from distheat.data.cube import CubeStore
from distheat.settings.data import ClimatologySettings
from distheat.settings.samples import TARGET_OFFSETS

_DAYS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Climate:
    climatology: Climatology  # of the target
    means: np.ndarray  # (channels,), one for the whole globe
    deviations: np.ndarray  # (channels,)
    damping: np.ndarray  # (leads, cells): the slopes of damped persistence

    def tensors(self, days: np.ndarray, inputs: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Scaled inputs, then the local anomaly: (days, channels + 1, cells). A missing value becomes 0."""
        tensors = np.empty((len(days), inputs.shape[1] + 1, inputs.shape[2]), np.float32)
        np.subtract(inputs, self.means[:, None], out=tensors[:, :-1])
        tensors[:, :-1] /= self.deviations[:, None]
        tensors[:, -1] = self.climatology.anomalies(target, days)
        tensors[~np.isfinite(tensors)] = 0
        return tensors

    def to_arrays(self) -> Arrays:
        own = {"means": self.means, "deviations": self.deviations, "damping": self.damping}
        local = {f"climatology.{name}": array for name, array in self.climatology.to_arrays().items()}
        return own | local | {"format_version": np.array(VERSIONS["climate"])}

    @classmethod
    def read(cls, folder: Folder, name: str) -> "Climate":
        arrays = folder.read_arrays(name)
        check_version("climate", int(arrays["format_version"]), f"{folder}/{name}")
        local = {key.partition(".")[2]: array for key, array in arrays.items() if "." in key}
        return cls(Climatology.from_arrays(local), arrays["means"], arrays["deviations"], arrays["damping"])


@lru_cache(maxsize=2)
def stored_climate(url: str, name: str) -> Climate:
    """Read once a process. The folder is named after its content, so the copy cannot go stale."""
    return Climate.read(Folder(url), name)


def daily_moments(inputs: np.ndarray) -> np.ndarray:
    """The count, sum and sum of squares of each day's channels over the cells: (days, 3, channels)."""
    moments = np.empty((len(inputs), 3, inputs.shape[1]))
    for row, fields in zip(moments, inputs, strict=True):
        present = np.isfinite(fields)
        values = np.where(present, fields, 0).astype(np.float64)
        row[:] = present.sum(axis=1), values.sum(axis=1), np.einsum("cs,cs->c", values, values)
    return moments


def fit_climate(
    cube: CubeStore, days: np.ndarray, moments: np.ndarray, settings: ClimatologySettings, empirical: bool
) -> Climate:
    """From the training `days` and their `daily_moments`."""

    def targets() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for first in range(0, len(days), _DAYS_AT_ONCE):
            part = days[first : first + _DAYS_AT_ONCE]
            yield part, cube.targets(part)

    climatology = fit_climatology(targets, cube.calendar, settings, empirical)
    damping = fit_damping(
        lambda: ((part, climatology.anomalies(values, part)) for part, values in targets()),
        TARGET_OFFSETS.tolist(),
    )
    count, total, squares = moments.sum(axis=0)
    means = total / np.maximum(count, 1)
    deviations = np.sqrt(np.maximum(squares / np.maximum(count, 1) - means**2, 0))
    varies = deviations > 1e-6 * np.abs(means)  # an infinite deviation turns a constant input into zeros
    deviations = np.where(varies, deviations, np.inf)
    return Climate(climatology, means.astype(np.float32), deviations.astype(np.float32), damping)
