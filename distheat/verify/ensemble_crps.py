"""The CRPS of an ensemble, from its sorted members. It needs no JAX."""

from typing import Any

import numpy as np

from distheat.core.threads import in_threads

_VALUES_AT_ONCE = 1 << 16  # they stay in a core's cache


def _terms(ordered: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean of |xᵢ − y|, the sum of |xᵢ − xⱼ| over i < j, and n.

    Members (..., n) are sorted, the missing last. The gap after the i-th lies between i·(n − i) pairs.
    """
    present = ~np.isnan(ordered)
    size = present.sum(axis=-1).astype(ordered.dtype)
    distance = np.where(present, np.abs(ordered - truth[..., None]), 0).sum(axis=-1) / np.maximum(size, 1)
    before = np.arange(1, ordered.shape[-1], dtype=ordered.dtype)
    gaps = np.where(present[..., 1:], ordered[..., 1:] - ordered[..., :-1], 0)
    return distance, (gaps * before * (size[..., None] - before)).sum(axis=-1), size


def crps(distance: np.ndarray, pairs: np.ndarray, size: Any, fair: bool) -> np.ndarray:
    """The CRPS from its terms. The paper's estimator divides the spread by 2n², the fair one by 2n(n − 1)."""
    return distance - pairs / np.maximum(size * (size - 1 if fair else size), 1)


def crps_by_case(members: np.ndarray, truth: np.ndarray, fair: bool) -> tuple[np.ndarray, float]:
    """The scores of members (cases, n) in float64, and the lowest member, which the sorting shows."""
    count, scores, lowest = members.shape[1], np.empty(len(truth)), np.empty(len(truth))
    kind = np.float32 if members.dtype == np.float32 else np.float64
    ones, by_rank = np.ones(count), 2.0 * np.arange(count) - (count - 1)

    def score(parts: list[slice]) -> None:
        for part in parts:
            ordered, observed = members[part].astype(kind, order="C"), truth[part].astype(float)
            ordered.sort()
            lowest[part] = ordered[:, 0]
            # With all members present, both terms are weighted sums of the errors.
            with np.errstate(invalid="ignore"):
                errors = ordered.astype(float)
                errors -= observed[:, None]
                pairs = errors @ by_rank
                values = np.maximum(crps(np.abs(errors, out=errors) @ ones / count, pairs, count, fair), 0)
            if len(others := np.flatnonzero(~np.isfinite(values) & ~np.isnan(observed) | (count <= fair))):
                distance, pairs, size = _terms(ordered[others].astype(float), observed[others])
                values[others] = np.where(size > fair, crps(distance, pairs, size, fair), np.nan)
            scores[part] = values

    in_threads(score, len(truth), max(1, _VALUES_AT_ONCE // count))
    return scores, float(np.fmin.reduce(lowest, initial=np.inf))
