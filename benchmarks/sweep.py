"""`auc_sweep` beside NumPy powers and scikit-learn's AUC.

python -m benchmarks.sweep [--quick]
"""

import json
import sys
import time

import numpy as np
from scipy.special import ndtr, ndtri
from sklearn.metrics import roc_auc_score

from distheat import auc_sweep
from distheat.settings.verify import TuneSettings

QUANTILES = TuneSettings().quantiles
POWERS = np.geomspace(1, 1000, 24)
MEMBERS = 50
TOLERANCE = 1e-5


def ensemble(cases):
    """A reliable ensemble whose spread varies from case to case."""
    random = np.random.default_rng(0)
    centre, spread = 0.6 * random.normal(size=(cases, 1)), random.uniform(0.4, 1.1, (cases, 1))
    draws = random.standard_normal((cases, MEMBERS + 1), np.float32)
    draws *= spread
    draws += centre
    return draws[:, 1:].copy(), draws[:, 0].copy()


def plain_sweep(members, truth, quantiles, powers):
    """In float64, with Φ computed once and each score once. Dividing by the largest member stops underflow,
    which would make the AUC wrong at large p."""
    chances = ndtr(members, dtype=np.float64)
    top = chances.max(axis=1, keepdims=True)
    chances /= top
    labels = [truth >= ndtri(quantile) for quantile in quantiles]
    aucs = np.empty((len(quantiles), len(powers)))
    for column, p in enumerate(powers):
        scores = top[:, 0] * (chances**p).mean(axis=1) ** (1 / p)
        aucs[:, column] = [roc_auc_score(label, scores) for label in labels]
    return aucs


def timed(function, *arguments):
    """The result, and the seconds of wall clock and of CPU (all threads) that it took."""
    start = np.array([time.perf_counter(), time.process_time()])
    result = function(*arguments)
    return result, np.array([time.perf_counter(), time.process_time()]) - start


def measure(quick: bool = False) -> list[dict]:
    cases, repeats = (100_000, 2) if quick else (1_000_000, 3)
    members, truth = ensemble(cases)
    auc_sweep(members, truth, QUANTILES, POWERS)
    plain_sweep(members[:1000], truth[:1000], QUANTILES, POWERS[:1])
    ours, theirs = [], []
    for _ in range(repeats):
        expected, seconds = timed(plain_sweep, members, truth, QUANTILES, POWERS)
        theirs.append(seconds)
        found, seconds = timed(auc_sweep, members, truth, QUANTILES, POWERS)
        ours.append(seconds)
    wall, cpu = (np.array(theirs) / np.array(ours)).T
    error = float(np.abs(found - expected).max())
    return [
        {
            "work": f"auc_sweep: {cases:,} cases × {MEMBERS} members, {len(POWERS)} powers × "
            f"{len(QUANTILES)} quantiles",
            "beside": "NumPy powers and scikit-learn's AUC",
            "ratio": float(np.median(wall)),
            "low": float(wall.min()),
            "high": float(wall.max()),
            "target": f"150×, with error under {TOLERANCE:g}",
            "met": bool(np.median(wall) >= 150 and error < TOLERANCE),
            "error": error,
            "cpu_time_ratio": float(np.median(cpu)),
            "seconds": float(np.median(ours, axis=0)[0]),
            "seconds_beside": float(np.median(theirs, axis=0)[0]),
        }
    ]


if __name__ == "__main__":
    print(json.dumps(measure("--quick" in sys.argv), indent=1))
