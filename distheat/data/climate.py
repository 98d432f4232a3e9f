"""Everything that is fitted on the training years to turn physical fields into a network's inputs."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from itertools import count, takewhile

import numpy as np

from distheat.core.errors import UserError
from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import Arrays, Folder
from distheat.data.climatology import Climatology, fit_climatology, fit_damping
from distheat.data.cube import CubeStore
from distheat.readers.conventions.names import INSOLATION
from distheat.settings.data import ClimatologySettings
from distheat.settings.samples import target_offsets

# In standard deviations. An input that hardly varies in a cell, such as soil water in a desert, can
# reach anomalies of 40, which would swamp all the other inputs.
LARGEST_INPUT_ANOMALY = 10.0
_DAYS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Climate:
    """The statistics of the training years.

    Attributes:
        climatologies: Each target's mean and standard deviation in each cell at each time of year.
        means: The mean of each input over all cells and days, (channels,).
        deviations: The standard deviation of each input over all cells and days, (channels,).
        damping: The slopes of damped persistence, (targets, leads, cells).
        input_climatologies: The climatologies of inputs, by the number of their channel. They are fitted
            only for a run that uses them: see `with_input_climatologies`.
    """

    climatologies: tuple[Climatology, ...]
    means: np.ndarray
    deviations: np.ndarray
    damping: np.ndarray
    input_climatologies: dict[int, Climatology] = field(default_factory=dict)

    @property
    def climatology(self) -> Climatology:
        """That of the first target."""
        return self.climatologies[0]

    def anomalies(self, days: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The local anomalies of targets (days, targets, cells) in physical units; NaN where missing."""
        return np.stack(
            [own.anomalies(targets[:, place], days) for place, own in enumerate(self.climatologies)], 1
        )

    def tensors(
        self, days: np.ndarray, inputs: np.ndarray, targets: np.ndarray, extras: Collection[str] = ()
    ) -> np.ndarray:
        """What a network sees of each day.

        Args:
            days: The numbers of the days.
            inputs: The input fields in physical units, (days, channels, cells).
            targets: The targets in physical units, (days, targets, cells).
            extras: The value of `model.extra_inputs`.

        Returns:
            An array (days, `daily_channels`, cells). In order, it holds each input scaled by its global mean
            and deviation; with `season`, the cosine and sine of the time of year; with `climatology`, each
            target's normal value and variability on that day; with `means`, the mean over the domain of each
            anomaly that follows; with `anomalies`, the inputs' local anomalies; and last the targets' local
            anomalies. A missing value becomes 0.
        """
        parts = [inputs - self.means[:, None]]
        parts[0] /= self.deviations[:, None]
        if "season" in extras:
            angle = 2 * np.pi * self.climatology.calendar.phase(days)
            season = np.stack([np.cos(angle), np.sin(angle)], axis=1)
            parts.append(np.broadcast_to(season[..., None], (len(days), 2, inputs.shape[2])))
        if "climatology" in extras:
            for own, (centres, scales) in zip(self.climatologies, self._scales_of_normals, strict=True):
                normals = np.stack([own.mean(days), np.log(own.deviation(days))], axis=1)
                parts.append((normals - centres) / scales)
        anomalies = [self.input_anomalies(days, inputs)] if "anomalies" in extras else []
        anomalies.append(self.anomalies(days, targets))
        if "means" in extras:
            parts += [np.broadcast_to(_mean_over_cells(fields), fields.shape) for fields in anomalies]
        tensors = np.concatenate([*parts, *anomalies], axis=1, dtype=np.float32)
        tensors[~np.isfinite(tensors)] = 0
        return tensors

    def daily_channels(self, extras: Collection[str] = ()) -> int:
        """The number of channels that `tensors` gives for each day."""
        return daily_channels(len(self.means), len(self.input_climatologies), len(self.climatologies), extras)

    @cached_property
    def _scales_of_normals(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each target's mean and deviation (2, 1), over the cells and a year, of the `climatology` inputs."""
        normals = (np.array([own.means, np.log(own.deviations)], np.float64) for own in self.climatologies)
        return [
            (np.nanmean(own, axis=(1, 2))[:, None], np.nanstd(own, axis=(1, 2))[:, None] + 1e-6)
            for own in normals
        ]

    def input_anomalies(self, days: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The local anomalies (days, fields, cells) of the inputs with a climatology; NaN where missing."""
        anomalies = np.empty((len(days), len(self.input_climatologies), inputs.shape[2]), np.float32)
        for row, (channel, climatology) in enumerate(sorted(self.input_climatologies.items())):
            anomalies[:, row] = climatology.anomalies(inputs[:, channel], days)
        return anomalies.clip(-LARGEST_INPUT_ANOMALY, LARGEST_INPUT_ANOMALY, out=anomalies)

    def to_arrays(self) -> Arrays:
        """Named arrays to store, which `read` turns back into a Climate."""
        arrays = {
            "means": self.means,
            "deviations": self.deviations,
            "damping": np.vstack(list(self.damping)),
        }
        groups = {
            f"input_{channel}": climatology for channel, climatology in self.input_climatologies.items()
        }
        groups |= {f"target_{place}": own for place, own in enumerate(self.climatologies) if place}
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
        further = takewhile(
            lambda group: f"{group}.means" in arrays, (f"target_{place}" for place in count(1))
        )
        targets = tuple(map(climatology, ("climatology", *further)))
        return cls(
            targets,
            arrays["means"],
            arrays["deviations"],
            np.array(np.vsplit(arrays["damping"], len(targets))),
            {channel: climatology(f"input_{channel}") for channel in fitted},
        )


def daily_channels(inputs: int, varying: int, targets: int, extras: Collection[str]) -> int:
    """The channels of `Climate.tensors`, for so many inputs, inputs with anomalies, and targets."""
    anomalies = targets + (varying if "anomalies" in extras else 0)
    pairs = ("season" in extras) + (targets if "climatology" in extras else 0)
    return inputs + 2 * pairs + anomalies * (2 if "means" in extras else 1)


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
    cube: CubeStore,
    days: np.ndarray,
    moments: np.ndarray,
    settings: ClimatologySettings,
    empirical: bool,
    leads: int,
) -> Climate:
    """Fit each target's climatology, damped persistence and the global scale of each input.

    Args:
        cube: The daily fields.
        days: The training days, ascending.
        moments: The `daily_moments` of those days.
        settings: How the climatology is smoothed.
        empirical: Whether to fit the local quantiles that `event.thresholds=empirical` needs.
        leads: The number of days that are forecast.
    """

    def fit(target: int) -> tuple[Climatology, np.ndarray]:
        read = partial(_in_parts, cube.targets, target, days)
        own = fit_climatology(read, cube.calendar, settings, empirical)
        return own, fit_damping(
            lambda: ((part, own.anomalies(values, part)) for part, values in read()),
            target_offsets(leads).tolist(),
        )

    climatologies, damping = zip(*map(fit, range(len(cube.target_labels))), strict=True)
    cases, total, squares = moments.sum(axis=0)
    means = total / np.maximum(cases, 1)
    deviations = np.sqrt(np.maximum(squares / np.maximum(cases, 1) - means**2, 0))
    varies = deviations > 1e-6 * np.abs(means)  # an infinite deviation turns a constant input into zeros
    deviations = np.where(varies, deviations, np.inf)
    return Climate(climatologies, means.astype(np.float32), deviations.astype(np.float32), np.array(damping))


def with_input_climatologies(
    climate: Climate, cube: CubeStore, days: np.ndarray, settings: ClimatologySettings
) -> Climate:
    """Add a climatology for each input, fitted on the training `days` just as the target's is.

    Inputs whose anomalies would say nothing new are left out: insolation, which the date determines, a field
    that never changes, and the targets. One input is fitted at a time, which bounds the memory.
    """

    fitted = {}
    for channel, (name, _, _) in enumerate(cube.channels):
        if name == INSOLATION:
            continue
        try:
            climatology = fit_climatology(
                partial(_in_parts, cube.inputs, channel, days), cube.calendar, settings
            )
        except UserError:  # it never varies, or is nearly always missing
            continue
        if not any(
            np.array_equal(climatology.means, own.means, equal_nan=True) for own in climate.climatologies
        ):
            fitted[channel] = climatology
    return replace(climate, input_climatologies=fitted)


def _in_parts(
    read: Callable[[np.ndarray], np.ndarray], field: int, days: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for first in range(0, len(days), _DAYS_AT_ONCE):
        part = days[first : first + _DAYS_AT_ONCE]
        yield part, read(part)[:, field]
