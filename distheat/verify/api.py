"""The public functions. Each takes NumPy or xarray input, in which NaN marks a missing value."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri

from distheat.core import limits
from distheat.core.errors import UserError
from distheat.verify.labelled import is_labelled, matched, member_dimension

_CASES_AT_ONCE = 16_384
_SWEEP_POWERS = 32  # in one pass over the members


def power_mean(anomalies: Any, p: float, axis: int | str = -1) -> Any:
    """The paper's score, (mean Φ(xᵢ)ᵖ)^(1/p), over the members along `axis`, in float64.

    `p` lies between 1 and 10⁶. For a DataArray, `axis` may be the name of a dimension; left alone, it is
    the one named `member`, `number`, `realization` or `sample`, else the last.
    """
    power = _powers(p)
    if power.size != 1:
        raise UserError("power_mean takes one p. To compare many, use auc_sweep.")
    if is_labelled(anomalies):
        dimension = member_dimension(anomalies, axis)
        return anomalies.reduce(lambda values, axis: power_mean(values, p, axis), dimension, keep_attrs=False)
    values = _numbers(anomalies, "anomalies")
    if isinstance(axis, str) or not -values.ndim <= axis < values.ndim or not values.shape[axis]:
        raise UserError(f"Anomalies of shape {values.shape} have no members along axis {axis!r}.")
    return _by_rows(lambda rows: _power_mean(rows, power.item()), np.moveaxis(values, axis, -1))


def _power_mean(members: np.ndarray, p: float) -> np.ndarray:
    logs = log_ndtr(members)
    top = np.fmax.reduce(logs, axis=-1, keepdims=True)
    with np.errstate(invalid="ignore", over="ignore"):
        total = np.where(logs < top, np.expm1(p * (logs - top)), 0).sum(axis=-1)
        return np.exp(top[:, 0] + np.log1p(total / (~np.isnan(logs)).sum(axis=-1)) / p)


def auc(scores: Any, labels: Any, weights: Any = None) -> float:
    """The exact area under the ROC curve, pooled over all cases. Ties count half.

    Labels are 0 and 1, or false and true. Cases with a missing score or label are left out. With one class
    only the area is undefined, and NaN is returned.
    """
    scores, labels, weights = matched(scores, labels, weights)
    scores, labels = _numbers(scores, "scores"), _numbers(labels, "labels")
    if scores.shape != labels.shape:
        raise UserError(
            f"Scores have shape {scores.shape} and labels {labels.shape}. Give one label a score."
        )
    try:
        weights = np.broadcast_to(_numbers(1 if weights is None else weights, "weights"), scores.shape)
    except ValueError as error:
        raise UserError(f"The weights do not fit scores of shape {scores.shape}: {error}") from None
    known = ~np.isnan(scores) & ~np.isnan(labels)
    scores, labels, weights = scores[known], labels[known], weights[known].astype(float)
    if not np.isin(labels, (0, 1)).all():
        raise UserError("Labels must be 0 or 1. For events, pass `truth >= threshold`.")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise UserError("Weights must be finite and not negative.")
    place = np.unique(scores, return_inverse=True)[1]
    events, others = (np.bincount(place, weights * (labels == label)) for label in (1, 0))
    if not (events.any() and others.any()):
        return np.nan
    below = others.cumsum()
    return min(float((events * ((below - others / 2) / below[-1])).sum() / events.sum()), 1.0)


def auc_sweep(members: Any, truth: Any, quantiles: Any, powers: Any) -> np.ndarray:
    """The AUC (quantiles, powers) of the power mean for the events Φ(truth) ≥ q.

    `members` is (cases, n) and `truth` (cases,), both anomalies; cases may span several axes. Up to 65,536
    cases are ranked one by one, and more through histograms. NaN is returned where there is one class only.
    """
    from distheat.methods import aggregation
    from distheat.methods.chunks import over_chunks
    from distheat.verify import events
    from distheat.verify.counting.bins import Bins, is_small
    from distheat.verify.counting.counts import Counter
    from distheat.verify.counting.power_codes import mean_and_powers
    from distheat.verify.counting.roc import by_band

    members, truth = _ensemble(members, truth)
    members, truth = members.reshape(-1, members.shape[-1]), truth.ravel()
    levels, order = np.unique(_quantiles(quantiles), return_inverse=True)
    powers, bands = _powers(powers), len(levels) + 1
    bins = Bins(events.thresholds(levels), is_small(len(truth)))
    band = events.bands(truth, ndtri(levels))

    def sweep(group: np.ndarray) -> np.ndarray:
        counter, padded = Counter(len(group) * bands, bins), aggregation.padded_powers(group)
        for first in range(0, len(truth), _CASES_AT_ONCE):
            part = slice(first, first + _CASES_AT_ONCE)
            size, _, codes = over_chunks(
                lambda chunk: mean_and_powers(chunk, padded, bins),
                members[part].T.astype(np.float32, copy=False),
            )
            valid = (size > 0) & ~np.isnan(truth[part])
            rows, cases = band[part][valid], slice(None) if valid.all() else valid
            for power in range(len(group)):
                counter.add(rows + power * bands, codes[power][cases], None)
        return by_band(counter.counts(), len(group), 1, len(levels)).auc

    groups = np.split(powers, range(_SWEEP_POWERS, len(powers), _SWEEP_POWERS))
    return np.concatenate([sweep(group) for group in groups]).T[order]


def crps(members: Any, truth: Any, fair: bool = False) -> Any:
    """The continuous ranked probability score of each case, from members (..., n), in float64.

    The default is the paper's estimator. The fair one does not favour too little spread when n is small;
    it is undefined for one member.
    """
    from distheat.verify.counting import accuracy

    def score(rows: np.ndarray, observed: np.ndarray) -> np.ndarray:
        distance, pairs, size = accuracy.crps_terms(np.sort(rows, axis=-1), observed)
        return np.where(size > int(fair), accuracy.crps(distance, pairs, size, fair), np.nan)

    scores = _by_rows(score, *_ensemble(members, truth))
    if not is_labelled(members):
        return scores
    cases = members.isel({member_dimension(members, truth=truth): 0}, drop=True)
    return type(members)(scores, coords=cases.coords, dims=cases.dims, name="crps")


def _by_rows(function: Callable[..., np.ndarray], members: np.ndarray, *others: np.ndarray) -> Any:
    """A function of members (cases, n) in float64, taken in parts to bound its memory."""
    arrays = [members.reshape(-1, members.shape[-1]), *(other.ravel() for other in others)]
    result = np.empty(len(arrays[0]))
    for first in range(0, len(result), _CASES_AT_ONCE):
        part = slice(first, first + _CASES_AT_ONCE)
        result[part] = function(*(array[part].astype(float) for array in arrays))
    return result.reshape(members.shape[:-1])[()]


def _ensemble(members: Any, truth: Any) -> tuple[np.ndarray, np.ndarray]:
    """Members (..., n) and their truth (...)."""
    if is_labelled(members):
        dimension = member_dimension(members, truth=truth)
        members = members.transpose(..., dimension)
        truth = matched(members.isel({dimension: 0}, drop=True), truth)[1]
    members, truth = _numbers(members, "members"), _numbers(truth, "truth")
    if not members.ndim or members.shape[:-1] != truth.shape or not members.shape[-1]:
        raise UserError(
            f"Members have shape {members.shape} and the truth {truth.shape}. "
            "Give members as (cases, n) and the truth as (cases,)."
        )
    return members, truth


def _numbers(values: Any, name: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
        return array if array.dtype.kind in "fiub" else array.astype(float, casting="unsafe")
    except (TypeError, ValueError) as error:
        raise UserError(f"The {name} must be an array of numbers: {error}") from None


def _powers(powers: Any) -> np.ndarray:
    values = _numbers(powers, "powers").astype(float).ravel()
    if not 0 < len(values) <= limits.POWERS:
        raise UserError(f"Give between 1 and {limits.POWERS} powers, not {len(values)}.")
    if len(bad := values[~((values >= 1) & (values <= limits.LARGEST_POWER))]):
        raise UserError(f"A power lies between 1 and {limits.LARGEST_POWER:g}, and {bad[0]:g} does not.")
    return values


def _quantiles(quantiles: Any) -> np.ndarray:
    values = _numbers(quantiles, "quantiles").astype(float).ravel()
    if not 0 < len(values) <= limits.QUANTILES:
        raise UserError(f"Give between 1 and {limits.QUANTILES} quantiles, not {len(values)}.")
    if len(bad := values[~((values > 0) & (values < 1))]):
        raise UserError(f"A quantile lies between 0 and 1, and {bad[0]:g} does not. For 90% write 0.9.")
    return values
