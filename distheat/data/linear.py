"""The `linear` baseline: what plain regression can forecast, and so what a network has to beat.

For each target, lead and cell, the anomaly is first regressed on its own last four days. What that leaves is
then regressed, with a ridge, on the leading modes (EOFs) of every field's anomalies on the last day. Both
regressions are fitted on the training samples. Validation only chooses each lead's ridge.

With the memory, the first regression also has the target's running means and the cell's other fields on the
last day. The second also has each mode's change since the day before, and the slopes of its leading modes
vary with the season, by two harmonics of the year.

The data pass through in parts, so memory holds the coefficients and a few numbers for each day.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import Folder, fingerprint
from distheat.data.prepared import Prepared
from distheat.settings.model import HISTORY
from distheat.settings.samples import INPUT_OFFSETS, target_offsets

MODES_PER_FIELD = 40
MOST_MODES = 240  # amplitudes of all fields together: at the paper's size, their slopes take 160 MB
RIDGES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)  # per sample, on modes of unit variance
LAG_RIDGE = 10.0  # in samples: it only steadies a cell with few data
FILE = "linear.npz"
_SUBSPACE_ITERATIONS = 3
_STARTS_AT_ONCE = 128


class Predictors(NamedTuple):
    """The anomalies from which some forecasts start, oldest day first. A missing one is 0."""

    targets: np.ndarray  # (starts, history, targets, cells)
    inputs: np.ndarray  # (starts, days, inputs, cells): the last day, or with the memory the last two
    memory: np.ndarray | None  # (starts, targets, half-lives, cells)
    phase: np.ndarray  # (starts,): the time of year, from 0 to 1

    @classmethod
    def of(cls, prepared: Prepared, starts: np.ndarray, with_memory: bool) -> "Predictors":
        """Those of some starts of one split, read from the cube."""
        targets = _on_days(prepared.anomalies, starts[:, None] + INPUT_OFFSETS)
        days = starts[:, None] + INPUT_OFFSETS[-2 if with_memory else -1 :]
        inputs = _on_days(partial(_input_anomalies, prepared), days)
        memory = prepared.memory(starts) if with_memory else None
        return cls(_or_zero(targets), _or_zero(inputs), memory, prepared.cube.calendar.phase(starts))

    def fields(self, day: int) -> np.ndarray:
        """The targets and then the inputs (starts, fields, cells) on the last day, −1, or the one before."""
        return np.hstack([self.targets[:, day], self.inputs[:, day]])

    def local(self, target: int) -> np.ndarray:
        """What one target is regressed on in its own cell: (starts, predictors, cells)."""
        lags = self.targets[:, :, target]
        if self.memory is None:
            return lags
        return np.hstack([lags, np.delete(self.fields(-1), target, axis=1), self.memory[:, target]])

    def amplitudes(self, patterns: np.ndarray) -> np.ndarray:
        """The amplitudes of each field's modes: (starts, amplitudes).

        With the memory, their changes follow, and then the leading quarter times each wave of the season.
        """
        last = self.fields(-1).swapaxes(0, 1) @ patterns  # (fields, starts, modes), the leading mode last
        if self.memory is None:
            return np.hstack(list(last))
        changes = last - self.fields(-2).swapaxes(0, 1) @ patterns
        leading, angle = last[..., -max(1, last.shape[-1] // 4) :], 2 * np.pi * self.phase[:, None]
        seasonal = [leading * wave(harmonic * angle) for harmonic in (1, 2) for wave in (np.cos, np.sin)]
        return np.hstack(list(np.concatenate([last, changes, *seasonal], axis=-1, dtype=np.float32)))


@dataclass(frozen=True, eq=False)
class LinearBaseline:
    """The fitted regressions. Their outputs are the leads of the first target, then those of the next.

    Attributes:
        patterns: (fields, cells, modes). A field's anomalies times its patterns give the amplitudes of its
            modes, each with a mean square of 1 in the training years.
        lag_slopes: (outputs, predictors, cells), on `Predictors.local`.
        mode_slopes: (outputs, amplitudes, cells), on `Predictors.amplitudes`.
        ridges: (outputs,), the one of `RIDGES` that had the least squared error on validation.
    """

    patterns: np.ndarray
    lag_slopes: np.ndarray
    mode_slopes: np.ndarray
    ridges: np.ndarray

    @property
    def has_memory(self) -> bool:
        """Whether it was fitted with the memory."""
        return self.lag_slopes.shape[1] > HISTORY

    def forecast(self, predictors: Predictors) -> np.ndarray:
        """Anomalies (starts, outputs, cells)."""
        predictors = predictors if self.has_memory else predictors._replace(memory=None)
        modes = predictors.amplitudes(self.patterns) @ self.mode_slopes
        return _from_local(self.lag_slopes, predictors) + modes.swapaxes(0, 1)

    def write(self, folder: Folder) -> None:
        """Store it in the folder."""
        folder.write_arrays(FILE, vars(self) | {"format_version": VERSIONS["linear"]})

    @classmethod
    def read(cls, folder: Folder) -> "LinearBaseline":
        """The baseline that `write` stored."""
        arrays = folder.read_arrays(FILE)
        check_version("linear", int(arrays["format_version"]), str(folder))
        return cls(*(arrays[field.name] for field in fields(cls)))


def fit_linear(prepared: Prepared, with_memory: bool = False) -> LinearBaseline:
    """The baseline of a run's training samples. The climate should hold the inputs' climatologies."""
    training, validation = (_Samples(prepared, split, with_memory) for split in ("train", "validation"))
    starts = prepared.starts["train"]
    patterns = _leading_patterns(prepared, starts, MOST_MODES // 3 if with_memory else MOST_MODES)
    lag_slopes = _fit_local(training)
    gram, cross = _normal_equations(training, patterns, lag_slopes)
    held_gram, held_cross = _normal_equations(validation, patterns, lag_slopes)
    inverses = [np.linalg.inv(gram + ridge * len(starts) * np.eye(len(gram))) for ridge in RIDGES]
    mode_slopes, ridges = np.empty_like(cross), np.empty(len(cross))
    for output in range(len(cross)):
        # The squared error on validation, less a term that is the same for every ridge.
        errors = [
            np.vdot(slopes, held_gram @ slopes - 2 * held_cross[output])
            for slopes in (inverse @ cross[output] for inverse in inverses)
        ]
        best = int(np.argmin(errors))
        mode_slopes[output], ridges[output] = inverses[best] @ cross[output], RIDGES[best]
    return LinearBaseline(patterns, lag_slopes, mode_slopes, ridges)


def linear_folder(prepared: Prepared, with_memory: bool) -> Folder:
    """Where the run folder keeps the baseline of these data."""
    keys = ["train", "validation", *(["train memory", "validation memory"] if with_memory else [])]
    return prepared.out / "linear" / fingerprint(*(prepared.digests[key] for key in keys))


def store_linear(prepared: Prepared, with_memory: bool) -> str:
    """Fit the baseline into the run folder, unless it is there, and return its folder's address."""
    folder = linear_folder(prepared, with_memory)
    if not folder.exists(FILE):
        fit_linear(prepared, with_memory).write(folder)
    return folder.url


@lru_cache(maxsize=2)
def stored_linear(url: str) -> LinearBaseline:
    """The baseline that `store_linear` left at `url`, read once in each process."""
    return LinearBaseline.read(Folder(url))


def _on_days(read: Callable[[np.ndarray], np.ndarray], days: np.ndarray) -> np.ndarray:
    """What `read` gives, on days of any shape. Each day is read once."""
    distinct = np.unique(days)
    return read(distinct)[np.searchsorted(distinct, days)]


def _or_zero(anomalies: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(anomalies), anomalies, 0)


def _parts(starts: np.ndarray) -> Iterator[np.ndarray]:
    return (starts[first : first + _STARTS_AT_ONCE] for first in range(0, len(starts), _STARTS_AT_ONCE))


@dataclass(frozen=True)
class _Samples:
    """A split's samples, a part at a time: their predictors, and their truth (starts, outputs, cells)."""

    prepared: Prepared
    split: str
    with_memory: bool

    def __iter__(self) -> Iterator[tuple[Predictors, np.ndarray]]:
        prepared = self.prepared
        for part in _parts(prepared.starts[self.split]):
            truth = _on_days(prepared.anomalies, part[:, None] + target_offsets(prepared.leads))
            outputs = truth.swapaxes(1, 2).reshape(len(part), -1, truth.shape[-1])
            yield Predictors.of(prepared, part, self.with_memory), outputs


def _from_local(slopes: np.ndarray, predictors: Predictors) -> np.ndarray:
    by_target = enumerate(np.split(slopes, predictors.targets.shape[2]))
    return np.hstack([np.einsum("lpc,spc->slc", own, predictors.local(target)) for target, own in by_target])


def _fields(prepared: Prepared, days: np.ndarray) -> np.ndarray:
    """The anomalies (fields, days, cells) of the targets and then of the other inputs; 0 where missing."""
    return _or_zero(np.hstack([prepared.anomalies(days), _input_anomalies(prepared, days)])).swapaxes(0, 1)


def _input_anomalies(prepared: Prepared, days: np.ndarray) -> np.ndarray:
    if not prepared.climate.input_climatologies:
        return np.zeros((len(days), 0, prepared.cube.grid.cells), np.float32)
    return prepared.climate.input_anomalies(days, prepared.cube.inputs(days))


def _leading_patterns(prepared: Prepared, days: np.ndarray, most: int) -> np.ndarray:
    """Each field's leading EOFs by subspace iteration, which never forms a covariance of cells by cells."""
    count, _, cells = _fields(prepared, days[:1]).shape
    modes = max(1, min(MODES_PER_FIELD, most // count, cells))
    product = np.random.default_rng(0).normal(size=(count, cells, min(2 * modes, cells)))
    for _ in range(_SUBSPACE_ITERATIONS + 1):
        basis = np.linalg.qr(product)[0].astype(np.float32)
        product = np.zeros(basis.shape)
        for part in _parts(days):
            anomalies = _fields(prepared, part)
            product += np.swapaxes(anomalies, 1, 2) @ (anomalies @ basis) / len(days)
    variances, rotations = np.linalg.eigh(np.swapaxes(basis, 1, 2) @ product)
    variances, rotations = variances[:, None, -modes:], rotations[..., -modes:]
    real = variances > 1e-5 * variances[..., -1:]  # a field of few cells or days has fewer modes
    return (basis @ rotations / np.sqrt(np.where(real, variances, np.inf))).astype(np.float32)


def _fit_local(samples: _Samples) -> np.ndarray:
    """Least squares for each output and cell, over the samples whose outcome is known there."""
    targets = range(len(samples.prepared.climate.climatologies))
    grams, crosses = dict[int, np.ndarray](), dict[int, np.ndarray]()
    for predictors, truth in samples:
        for target, outcomes in zip(targets, np.split(truth.T, len(targets), axis=1), strict=True):
            local = np.ascontiguousarray(predictors.local(target).transpose(2, 0, 1))  # (cells, starts, n)
            (cells, leads, _), size, known = outcomes.shape, local.shape[-1], np.isfinite(outcomes)
            if target not in grams:
                grams[target], crosses[target] = (
                    np.zeros((cells, leads, size, size)),
                    np.zeros((cells, leads, size)),
                )
            whole = known.all(axis=(1, 2))
            some = known.any(axis=(1, 2)) & ~whole
            grams[target][whole] += (local[whole].mT @ local[whole])[:, None]
            for lead in range(leads if some.any() else 0):
                grams[target][some, lead] += (local[some] * known[some, lead, :, None]).mT @ local[some]
            crosses[target] += _or_zero(outcomes) @ local
    slopes = [
        np.linalg.solve(grams[n] + LAG_RIDGE * np.eye(size), crosses[n][..., None])[..., 0] for n in targets
    ]
    return np.hstack(slopes).transpose(1, 2, 0).astype(np.float32, "C")


def _normal_equations(
    samples: _Samples, patterns: np.ndarray, lag_slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """AᵀA (modes, modes) and Aᵀr (outputs, modes, cells) for amplitudes A and the first fit's residuals r.

    A missing outcome has a residual of 0, which shrinks that cell's slopes a little.
    """
    gram = cross = np.zeros(0)
    for predictors, truth in samples:
        amplitudes = predictors.amplitudes(patterns)
        residuals = _or_zero(truth - _from_local(lag_slopes, predictors))
        if not gram.size:
            size, (_, outputs, cells) = amplitudes.shape[1], truth.shape
            gram, cross = np.zeros((size, size)), np.zeros((outputs, size, cells), np.float32)
        gram += amplitudes.T @ amplitudes
        for output in range(len(cross)):
            cross[output] += amplitudes.T @ residuals[:, output]
    return gram, cross
