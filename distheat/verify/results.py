"""The tables and the summary of a finished study, and their files."""

import csv
import io
import os
from dataclasses import dataclass
from typing import Any

import pandas as pd

from distheat.core.errors import UserError
from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import Folder
from distheat.verify import overview

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_TEXT_COLUMNS = ("split", "method", "rival", "group", "name", "verdict", "fallback")


@dataclass(frozen=True, repr=False)
class Results:
    """What a study found. As the last line of a notebook's cell, it shows p_opt, the gains and the verdict.

    Attributes:
        tables: A DataFrame for each CSV file of the results folder, by name, such as `auc` and `tuning`.
        summary: The content of `summary.json`: `p_opt`, `test_ri`, `verdict`, `warnings` and more. Values
            by quantile have keys such as `"0.9"`. What is undefined is None.

    Example:
        >>> results = distheat.open_results("runs/demo")
        >>> list(results.tables["sweep"].columns[:4])
        ['quantile', 'p', 'auc', 'ri']
    """

    tables: dict[str, pd.DataFrame]
    summary: dict[str, Any]

    def __repr__(self) -> str:
        return overview.as_text(self.summary, self.tables)

    def _repr_html_(self) -> str:
        return overview.as_html(self.summary, self.tables)

    def write(self, folder: Folder) -> None:
        """Store each table as CSV. The summary is written last, so its presence means that all are there."""
        for name, table in self.tables.items():
            folder.write_bytes(f"{name}.csv", table_csv(table).encode())
        stamp = {"format_version": VERSIONS["results"], "tables": sorted(self.tables)}
        folder.write_json("summary.json", self.summary | stamp)

    @classmethod
    def read(cls, folder: Folder) -> "Results":
        if not folder.exists("summary.json"):
            raise UserError(f"{folder} holds no results. Finish `distheat run` or `distheat score` first.")
        summary = folder.read_json("summary.json")
        names = summary.get("tables") if isinstance(summary, dict) else None
        if isinstance(summary, dict) and "format_version" in summary:
            check_version("results", summary["format_version"], str(folder))
        if not isinstance(names, list) or not all(str(name).isidentifier() for name in names):
            raise UserError(f"{folder}/summary.json was not written by distheat. Check the path.")
        return cls({name: _read_table(folder, f"{name}.csv") for name in names}, summary)


def open_results(run: str | os.PathLike[str]) -> Results:
    """Read the results of a finished `run` or `score`.

    Only CSV and JSON are read. No code that the folder names or holds is run, so it may be anybody's.

    Args:
        run: The folder that was given as `out`, or its `results` folder: a path, `s3://` or `gs://`.

    Returns:
        The tables and the summary.

    Example:
        >>> results = distheat.open_results("runs/demo")
        >>> results.summary["about"]["simulated"]
        True
    """
    folder = Folder(run)
    if folder.exists("summary.json") and not folder.exists("run.json"):
        return Results.read(folder)
    if not folder.names():
        raise UserError(f"There is nothing at {folder}. Give the folder of a finished `run` or `score`.")
    return Results.read(folder / "results")


def table_csv(table: pd.DataFrame) -> str:
    """CSV in which a spreadsheet runs no formula: text that could start one gets a leading apostrophe."""
    safe = table.copy()
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        safe[column] = safe[column].map(
            lambda cell: f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
        )
    return safe.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_MINIMAL)


def _read_table(folder: Folder, name: str) -> pd.DataFrame:
    try:
        table = pd.read_csv(
            io.BytesIO(folder.read_bytes(name)),
            dtype=dict.fromkeys(_TEXT_COLUMNS, str),
            keep_default_na=False,
            na_values=[""],
        )
    except (FileNotFoundError, pd.errors.ParserError, pd.errors.EmptyDataError, UnicodeError) as error:
        raise UserError(
            f"{folder}/{name} is missing or damaged. Restore it, or delete {folder} and run the same command."
        ) from error
    for column in table.columns.intersection(_TEXT_COLUMNS):
        table[column] = table[column].str.removeprefix("'")
    return table
