"""Arrays as the tables and the JSON values of the results, and as stored files."""

from collections.abc import Sequence
from dataclasses import fields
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
    return {str(float(quantile)): value for quantile, value in zip(quantiles, values, strict=True)}


def stamp(kind: str) -> Arrays:
    return {"format_version": np.array(VERSIONS[kind])}


def check_stamp(kind: str, arrays: Arrays) -> None:
    found = arrays.get("format_version")
    check_version(kind, None if found is None else int(found), "The run folder")


class Stored:
    """A dataclass of arrays, stored with the version of its `kind`."""

    kind: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def to_arrays(self) -> Arrays:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)} | stamp(
            self.kind
        )

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        check_stamp(cls.kind, arrays)
        return cls(**{field.name: arrays[field.name][()] for field in fields(cls)})
