"""The input of the public functions on arrays.

xarray and pandas input is lined up by its labels, and the dimension that holds the members is found. Input
that can be scored, but is unlikely to be what its caller meant, gets a warning.
"""

import re
import sys
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from distheat.core.errors import UserError, warn
from distheat.readers.conventions.names import summaries, with_role

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# What a dimension or a column may stand for that rules it out as the members.
_OTHER_ROLES = ("start", "valid", "time", "lead", "station", "latitude", "longitude", "obs")

_SAMPLED_CASES = 4096
_ENOUGH_CASES = 100  # to judge a distribution by; a few cases may all be extremes
_USUAL_SIZES = (0.1, 2.5)  # of the root mean square of standardised anomalies
_LARGEST_MEDIAN = 6
_LARGEST_ANOMALY = 50
_HIGHEST_MISSING_CODE = -99


def is_xarray(value: object) -> "TypeGuard[xr.DataArray]":
    """Whether `value` is a DataArray. xarray is not imported for those who do not use it."""
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)


def is_pandas(value: object) -> "TypeGuard[pd.Series | pd.DataFrame]":
    """Whether `value` is a Series or a DataFrame. pandas is not imported for those who do not use it."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def plain_array(values: Any) -> np.ndarray:
    """`values` without their labels, and with NaN in place of pandas' own mark for a missing value."""
    array = np.asarray(values)
    return np.where(values.isna(), np.nan, array) if is_pandas(values) and array.dtype == object else array


def has_role(name: Hashable, *roles: str) -> bool:
    """Whether the readers take a dimension or a column of this name for one of the `roles`."""
    return isinstance(name, str) and any(with_role(role, [name]) for role in roles)


def member_dimension(members: "xr.DataArray", axis: int | str = -1, truth: object = None) -> Hashable:
    """The dimension of members: the one that `axis` names, that the truth lacks, or that is named for them.

    Where none of these settles it, the likeliest dimension is taken, with a warning.
    """
    dimensions = members.dims
    if axis in dimensions:
        return axis
    if isinstance(axis, str) or not -members.ndim <= axis < members.ndim:
        raise UserError(f"The members have the dimensions {dimensions}, and {axis!r} is not one of them.")
    if axis != -1:
        return dimensions[axis]
    named = [
        name
        for name in dimensions
        if has_role(name, "member") or members[name].attrs.get("standard_name") == "realization"
    ]
    named = [name for name in named if name != "sample"] or named  # beside members, samples are cases
    unknown = [name for name in dimensions if not has_role(name, *_OTHER_ROLES)]
    lacking = [name for name in dimensions if name not in truth.dims] if is_xarray(truth) else []
    if len(lacking) == 1:
        chosen, certain = lacking[0], lacking[0] in unknown
    elif named:
        chosen, certain = named[0], len(named) == 1
    else:
        chosen = (unknown or dimensions)[-1]
        unnamed = all(re.fullmatch(r"dim_\d+", str(name)) for name in dimensions)  # as a NumPy array is
        certain = unnamed or (members.ndim == 1 and chosen in unknown)
    if not certain:
        warn(
            f"Of the dimensions {dimensions}, {chosen!r} is taken for the members, which may be wrong. "
            "Call their dimension 'member', or give its name as `axis` to power_mean."
        )
    return chosen


def members_in_columns(members: "pd.Series | pd.DataFrame") -> "pd.Series | pd.DataFrame":
    """The table with a column for each member: transposed, if its index is named for the members."""
    levels = [name for name in members.index.names if has_role(name, "member") and name != "sample"]
    if levels and members.index.nlevels > 1:
        warn(
            f"The index has the level {levels[0]!r}, but members are expected side by side, a column for "
            f"each. Use .unstack({levels[0]!r}) first."
        )
    elif levels and members.ndim == 2 and not has_role(members.columns.name, "member"):
        members = members.T
    columns = [name for name in members.axes[-1] if isinstance(name, str)]
    if strays := [name for name in columns if has_role(name, *_OTHER_ROLES)] + summaries(columns):
        warn(f"{strays[0]!r} is counted as a member, as every column is. Select the members' columns first.")
    return members


def matched(first: Any, *others: Any) -> tuple[Any, ...]:
    """The `others`, each with its cases in the order of `first` wherever both have labels."""
    return tuple(_in_order_of(first, other) for other in others)


def warn_if_dates_unsorted(values: object, name: str) -> None:
    """Warns that `values` is about to be paired by position, if its dates are in an unusual order."""
    for index in _indexes(values):
        if index is not None and index.dtype.kind == "M" and not index.is_monotonic_increasing:
            warn(
                f"The dates of the {name} are not in ascending order, and a plain array has no dates to "
                "match them by. Sort all inputs by date, or pass plain arrays if their order agrees."
            )
            return


def _indexes(values: object) -> "list[pd.Index | None]":
    """The labels along each axis; none for a plain array."""
    if is_xarray(values):
        return [values.indexes.get(name) for name in values.dims]
    return list(values.axes) if is_pandas(values) else []


def _in_order_of(first: Any, other: Any) -> Any:
    if is_xarray(first) and is_xarray(other):
        return _by_dimension(first, other)
    ours, theirs = _indexes(first), _indexes(other)
    if not (ours and theirs):
        if np.ndim(first) and np.ndim(other):
            warn_if_dates_unsorted(first if ours else other, "labelled input")
        return other
    if len(theirs) > len(ours):
        return other  # refused for its shape
    axes = list(range(len(ours) - len(theirs), len(ours)))  # as NumPy broadcasts
    if len(theirs) < len(ours) or len(ours) == 2:
        # A Series beside a table may follow its rows, and a table may be turned round.
        fitting = [
            [n for n, labels in enumerate(ours) if _places(labels, index) is not None] for index in theirs
        ]
        if all(len(matches) == 1 for matches in fitting) and len({matches[0] for matches in fitting}) == len(
            axes
        ):
            axes = [matches[0] for matches in fitting]
    values = plain_array(other)
    for place, (axis, index) in enumerate(zip(axes, theirs, strict=True)):
        if (order := _places(ours[axis], index)) is not None:
            values = values.take(order, place)
        elif _are_labels(ours[axis]) and _are_labels(index) and first.shape[axis] == other.shape[place]:
            warn(
                "The inputs have different labels, or repeated ones in a different order, so they are "
                "paired by position. Align them first, or pass plain arrays if their order agrees."
            )
    absent = tuple(axis for axis in range(len(ours)) if axis not in axes)
    return np.expand_dims(values.transpose(np.argsort(axes)), absent)


def _are_labels(index: "pd.Index | None") -> bool:
    """Whether an index says more than 0, 1, 2 and so on."""
    return index is not None and not index.equals(sys.modules["pandas"].RangeIndex(len(index)))


def _places(ours: "pd.Index | None", theirs: "pd.Index | None") -> np.ndarray | None:
    """Where each of our labels lies among theirs; None unless both hold the same labels."""
    if ours is None or theirs is None or len(ours) != len(theirs) or ours.nlevels != theirs.nlevels:
        return None
    if ours.nlevels > 1 and None not in ours.names and set(ours.names) == set(theirs.names):
        theirs = theirs.reorder_levels(ours.names)
    if ours.equals(theirs):
        return np.arange(len(ours))
    if not (ours.is_unique and theirs.is_unique):
        return None
    places = theirs.get_indexer(ours)
    return places if (places >= 0).all() else None


def _by_dimension(first: "xr.DataArray", other: "xr.DataArray") -> np.ndarray:
    if not set(other.dims) <= set(first.dims):
        raise UserError(f"The dimensions {other.dims} do not fit cases with the dimensions {first.dims}.")
    for name in other.dims:
        ours, theirs = first.indexes.get(name), other.indexes.get(name)
        if ours is None or theirs is None or ours.equals(theirs):
            agree = first.sizes[name] == other.sizes[name]
        elif agree := (places := _places(ours, theirs)) is not None:
            other = other.isel({name: places})
        if not agree:
            raise UserError(
                f"The arrays differ along {name!r}. Select the same cases first, with xarray.align."
            )
    return other.variable.set_dims(dict(first.sizes)).transpose(*first.dims).values


def warn_unless_anomalies(values: np.ndarray, name: str) -> None:
    """Warns if `values`, (cases, n) or (cases,), look like raw values, not standardised anomalies."""
    sample = _sample(values)
    if not len(sample):
        return
    low, high = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
    size = np.sqrt(np.mean(np.clip(sample, -_LARGEST_ANOMALY, _LARGEST_ANOMALY) ** 2))
    odd_spread = not _USUAL_SIZES[0] <= size <= _USUAL_SIZES[1] or low >= 0
    if (
        np.median(np.abs(sample)) > _LARGEST_MEDIAN
        or max(-low, high) > _LARGEST_ANOMALY
        or (len(values) >= _ENOUGH_CASES and odd_spread)
    ):
        warn(
            f"The values of the {name} run from {low:.4g} to {high:.4g}, so they do not look like "
            "standardised anomalies (mean 0, standard deviation 1), and the result may mean nothing. For raw "
            "values such as K or °C, subtract the climatological mean and divide by the standard deviation, "
            "or use distheat.score. Mark missing values with NaN."
        )


def warn_unless_comparable(members: np.ndarray, truth: np.ndarray, lowest_member: float) -> None:
    """Warns if members (cases, n) and their truth seem to be in different units, or hold missing codes."""
    ours, theirs = _sample(members), _sample(truth)
    if not (len(ours) and len(theirs)):
        return
    centres = np.median(ours), np.median(theirs)
    spread = max(np.subtract(*np.percentile(sample, [84, 16])) / 2 for sample in (ours, theirs))
    lowest = min(lowest_member, np.fmin.reduce(truth))
    if len(truth) >= _ENOUGH_CASES and abs(centres[0] - centres[1]) > 4 * spread > 0:
        warn(
            f"The members lie around {centres[0]:.4g} and the truth around {centres[1]:.4g}. "
            "Give both in the same units."
        )
    elif lowest <= _HIGHEST_MISSING_CODE and lowest < min(centres) - 10 * spread:
        warn(f"The value {lowest:g} is scored as it is. If it is a code for missing data, replace it by NaN.")


def warn_of_hidden_gap(scores: np.ndarray, labels: np.ndarray) -> None:
    """Warns of a long run of false labels in which the scores foretell many events.

    That is what `truth >= threshold` makes of a gap in the truth, since NaN compares as false.
    """
    events = np.flatnonzero(labels)
    if not len(events):
        return
    edges = np.concatenate([[-1], events, [len(labels)]])
    longest = np.diff(edges).argmax()
    first, end = edges[longest] + 1, edges[longest + 1]
    if end - first < max(_ENOUGH_CASES, len(labels) / 20):
        return
    alarms = scores >= np.partition(scores, -len(events))[-len(events)]
    inside, hits = alarms[first:end].sum(), alarms[events].sum()
    outside = alarms.sum() - inside
    sorted_by_label = events[-1] - events[0] + 1 == len(events)
    if outside and not sorted_by_label and inside * hits / outside >= 20:  # the hits to expect in the run
        warn(
            f"{end - first:,} labels in a row are false, although the scores foretell events among them. "
            "If the truth is NaN there, `truth >= threshold` has counted those cases as non-events: "
            "call auc(scores, truth, threshold=...) to leave them out."
        )


def _sample(values: np.ndarray) -> np.ndarray:
    """The finite values of some cases, spread evenly over all of them."""
    some = values[np.linspace(0, len(values) - 1, min(len(values), _SAMPLED_CASES)).astype(int)]
    some = some[np.isfinite(some)].astype(float)
    return some[:: 1 + 2 * (len(some) // (8 * _SAMPLED_CASES))]
