"""The tables of the report page, as text."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from distheat.core.digits import is_number, rounded, with_interval, written
from distheat.report import wording
from distheat.report.labels import at_lead, described
from distheat.report.skill_wording import Opening
from distheat.verify.results import Results

MOST_ROWS = 300  # of one table; its CSV file holds them all
UNDEFINED = "–"

_TITLES = {
    "methods": "Each method's calibrated probabilities (test, tuning lead)",
    "blend": "The weights of the best blend, and the Brier scores that chose them (validation, tuning lead)",
    "emos": "The coefficients of EMOS (validation, tuning lead)",
    "tuning": "The chosen p for each quantile (validation)",
    "rivals": "The power mean against each rival (test)",
    "claims": "The paper's claims, also for each range of leads and each quantile",
    "pooled": "The gain over each rival, pooled over ranges of leads (test)",
    "auc": "AUC of each method (test, tuning lead)",
    "errors": "Errors by lead (test)",
    "events": "Observed and expected event rates (tuning lead)",
    "probability": "Scores of the power mean's calibrated probabilities (test)",
    "value": "Economic value, and the threshold to act on (test, tuning lead)",
    "breakdown": "Where the power mean helps (test)",
    "leads": "p tuned at each lead",
    "sizes": "The gain against the size of the ensemble (test)",
    "roughness": "Differences between neighbouring cells, of the members and of the truth (test)",
}
_FLAGS = {"edge": "on the edge of the grid", "flat": "poorly located"}
_COMPARISON = ("AUC, mean → power mean", "Gain (RI), %", "Verdict")
_EXACT = ("quantile",)
_COUNTS = ("events", "cases", "members")
_SIGNIFICANT = ("lead", "first_lead", "last_lead", "cost_loss", "threshold")
# Each number with the ends of its intervals. The first interval decides the digits of all.
_WITH_INTERVALS = (
    ("ri", "ri_low", "ri_high"),
    ("estimate", "low", "high"),
    ("ri", "ri_joint_low", "ri_joint_high"),
)


@dataclass(frozen=True)
class Table:
    title: str
    file: str
    columns: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    left_out: int = 0


def minus_signs(text: str) -> str:
    """With each hyphen that begins a number set as a minus sign."""
    return re.sub(r"(?<![\w-])-(?=\d)", "−", text)


def number(value: Any, form: str) -> str:
    """A number in the given format, or a dash if it is undefined."""
    return minus_signs(written(value, form)) if is_number(value) else UNDEFINED


def cell(column: str, value: Any) -> str:
    """One value of a table, in the form that its column takes."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if pd.isna(value):
        return "" if column in ("flag", "size", "fallback") else UNDEFINED
    if (prefix := column.split("_")[0]) in ("ri", "p"):
        return number(value, "+.3f" if prefix == "ri" else ".4g")
    forms = {".10g": _EXACT, ",.0f": _COUNTS, ".4g": _SIGNIFICANT}
    return number(value, next((form for form, columns in forms.items() if column in columns), ".4f"))


def _cells(row: dict[str, Any], labels: Mapping[str, str]) -> list[str]:
    """A row of a table, in which a gain has the digits that its interval supports."""
    cells = {column: cell(column, value) for column, value in row.items()}
    cells |= {
        column: labels.get(cells[column], cells[column]) for column in ("method", "rival") if column in row
    }
    for columns in reversed(_WITH_INTERVALS):
        if all(column in row for column in columns):
            value, low, high = (row[column] for column in columns)
            texts = (minus_signs(text or UNDEFINED) for text in rounded(value, low, high))
            cells.update(zip(columns, texts, strict=True))
    return list(cells.values())


def _comparison(row: dict[str, Any]) -> list[str]:
    """The cells of the power mean against the mean: both AUCs, RI with its interval, and the verdict."""
    gain = (
        with_interval(row["ri"], row.get("ri_low"), row.get("ri_high")) if is_number(row["ri"]) else UNDEFINED
    )
    aucs = " → ".join(number(row[name], ".3f") for name in ("auc_mean", "auc_power"))
    return [aucs, minus_signs(gain), wording.plain_verdict(row) or UNDEFINED]


def opening_table(opening: Opening) -> Table:
    """The skill of the main methods at a few leads."""
    columns, rows = [column.capitalize() for column in opening.columns], opening.rows
    cells = [
        [row[0], *(minus_signs(text.replace("undefined", UNDEFINED)) for text in row[1:])] for row in rows
    ]
    return Table(opening.title, "", columns, [place > 0 for place in range(len(columns))], cells)


def headline(results: Results) -> Table | None:
    """One row for each quantile: the chosen p, and what it gains over the mean."""
    rows = []
    for row in wording.gains_by_quantile(results):
        power, low, high = (
            number(row[column], ".3g" if row["p_opt"] < 100 else ".0f")
            for column in ("p_opt", "p_low", "p_high")
        )
        power += "" if UNDEFINED in (low, high) else f" ({low} to {high})"
        flag = cell("flag", row["flag"])
        rows.append(
            [
                cell("quantile", row["quantile"]),
                *_comparison(row),
                power + (f", {_FLAGS.get(flag, flag)}" if flag else ""),
            ]
        )
    lead = results.summary.get("tuning_lead")
    columns = ["Quantile", *_COMPARISON, "Best p"]
    return (
        Table(at_lead("At each quantile", lead), "", columns, [False] * len(columns), rows) if rows else None
    )


def by_region(results: Results) -> Table | None:
    """The same comparison in each of `evaluate.regions`, at one quantile."""
    title, rows = wording.gains_by_region(results)
    columns, cells = ["Region", *_COMPARISON], [[str(row["name"]), *_comparison(row)] for row in rows]
    return Table(title, "", columns, [False] * len(columns), cells) if rows else None


def by_lead_range(results: Results) -> Table | None:
    """RI over the mean, with its interval, pooled over each range of leads."""
    columns, rows = wording.pooled_gains(results)
    cells = [list(map(minus_signs, row)) for row in rows]
    return (
        Table("RI in per cent, pooled over leads", "", columns, [False] * len(columns), cells)
        if rows
        else None
    )


def detail_tables(results: Results) -> Iterator[Table]:
    """Each table that the page shows, cut to its most useful rows."""
    labels = {name: method["label"] for name, method in described(results).items()}
    for name, title in _TITLES.items():
        table = results.tables.get(name)
        if table is None or table.empty or (rows := _rows_to_show(results, name, table)).empty:
            continue
        columns = list(rows.columns)
        cells = [_cells(row, labels) for row in rows.head(MOST_ROWS).to_dict("records")]
        numeric = [pd.api.types.is_numeric_dtype(rows[column]) for column in columns]
        yield Table(title, f"{name}.csv", columns, numeric, cells, len(rows) - len(cells))


def _rows_to_show(results: Results, name: str, rows: pd.DataFrame) -> pd.DataFrame:
    lead = results.summary.get("tuning_lead")
    if name in ("auc", "errors", "roughness"):
        rows = rows[rows["split"] != "validation"]
    if name in ("auc", "events", "value", "methods", "blend", "emos") and lead is not None:
        rows = rows[rows["lead"] == lead]
    return rows.drop(columns="evidence") if name == "claims" else rows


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
