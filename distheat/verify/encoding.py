"""Arrays as the tables and the JSON values of the results, and as stored files."""

from collections.abc import Sequence
from dataclasses import MISSING, fields
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import Arrays


def table(**columns: Any) -> pd.DataFrame:
    """One row for each element of the columns, which broadcast against each other."""
    values = np.broadcast_arrays(*map(np.asarray, columns.values()))
    return pd.DataFrame({name: column.ravel() for name, column in zip(columns, values, strict=True)})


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
    found = arrays.get("format_version")
    check_version(kind, None if found is None else int(found), "The run folder")


class Stored:
    """A dataclass of arrays, stored with the version of its `kind`.

    A field that earlier releases did not store has the default None, which it takes when their files are
    read.
    """

    kind: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def to_arrays(self) -> Arrays:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: np.asarray(value) for name, value in values.items() if value is not None} | stamp(
            self.kind
        )

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        check_stamp(cls.kind, arrays)
        names = [field.name for field in fields(cls) if field.name in arrays or field.default is MISSING]
        return cls(**{name: arrays[name][()] for name in names})
