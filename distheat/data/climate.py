"""Everything that is fitted on the training years to turn physical fields into a network's inputs."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from distheat.core.errors import UserError
from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import Arrays, Folder
from distheat.data.climatology import Climatology, fit_climatology, fit_damping
from distheat.data.cube import CubeStore
from distheat.readers.conventions.names import INSOLATION
from distheat.settings.data import ClimatologySettings
from distheat.settings.samples import TARGET_OFFSETS

# In standard deviations. An input that hardly varies in a cell, such as soil water in a desert, can
# reach anomalies of 40, which would swamp all the other inputs.
LARGEST_INPUT_ANOMALY = 10.0
_DAYS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Climate:
    """The statistics of the training years.

    Attributes:
        climatology: The target's mean and standard deviation in each cell at each time of year.
        means: The mean of each input over all cells and days, (channels,).
        deviations: The standard deviation of each input over all cells and days, (channels,).
        damping: The slopes of damped persistence, (leads, cells).
        input_climatologies: The climatologies of inputs, by the number of their channel. They are fitted
            only for a run that uses them: see `with_input_climatologies`.
    """

    climatology: Climatology
    means: np.ndarray
    deviations: np.ndarray
    damping: np.ndarray
    input_climatologies: dict[int, Climatology] = field(default_factory=dict)

    def tensors(
        self, days: np.ndarray, inputs: np.ndarray, target: np.ndarray, extras: Collection[str] = ()
    ) -> np.ndarray:
        """What a network sees of each day.

        Args:
            days: The numbers of the days.
            inputs: The input fields in physical units, (days, channels, cells).
            target: The target in physical units, (days, cells).
            extras: The value of `model.extra_inputs`.

        Returns:
            An array (days, `daily_channels`, cells). In order, it holds each input scaled by its global mean
            and deviation; with `season`, the cosine and sine of the time of year; with `climatology`, the
            target's normal value and variability on that day; with `means`, the mean over the domain of each
            anomaly that follows; with `anomalies`, the inputs' local anomalies; and last the target's local
            anomaly. A missing value becomes 0.
        """
        parts = [inputs - self.means[:, None]]
        parts[0] /= self.deviations[:, None]
        if "season" in extras:
            angle = 2 * np.pi * self.climatology.calendar.phase(days)
            season = np.stack([np.cos(angle), np.sin(angle)], axis=1)
            parts.append(np.broadcast_to(season[..., None], (len(days), 2, inputs.shape[2])))
        if "climatology" in extras:
            centres, scales = self._scales_of_normals
            parts.append((self._normals(days) - centres) / scales)
        anomalies = [self.input_anomalies(days, inputs)] if "anomalies" in extras else []
        anomalies.append(self.climatology.anomalies(target, days)[:, None])
        if "means" in extras:
            parts += [np.broadcast_to(_mean_over_cells(fields), fields.shape) for fields in anomalies]
        tensors = np.concatenate([*parts, *anomalies], axis=1, dtype=np.float32)
        tensors[~np.isfinite(tensors)] = 0
        return tensors

    def daily_channels(self, extras: Collection[str] = ()) -> int:
        """The number of channels that `tensors` gives for each day."""
        anomalies = 1 + (len(self.input_climatologies) if "anomalies" in extras else 0)
        pairs = ("season" in extras) + ("climatology" in extras)
        return len(self.means) + 2 * pairs + anomalies * (2 if "means" in extras else 1)

    def _normals(self, days: np.ndarray) -> np.ndarray:
        """The target's climatological mean and the logarithm of its standard deviation: (days, 2, cells)."""
        return np.stack([self.climatology.mean(days), np.log(self.climatology.deviation(days))], axis=1)

    @cached_property
    def _scales_of_normals(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation (2, 1) of `_normals` over the cells and a year."""
        normals = np.array([self.climatology.means, np.log(self.climatology.deviations)], np.float64)
        return np.nanmean(normals, axis=(1, 2))[:, None], np.nanstd(normals, axis=(1, 2))[:, None] + 1e-6

    def input_anomalies(self, days: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The local anomalies (days, fields, cells) of the inputs with a climatology; NaN where missing."""
        anomalies = np.empty((len(days), len(self.input_climatologies), inputs.shape[2]), np.float32)
        for row, (channel, climatology) in enumerate(sorted(self.input_climatologies.items())):
            anomalies[:, row] = climatology.anomalies(inputs[:, channel], days)
        return anomalies.clip(-LARGEST_INPUT_ANOMALY, LARGEST_INPUT_ANOMALY, out=anomalies)

    def to_arrays(self) -> Arrays:
        """Named arrays to store, which `read` turns back into a Climate."""
        arrays = {"means": self.means, "deviations": self.deviations, "damping": self.damping}
        groups = {
            f"input_{channel}": climatology for channel, climatology in self.input_climatologies.items()
        }
        for group, climatology in ({"climatology": self.climatology} | groups).items():
            arrays |= {f"{group}.{name}": array for name, array in climatology.to_arrays().items()}
        return arrays | {"format_version": np.array(VERSIONS["climate"])}

    @classmethod
    def read(cls, folder: Folder, name: str) -> "Climate":
        """The climate in the file `name`, which holds the result of `to_arrays`."""
        arrays = folder.read_arrays(name)
        check_version("climate", int(arrays["format_version"]), f"{folder}/{name}")

        def climatology(group: str) -> Climatology:
            own = {key.partition(".")[2]: arrays[key] for key in arrays if key.startswith(f"{group}.")}
            return Climatology.from_arrays(own)

        fitted = [channel for channel in range(len(arrays["means"])) if f"input_{channel}.means" in arrays]
        return cls(
            climatology("climatology"),
            arrays["means"],
            arrays["deviations"],
            arrays["damping"],
            {channel: climatology(f"input_{channel}") for channel in fitted},
        )


@lru_cache(maxsize=2)
def stored_climate(url: str, name: str) -> Climate:
    """A stored climate, read once in each process. Its folder is named after its content, so never stale."""
    return Climate.read(Folder(url), name)


def _mean_over_cells(fields: np.ndarray) -> np.ndarray:
    """The mean of the cells that have a value, or 0 if none has. The last axis is kept."""
    present = np.isfinite(fields)
    return fields.sum(axis=-1, where=present, keepdims=True) / present.sum(axis=-1, keepdims=True).clip(1)


def daily_moments(inputs: np.ndarray) -> np.ndarray:
    """The count, sum and sum of squares of each day's channels over the cells: (days, 3, channels)."""
    moments = np.empty((len(inputs), 3, inputs.shape[1]))
    for row, fields in zip(moments, inputs, strict=True):
        present, values = np.isfinite(fields), fields.astype(np.float64)
        counts = np.full(len(fields), fields.shape[1])
        if not present.all():
            values[~present], counts = 0, present.sum(axis=1)
        row[:] = counts, values.sum(axis=1), np.einsum("cs,cs->c", values, values)
    return moments


def fit_climate(
    cube: CubeStore, days: np.ndarray, moments: np.ndarray, settings: ClimatologySettings, empirical: bool
) -> Climate:
    """Fit the target's climatology, damped persistence and the global scale of each input.

    Args:
        cube: The daily fields.
        days: The training days, ascending.
        moments: The `daily_moments` of those days.
        settings: How the climatology is smoothed.
        empirical: Whether to fit the local quantiles that `event.thresholds=empirical` needs.
    """
    targets = partial(_in_parts, cube.targets, days)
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


def with_input_climatologies(
    climate: Climate, cube: CubeStore, days: np.ndarray, settings: ClimatologySettings
) -> Climate:
    """Add a climatology for each input, fitted on the training `days` just as the target's is.

    Inputs whose anomalies would say nothing new are left out: insolation, which the date determines, a field
    that never changes, and the target itself. One input is fitted at a time, which bounds the memory.
    """

    def read(channel: int, part: np.ndarray) -> np.ndarray:
        return cube.inputs(part)[:, channel]

    fitted = {}
    for channel, (name, _, _) in enumerate(cube.channels):
        if name == INSOLATION:
            continue
        try:
            climatology = fit_climatology(
                partial(_in_parts, partial(read, channel), days), cube.calendar, settings
            )
        except UserError:  # it never varies, or is nearly always missing
            continue
        if not np.array_equal(climatology.means, climate.climatology.means, equal_nan=True):
            fitted[channel] = climatology
    return replace(climate, input_climatologies=fitted)


def _in_parts(
    read: Callable[[np.ndarray], np.ndarray], days: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for first in range(0, len(days), _DAYS_AT_ONCE):
        part = days[first : first + _DAYS_AT_ONCE]
        yield part, read(part)
