"""Arrays as the tables and the JSON values of the results, and the version stamp of stored ones."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import Arrays

FEWEST_EVENTS = 10  # and as many non-events, for the skill of a site or a season to be shown by itself


def table(**columns: Any) -> pd.DataFrame:
    """A DataFrame with one row for each element of the columns, which broadcast against each other."""
    values = np.broadcast_arrays(*map(np.asarray, columns.values()))
    return pd.DataFrame({name: column.ravel() for name, column in zip(columns, values, strict=True)})


def main_quantile(quantiles: Iterable[Any]) -> Any:
    """The quantile nearest to the paper's 0.9, as a number or as text: the one to show if only one fits."""
    return min(quantiles, key=lambda quantile: abs(float(quantile) - 0.9))


def has_enough_events(counts: Any) -> Any:
    """Whether each subset's `events` and `cases` are enough for its skill to be shown by itself."""
    return np.minimum(counts.events, counts.cases - counts.events) >= FEWEST_EVENTS


def plain(value: Any) -> Any:
    """A number or an interval for JSON: None where it is undefined."""
    return np.asarray(value, float).tolist() if np.isfinite(value).all() else None


def by_quantile(quantiles: Sequence[float] | np.ndarray, values: Any) -> dict[str, Any]:
    """A mapping for JSON from each quantile, as text, to its value."""
    return {str(float(quantile)): value for quantile, value in zip(quantiles, values, strict=True)}


def stamp(kind: str) -> Arrays:
    """The entry that records in which version of its format a set of arrays was written."""
    return {"format_version": np.array(VERSIONS[kind])}


def check_stamp(kind: str, arrays: Arrays) -> None:
    """Refuses arrays whose format this release cannot read."""
    version = arrays.get("format_version")
    check_version(kind, None if version is None else int(version), "The run folder")
