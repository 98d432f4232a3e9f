"""The `linear` baseline: what plain regression can forecast, and so what a network has to beat.

For each lead and cell, the target's anomaly is first regressed on its own last four days. What that leaves
is then regressed, with a ridge, on the leading modes (EOFs) of every field's anomalies on the last day.
Both regressions are fitted on the training samples. Validation only chooses each lead's ridge.

The data pass through in parts, so memory holds the coefficients and a few numbers for each day.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np

from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import Folder, fingerprint
from distheat.data.prepared import Prepared
from distheat.settings.model import HISTORY, LEADS
from distheat.settings.samples import INPUT_OFFSETS, TARGET_OFFSETS

MODES_PER_FIELD = 40
MOST_MODES = 240  # of all fields together: at the paper's size, their slopes take 160 MB
RIDGES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)  # per sample, on modes of unit variance
LAG_RIDGE = 10.0  # in samples: it only steadies a cell with few data
_SUBSPACE_ITERATIONS = 3
_STARTS_AT_ONCE = 128
_FILE = "linear.npz"


@dataclass(frozen=True, eq=False)
class LinearBaseline:
    """The fitted regressions.

    Attributes:
        patterns: (fields, cells, modes). A field's anomalies times its patterns give the amplitudes of its
            modes, each with a mean square of 1 in the training years.
        lag_slopes: (leads, history, cells), on the cell's own anomalies, oldest day first.
        mode_slopes: (leads, fields × modes, cells), on the amplitudes.
        ridges: (leads,), the one of `RIDGES` that had the least squared error on validation.
    """

    patterns: np.ndarray
    lag_slopes: np.ndarray
    mode_slopes: np.ndarray
    ridges: np.ndarray

    def forecast(self, prepared: Prepared, starts: np.ndarray) -> np.ndarray:
        """Anomalies (starts, leads, cells), from the days up to each start. A missing input counts as 0."""
        return self.from_anomalies(_lags(prepared, starts), _input_anomalies(prepared, starts))

    def from_anomalies(self, target: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The same from the target (starts, history, cells) and the last inputs (starts, fields, cells)."""
        amplitudes = np.concatenate(_stacked(target[:, -1], inputs) @ self.patterns, axis=1)
        local = _from_lags(self.lag_slopes, np.nan_to_num(target))
        return local + np.swapaxes(amplitudes @ self.mode_slopes, 0, 1)


def fit_linear(prepared: Prepared) -> LinearBaseline:
    """The baseline of a run's training samples. The climate should hold the inputs' climatologies."""
    training = prepared.starts["train"]
    patterns = _leading_patterns(prepared, training)
    lag_slopes = _fit_lags(prepared, training)
    gram, cross = _normal_equations(prepared, training, patterns, lag_slopes)
    held_gram, held_cross = _normal_equations(prepared, prepared.starts["validation"], patterns, lag_slopes)
    inverses = [np.linalg.inv(gram + ridge * len(training) * np.eye(len(gram))) for ridge in RIDGES]
    mode_slopes, ridges = np.empty_like(cross), np.empty(LEADS)
    for lead in range(LEADS):
        # The squared error on validation, less a term that is the same for every ridge.
        errors = [
            np.vdot(slopes, held_gram @ slopes - 2 * held_cross[lead])
            for slopes in (inverse @ cross[lead] for inverse in inverses)
        ]
        best = int(np.argmin(errors))
        mode_slopes[lead], ridges[lead] = inverses[best] @ cross[lead], RIDGES[best]
    return LinearBaseline(patterns, lag_slopes, mode_slopes, ridges)


def linear_folder(out: Folder, prepared: Prepared) -> Folder:
    """Where the run folder `out` keeps the baseline of these data."""
    return out / "linear" / fingerprint(prepared.digests["train"], prepared.digests["validation"])


def store_linear(out: Folder, prepared: Prepared) -> str:
    """Fit the baseline into the run folder `out`, unless it is there, and return its folder's address."""
    folder = linear_folder(out, prepared)
    if not folder.exists(_FILE):
        folder.write_arrays(_FILE, vars(fit_linear(prepared)) | {"format_version": VERSIONS["linear"]})
    return folder.url


@lru_cache(maxsize=1)
def stored_linear(url: str) -> LinearBaseline:
    """The baseline that `store_linear` left at `url`, read once in each process."""
    arrays = Folder(url).read_arrays(_FILE)
    check_version("linear", int(arrays["format_version"]), url)
    return LinearBaseline(*(arrays[field.name] for field in fields(LinearBaseline)))


def _parts(starts: np.ndarray) -> Iterator[np.ndarray]:
    return (starts[first : first + _STARTS_AT_ONCE] for first in range(0, len(starts), _STARTS_AT_ONCE))


def _target(prepared: Prepared, days: np.ndarray) -> np.ndarray:
    """The target's anomalies on days of any shape, with the cells as a last axis. Each day is read once."""
    distinct = np.unique(days)
    return prepared.anomalies(distinct)[np.searchsorted(distinct, days)]


def _lags(prepared: Prepared, starts: np.ndarray) -> np.ndarray:
    return np.nan_to_num(_target(prepared, starts[:, None] + INPUT_OFFSETS))


def _from_lags(slopes: np.ndarray, lags: np.ndarray) -> np.ndarray:
    return np.einsum("lhc,shc->slc", slopes, lags)


def _fields(prepared: Prepared, days: np.ndarray) -> np.ndarray:
    """The anomalies (fields, days, cells) of the target and then of the other inputs; 0 where missing."""
    return _stacked(prepared.anomalies(days), _input_anomalies(prepared, days))


def _input_anomalies(prepared: Prepared, days: np.ndarray) -> np.ndarray:
    return prepared.climate.input_anomalies(days, prepared.cube.inputs(days))


def _stacked(target: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.concatenate([target[None], np.swapaxes(inputs, 0, 1)]))


def _amplitudes(prepared: Prepared, patterns: np.ndarray, days: np.ndarray) -> np.ndarray:
    return np.concatenate(_fields(prepared, days) @ patterns, axis=1)


def _leading_patterns(prepared: Prepared, days: np.ndarray) -> np.ndarray:
    """Each field's leading EOFs by subspace iteration, which never forms a covariance of cells by cells."""
    count, _, cells = _fields(prepared, days[:1]).shape
    modes = max(1, min(MODES_PER_FIELD, MOST_MODES // count, cells))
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


def _fit_lags(prepared: Prepared, starts: np.ndarray) -> np.ndarray:
    """Least squares for each lead and cell, over the samples whose outcome is known there."""
    cells = prepared.cube.grid.cells
    gram, cross = np.zeros((cells, LEADS, HISTORY**2)), np.zeros((cells, LEADS, HISTORY))
    for part in _parts(starts):
        lags = _lags(prepared, part).transpose(2, 0, 1)  # (cells, starts, history)
        truth = _target(prepared, part[:, None] + TARGET_OFFSETS).T  # (cells, leads, starts)
        pairs = (lags[..., None] * lags[..., None, :]).reshape(cells, len(part), -1)
        gram += np.isfinite(truth).astype(np.float32) @ pairs
        cross += np.nan_to_num(truth) @ lags
    steadied = gram.reshape(cells, LEADS, HISTORY, HISTORY) + LAG_RIDGE * np.eye(HISTORY)
    return np.linalg.solve(steadied, cross[..., None])[..., 0].transpose(1, 2, 0).astype(np.float32, "C")


def _normal_equations(
    prepared: Prepared, starts: np.ndarray, patterns: np.ndarray, lag_slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """AᵀA (modes, modes) and Aᵀr (leads, modes, cells) for amplitudes A and the lags' residuals r.

    A missing outcome has a residual of 0, which shrinks that cell's slopes a little.
    """
    count, cells, modes = patterns.shape
    gram, cross = np.zeros((count * modes,) * 2), np.zeros((LEADS, count * modes, cells), np.float32)
    for part in _parts(starts):
        amplitudes = _amplitudes(prepared, patterns, part)
        truth = _target(prepared, part[:, None] + TARGET_OFFSETS)
        residuals = np.nan_to_num(truth - _from_lags(lag_slopes, _lags(prepared, part)))
        gram += amplitudes.T @ amplitudes
        for lead in range(LEADS):
            cross[lead] += amplitudes.T @ residuals[:, lead]
    return gram, cross
