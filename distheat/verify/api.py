"""The public functions on arrays. They take NumPy, xarray or pandas input, with NaN for a missing value."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import log_ndtr, ndtri

from distheat.core import limits
from distheat.core.errors import UserError
from distheat.core.threads import in_threads
from distheat.verify import inputs
from distheat.verify.ensemble_crps import crps_by_case
from distheat.verify.inputs import is_pandas, is_xarray, matched, member_dimension

if TYPE_CHECKING:
    import xarray as xr

Floats = NDArray[np.float64]
_CASES_AT_ONCE = 16_384
_SWEEP_POWERS = 32  # in one pass over the members


@overload
def power_mean(anomalies: xr.DataArray, p: float, axis: int | str = -1) -> xr.DataArray: ...
@overload
def power_mean(anomalies: ArrayLike, p: float, axis: int = -1) -> Floats: ...
def power_mean(anomalies: xr.DataArray | ArrayLike, p: float, axis: int | str = -1) -> xr.DataArray | Floats:
    """The paper's score of each case: (mean Φ(xᵢ)ᵖ)^(1/p) over its members xᵢ.

    Args:
        anomalies: The members, as standardised anomalies. Missing ones are skipped.
        p: The exponent, from 1 to 10⁶. A larger one gives more weight to the hottest members.
        axis: The axis of the members, or the name of their dimension. The default is the last axis, or
            for a DataArray the dimension with a usual name for members, such as `member` or `number`.

    Returns:
        Scores between 0 and 1 in float64, NaN where a case has no member. A DataArray gives a DataArray.

    Example:
        >>> distheat.power_mean([[-1.0, 0.0, 2.0], [0.3, 0.3, 0.4]], p=10).round(3)
        array([0.876, 0.633])
    """
    power = _powers(p)
    if power.size != 1:
        raise UserError("power_mean takes one p. To compare many, use auc_sweep.")
    if is_xarray(anomalies):
        dimension = member_dimension(anomalies, axis)
        return anomalies.reduce(
            lambda values, axis: power_mean(values, p, axis), [dimension], keep_attrs=False
        )
    if is_pandas(anomalies):
        anomalies = inputs.members_in_columns(anomalies) if axis == -1 else anomalies
        inputs.warn_if_dates_unsorted(anomalies, "members")  # the result is a plain array
    values = _numbers(anomalies, "anomalies")
    if isinstance(axis, str) or not -values.ndim <= axis < values.ndim or not values.shape[axis]:
        raise UserError(f"Anomalies of shape {values.shape} have no members along axis {axis!r}.")
    values = np.moveaxis(values, axis, -1)
    rows = values.reshape(-1, values.shape[-1])
    inputs.warn_unless_anomalies(rows, "members")
    return _by_rows(lambda some: _power_mean(some, power.item()), rows).reshape(values.shape[:-1])[()]


def _power_mean(members: np.ndarray, p: float) -> np.ndarray:
    logs = log_ndtr(members)
    top = np.fmax.reduce(logs, axis=-1, keepdims=True)
    with np.errstate(invalid="ignore", over="ignore"):
        total = np.where(logs < top, np.expm1(p * (logs - top)), 0).sum(axis=-1)
        return np.exp(top[:, 0] + np.log1p(total / (~np.isnan(logs)).sum(axis=-1)) / p)


def auc(
    scores: ArrayLike, labels: ArrayLike, weights: ArrayLike | None = None, *, threshold: float | None = None
) -> float:
    """The exact area under the ROC curve, pooled over all cases. Ties count half.

    Args:
        scores: A score for each case on any scale, higher where the event is likelier.
        labels: 1 or true where the event happened, 0 or false where it did not. With `threshold`, the
            observed values themselves. Cases whose score or label is NaN are left out.
        weights: A weight for each case, such as its area. They are broadcast to the shape of `scores`.
        threshold: The value from which an observation is an event. Prefer it to passing
            `truth >= threshold`, which turns a missing observation into a non-event.

    Returns:
        The area, from 0 to 1. It is NaN if there are no events, or nothing else.

    Example:
        >>> distheat.auc([0.1, 0.4, 0.3, 0.8, 0.9], [-0.5, 0.2, 1.5, 2.0, np.nan], threshold=1.2816)
        0.75
    """
    labels, weights = matched(scores, labels, weights)
    scores, labels = _numbers(scores, "scores"), _numbers(labels, "labels")
    if threshold is not None:
        limit = _numbers(threshold, "threshold").astype(float)
        if limit.ndim or np.isnan(limit):
            raise UserError("The threshold must be one number. Where it varies, subtract it and give 0.")
        labels = np.where(np.isnan(labels), np.nan, labels >= limit)
    could_hide_gaps = threshold is None and not np.isnan(labels).any()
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
        raise UserError("Labels must be 0 or 1. For observed values, give `threshold` too.")
    if could_hide_gaps:
        inputs.warn_of_hidden_gap(scores, labels)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise UserError("Weights must be finite and not negative.")
    place = np.unique(scores, return_inverse=True)[1]
    events, others = (np.bincount(place, weights * (labels == label)) for label in (1, 0))
    if not (events.any() and others.any()):
        return np.nan
    below = others.cumsum()
    return min(float((events * ((below - others / 2) / below[-1])).sum() / events.sum()), 1.0)


def auc_sweep(members: ArrayLike, truth: ArrayLike, quantiles: ArrayLike, powers: ArrayLike) -> Floats:
    """The AUC of the power mean for many quantiles and exponents, in one pass over the members.

    Up to 65,536 cases are ranked one by one, and more through histograms, to within about 1e-5.

    Args:
        members: Standardised anomalies, (cases, n). The cases may span several axes.
        truth: The observed standardised anomalies, (cases,). Cases where it is NaN are left out.
        quantiles: Each q defines an event: Φ(truth) ≥ q.
        powers: The exponents to try, from 1 to 10⁶.

    Returns:
        The areas, (quantiles, powers). A row is NaN if its quantile has no events, or nothing else.

    Example:
        >>> members = [[-1.0, -0.5], [0.9, 1.0], [-1.0, 2.5]]
        >>> distheat.auc_sweep(members, [-0.7, 0.8, 1.9], quantiles=[0.9], powers=[1, 20])
        array([[0.5, 1. ]])
    """
    from distheat.events import event as events
    from distheat.methods.kernels import over_chunks
    from distheat.methods.power import padded_powers
    from distheat.postprocess.bins import Bins, is_small
    from distheat.verify.counts import Counter, Counts
    from distheat.verify.paper.tuning import mean_and_powers
    from distheat.verify.roc import by_band

    members, truth, _ = _ensemble(members, truth)
    levels, order = np.unique(_quantiles(quantiles), return_inverse=True)
    powers, bands = _powers(powers), len(levels) + 1
    inputs.warn_unless_anomalies(members, "members")
    inputs.warn_unless_anomalies(truth, "truth")
    bins = Bins(events.thresholds(levels), is_small(len(truth)))

    def count(group: np.ndarray, parts: list[slice]) -> Counts:
        counter, padded = Counter(len(group) * bands, bins), padded_powers(group)
        for part in parts:
            size, _, codes = over_chunks(
                lambda chunk: mean_and_powers(chunk, padded, bins),
                members[part].T.astype(np.float32, copy=False),
            )
            valid = (size > 0) & ~np.isnan(truth[part])
            rows = events.bands(truth[part], ndtri(levels))[valid]
            cases = slice(None) if valid.all() else valid
            for power in range(len(group)):
                counter.add(rows + power * bands, codes[power][cases], None)
        return counter.counts()

    def sweep(group: np.ndarray) -> np.ndarray:
        counts = Counts.merged(in_threads(partial(count, group), len(truth), _CASES_AT_ONCE))
        return by_band(counts, len(group), 1, len(levels)).auc

    groups = np.split(powers, range(_SWEEP_POWERS, len(powers), _SWEEP_POWERS))
    return np.concatenate([sweep(group) for group in groups]).T[order]


@overload
def crps(members: xr.DataArray, truth: ArrayLike, fair: bool = False) -> xr.DataArray: ...
@overload
def crps(members: ArrayLike, truth: ArrayLike, fair: bool = False) -> Floats: ...
def crps(members: xr.DataArray | ArrayLike, truth: ArrayLike, fair: bool = False) -> xr.DataArray | Floats:
    """The continuous ranked probability score of each case. Lower is better.

    Args:
        members: The ensemble, (cases, n), in any units. The cases may span several axes.
        truth: The observations, (cases,), in the same units.
        fair: Use the fair estimator in place of the paper's. It does not favour too little spread when n
            is small, and needs at least two members.

    Returns:
        The scores in float64, NaN where one is undefined. A DataArray of members gives a DataArray.

    Example:
        >>> distheat.crps([[0.0, 1.0], [2.0, 2.0]], [0.5, 3.0])
        array([0.25, 1.  ])
    """
    rows, observed, cases = _ensemble(members, truth)
    scores, lowest = crps_by_case(rows, observed, bool(fair))
    inputs.warn_unless_comparable(rows, observed, lowest)
    scores = scores.reshape(cases.shape)
    return type(cases)(scores, cases.coords, cases.dims, "crps") if is_xarray(cases) else scores[()]


def _by_rows(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> Floats:
    """`function` of arrays with a row for each case, in float64, applied in parts to bound its memory."""
    result = np.empty(len(arrays[0]))
    for first in range(0, len(result), _CASES_AT_ONCE):
        part = slice(first, first + _CASES_AT_ONCE)
        result[part] = function(*(array[part].astype(float) for array in arrays))
    return result


def _ensemble(members: Any, truth: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | xr.DataArray]:
    """Members (cases, n), their truth (cases,), and an array with the cases' own shape and labels."""
    if is_xarray(members):
        members = members.transpose(..., member_dimension(members, truth=truth))
    elif is_pandas(members):
        members = inputs.members_in_columns(members)
    values = _numbers(members, "members")
    if values.ndim and values.shape[-1]:
        cases: np.ndarray | xr.DataArray = values[..., 0]
        if is_xarray(members):
            cases = members.isel({members.dims[-1]: 0}, drop=True)
        first = members.iloc[:, 0] if is_pandas(members) and members.ndim == 2 else cases
        truth = _numbers(matched(first, truth)[0], "truth")
        if truth.shape == cases.shape:
            return values.reshape(-1, values.shape[-1]), truth.ravel(), cases
    raise UserError(
        f"Members have shape {values.shape} and the truth {np.shape(truth)}. "
        "Give members as (cases, n) and the truth as (cases,)."
    )


def _numbers(values: Any, name: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        array = inputs.plain_array(values)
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
