"""The tables of the report page, as text."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from distheat.report.labels import method_label
from distheat.verify.results import Results

MOST_ROWS = 300  # of one table; its CSV file holds them all
UNDEFINED = "–"

_TITLES = {
    "tuning": "The chosen p for each quantile (validation)",
    "rivals": "The power mean against each rival (test)",
    "auc": "AUC of each method (test, tuning lead)",
    "errors": "Errors by lead (test)",
    "events": "Observed and expected event rates (tuning lead)",
    "probability": "Scores of the calibrated probabilities (test)",
    "value": "Economic value, and the threshold to act on (test, tuning lead)",
    "breakdown": "Where the power mean helps (test)",
    "leads": "p tuned at each lead",
    "sizes": "The gain against the size of the ensemble (test)",
}
_FLAGS = {"edge": "on the edge of the grid", "flat": "poorly located"}
_EXACT = ("quantile",)
_COUNTS = ("events", "cases", "members")
_SIGNIFICANT = ("lead", "p", "p_opt", "p_low", "p_high", "p_fit", "cost_loss", "threshold")


@dataclass(frozen=True)
class Table:
    title: str
    file: str
    columns: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    left_out: int = 0


def number(value: Any, form: str) -> str:
    return UNDEFINED if value is None or not math.isfinite(value) else format(value, form).replace("-", "−")


def estimate(value: Any, interval: Any, form: str) -> str:
    """A number, then its interval if it has one."""
    low, high = (number(end, form) for end in interval or (None, None))
    return number(value, form) + ("" if UNDEFINED in (low, high) else f" ({low} to {high})")


def cell(column: str, value: Any) -> str:
    if isinstance(value, str):
        return method_label(value) if column in ("method", "rival") else value
    if pd.isna(value):
        return "" if column == "flag" else UNDEFINED
    if column.split("_")[0] == "ri":
        return number(value, "+.3f")
    forms = {".10g": _EXACT, ",.0f": _COUNTS, ".4g": _SIGNIFICANT}
    return number(value, next((form for form, columns in forms.items() if column in columns), ".4f"))


def headline(results: Results) -> Table | None:
    """One row for each quantile: the chosen p, and what it gains over the mean."""
    tuning, rivals = (results.tables.get(name, pd.DataFrame()) for name in ("tuning", "rivals"))
    gains = {row["quantile"]: row for row in rivals.to_dict("records") if row["rival"] == "mean"}
    rows = []
    for row in tuning.to_dict("records"):
        gain, flag = gains.get(row["quantile"], {}), cell("flag", row["flag"])
        power = estimate(row["p_opt"], (row["p_low"], row["p_high"]), ".4g")
        rows.append(
            [
                cell("quantile", row["quantile"]),
                estimate(gain.get("ri"), (gain.get("ri_low"), gain.get("ri_high")), "+.3f"),
                cell("verdict", gain.get("verdict")),
                power + (f", {_FLAGS.get(flag, flag)}" if flag else ""),
            ]
        )
    columns = ["Quantile", "Test RI, %", "Against the mean", "Chosen p"]
    return Table("At each quantile", "", columns, [False] * 4, rows) if rows else None


def detail_tables(results: Results) -> Iterator[Table]:
    for name, title in _TITLES.items():
        table = results.tables.get(name)
        if table is None or table.empty or (rows := _rows_to_show(results, name, table)).empty:
            continue
        columns = list(rows.columns)
        cells = [list(map(cell, columns, row)) for row in rows.head(MOST_ROWS).itertuples(index=False)]
        numeric = [pd.api.types.is_numeric_dtype(rows[column]) for column in columns]
        yield Table(title, f"{name}.csv", columns, numeric, cells, len(rows) - len(cells))


def _rows_to_show(results: Results, name: str, rows: pd.DataFrame) -> pd.DataFrame:
    lead = results.summary.get("tuning_lead")
    if name in ("auc", "errors"):
        rows = rows[rows["split"] != "validation"]
    if name in ("auc", "events", "value") and lead is not None:
        rows = rows[rows["lead"] == lead]
    return rows


def flattened(tree: Mapping[str, Any] | None, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Nested settings or facts, as pairs of a dotted key and its value."""
    for key, value in (tree or {}).items():
        if isinstance(value, Mapping) and value:
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", _plain(value)


def _plain(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_plain, value))}]"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return str(value)
