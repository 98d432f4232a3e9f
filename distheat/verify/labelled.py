"""Lines up xarray input by its dimensions and coordinates, never by position."""

import sys
from collections.abc import Hashable
from typing import Any

from distheat.core.errors import UserError

_MEMBER_NAMES = ("member", "number", "realization", "sample")


def is_labelled(value: Any) -> bool:
    """Whether it is a DataArray. Those who pass none do not wait for xarray to load."""
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)


def member_dimension(members: Any, axis: int | str = -1, truth: Any = None) -> Hashable:
    """The one that the truth lacks, or that `axis` names, or that has a member's name; else the last."""
    if is_labelled(truth):
        extra = [name for name in members.dims if name not in truth.dims]
        if len(extra) == 1:
            return extra[0]
    if axis == -1:
        axis = next((name for name in _MEMBER_NAMES if name in members.dims), -1)
    if axis in members.dims:
        return axis
    if isinstance(axis, str) or not -members.ndim <= axis < members.ndim:
        raise UserError(f"The members have the dimensions {members.dims}, and {axis!r} is not one of them.")
    return members.dims[axis]


def matched(first: Any, *others: Any) -> tuple[Any, ...]:
    """All the arguments, with each DataArray in the order and the shape of the first."""
    if not is_labelled(first):
        return first, *others
    return first, *(_like(first, other) if is_labelled(other) else other for other in others)


def _like(first: Any, other: Any) -> Any:
    if not set(other.dims) <= set(first.dims):
        raise UserError(f"The dimensions {other.dims} do not fit cases with the dimensions {first.dims}.")
    for name in other.dims:
        ours, theirs = first.indexes.get(name), other.indexes.get(name)
        if ours is None or theirs is None or ours.equals(theirs):
            agree = first.sizes[name] == other.sizes[name]
        elif agree := len(ours) == len(theirs) and ours.is_unique and ours.isin(theirs).all():
            other = other.isel({name: theirs.get_indexer(ours)})
        if not agree:
            raise UserError(
                f"The arrays differ along {name!r}. Select the same cases first, with xarray.align."
            )
    return other.variable.set_dims(dict(first.sizes)).transpose(*first.dims).values
