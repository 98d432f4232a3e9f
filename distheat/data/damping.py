"""The slopes of damped persistence."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from distheat.core.threads import in_threads

_SITES_AT_ONCE = 1024


def fit_damping(
    read_anomalies: Callable[[], Iterable[tuple[np.ndarray, np.ndarray]]], leads: Sequence[int]
) -> np.ndarray:
    """Least-squares slopes through the origin, (leads, sites), of each anomaly on the one a lead before.

    Days ascend, and are paired by their numbers, so a gap never shortens or lengthens a lead. A slope is
    0 where the earlier anomalies are all 0, and NaN where there is no pair.
    """
    totals: np.ndarray | None = None  # products, squares and pairs, each (leads, sites)
    recent: tuple[np.ndarray, np.ndarray] | None = None
    for days, values in read_anomalies():
        days, values = np.asarray(days), np.asarray(values, np.float32)
        if not len(days):
            continue
        if totals is None:
            totals = np.zeros((3, len(leads), values.shape[1]))
        new_days = days
        if recent is not None:
            days, values = np.concatenate([recent[0], days]), np.concatenate([recent[1], values])
        if np.any(np.diff(days) <= 0):
            raise ValueError("days must ascend")
        pairings = [np.intersect1d(days, new_days - lead, return_indices=True)[1:] for lead in leads]
        pairings = [(earlier, later + len(days) - len(new_days)) for earlier, later in pairings]
        in_threads(partial(_add_pairs, totals, values, pairings), values.shape[1], _SITES_AT_ONCE)
        keep = days > days[-1] - max(leads)
        recent = days[keep], values[keep]
    if totals is None:
        raise ValueError("no days to fit damped persistence on")
    products, squares, pairs = totals
    return np.where(pairs > 0, products / np.where(squares > 0, squares, 1), np.nan).astype(np.float32)


def _add_pairs(
    totals: np.ndarray, values: np.ndarray, pairings: list[tuple[np.ndarray, np.ndarray]], parts: list[slice]
) -> None:
    """Adds to the totals of some sites. `pairings` holds each lead's earlier and later rows of `values`."""
    for sites in parts:
        present = np.isfinite(values[:, sites])
        known, is_whole = np.where(present, values[:, sites], 0).astype(np.float64), present.all()
        for row, (earlier, later) in enumerate(pairings):
            paired = None if is_whole else present[earlier] & present[later]
            before = known[earlier] if paired is None else known[earlier] * paired
            totals[0, row, sites] += np.einsum("ds,ds->s", before, known[later])
            totals[1, row, sites] += np.einsum("ds,ds->s", before, before)
            totals[2, row, sites] += len(earlier) if paired is None else paired.sum(axis=0)
