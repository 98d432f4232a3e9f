"""The tables and the summary of a finished study, and their files."""

import csv
import io
from dataclasses import dataclass
from typing import Any

import pandas as pd

from distheat.core.errors import UserError
from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import Folder

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_TEXT_COLUMNS = ("split", "method", "rival", "group", "name", "verdict")


@dataclass(frozen=True)
class Results:
    """Each table is stored as ``<name>.csv``. The summary holds None, never NaN, for what is undefined."""

    tables: dict[str, pd.DataFrame]
    summary: dict[str, Any]

    def write(self, folder: Folder) -> None:
        """The summary goes last, and lists the tables that belong to it."""
        for name, table in self.tables.items():
            folder.write_bytes(f"{name}.csv", table_csv(table).encode())
        stamp = {"format_version": VERSIONS["results"], "tables": sorted(self.tables)}
        folder.write_json("summary.json", self.summary | stamp)

    @classmethod
    def read(cls, folder: Folder) -> "Results":
        if not folder.exists("summary.json"):
            raise UserError(f"{folder} holds no results. Finish `distheat run` or `distheat score` first.")
        summary = folder.read_json("summary.json")
        check_version("results", summary.get("format_version"), str(folder))
        return cls(
            {name: _read_table(folder.read_bytes(f"{name}.csv")) for name in summary["tables"]}, summary
        )


def table_csv(table: pd.DataFrame) -> str:
    """CSV in which a spreadsheet runs no formula: text that could start one gets a leading apostrophe."""
    safe = table.copy()
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        safe[column] = safe[column].map(
            lambda cell: f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
        )
    return safe.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_MINIMAL)


def _read_table(content: bytes) -> pd.DataFrame:
    table = pd.read_csv(
        io.BytesIO(content),
        dtype=dict.fromkeys(_TEXT_COLUMNS, str),
        keep_default_na=False,
        na_values=[""],
    )
    for column in table.columns.intersection(_TEXT_COLUMNS):
        table[column] = table[column].str.removeprefix("'")
    return table
