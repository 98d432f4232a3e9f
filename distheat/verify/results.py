"""The tables and the summary of a finished study: their files, and how they show at a prompt."""

import csv
import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

from distheat.core.digits import rounded, with_interval
from distheat.core.errors import UserError
from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import DamagedFile, Folder, checksum, json_bytes

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_MANY_ROWS = 50_000  # which skill.csv reaches with many stations
_TEXT_COLUMNS = (
    "split",
    "method",
    "rival",
    "group",
    "name",
    "verdict",
    "fallback",
    "event",
    "subset",
    "study",
    "station",
    "variable",
    "other",
    "measure",
    "units",
)


class DamagedResults(DamagedFile, UserError):
    """The error for a table or a summary that is cut, altered or missing."""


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
        return _as_text(self.summary, self.tables)

    def _repr_html_(self) -> str:
        return _as_html(self.summary, self.tables)

    def write(self, folder: Folder, others: Mapping[str, bytes] | None = None) -> None:
        """Stores each table as CSV, any `others` files by name, and the checksums of all.

        The summary is removed first and written last, so its presence means that all are there.
        """
        files = {
            f"{name}.csv": _large_csv(table)
            if name == "skill" and len(table) > _MANY_ROWS
            else table_csv(table).encode()
            for name, table in self.tables.items()
        }
        stamp = {"format_version": VERSIONS["results"], "tables": sorted(self.tables)}
        files |= {**(others or {}), "summary.json": json_bytes(self.summary | stamp)}
        folder.remove("summary.json")
        folder.write_checksums({name: checksum(content) for name, content in files.items()})
        for name, content in files.items():
            folder.write_bytes(name, content)

    @classmethod
    def read(cls, folder: Folder) -> "Results":
        """The results that `write` stored. Raises DamagedResults if a file is cut, altered or missing."""
        if not folder.exists("summary.json"):
            raise UserError(
                f"{folder} holds no results: summary.json is missing. Finish `distheat run` or "
                "`distheat score` first, by running the same command again."
            )
        try:
            summary = folder.read_json("summary.json")
            names = summary.get("tables") if isinstance(summary, dict) else None
            if isinstance(summary, dict) and "format_version" in summary:
                check_version("results", summary["format_version"], str(folder))
            if not isinstance(names, list) or not all(str(name).isidentifier() for name in names):
                raise DamagedFile.of(f"{folder}/summary.json", "or it was not written by distheat")
            checksums = folder.checksums() or {}
            folder.read_checked("summary.json", checksums.get("summary.json"))
            return cls({name: _read_table(folder, f"{name}.csv", checksums) for name in names}, summary)
        except DamagedFile as error:
            raise DamagedResults(*error.args) from error


def table_csv(table: pd.DataFrame) -> str:
    """A table as CSV. Text that a spreadsheet could run as a formula gets a leading apostrophe."""
    return _inert(table).to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_MINIMAL)


def _inert(table: pd.DataFrame) -> pd.DataFrame:
    safe = table.copy(deep=False)
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        try:
            cells = safe[column].unique()
        except TypeError:  # lists, such as the values that a search tried
            cells = safe[column]
        if any(map(_is_formula, cells)):
            safe[column] = safe[column].map(lambda cell: f"'{cell}" if _is_formula(cell) else cell)
    return safe


def _is_formula(cell: object) -> bool:
    return isinstance(cell, str) and cell.startswith(_FORMULA_STARTS)


def _large_csv(table: pd.DataFrame) -> bytes:
    """`table_csv` by Arrow, which is ten times as fast. It quotes all text, and writes 1.0 as 1."""
    import pyarrow as pa
    from pyarrow.csv import WriteOptions, write_csv

    content = io.BytesIO()
    content.write(table_csv(table[:0]).encode())
    write_csv(
        pa.Table.from_pandas(_inert(table), preserve_index=False), content, WriteOptions(include_header=False)
    )
    return content.getvalue()


def _read_table(folder: Folder, name: str, checksums: Mapping[str, str]) -> pd.DataFrame:
    content = folder.read_checked(name, checksums.get(name))
    if not content.endswith(b"\n"):
        raise DamagedFile.of(f"{folder}/{name}", "it is cut off")
    try:
        table = pd.read_csv(
            io.BytesIO(content),
            dtype=dict.fromkeys(_TEXT_COLUMNS, str),
            keep_default_na=False,
            na_values=[""],
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError, UnicodeError) as error:
        raise DamagedFile.of(f"{folder}/{name}", "it is no table") from error
    for column in table.columns.intersection(_TEXT_COLUMNS):
        table[column] = table[column].str.removeprefix("'")
    return table


def _as_text(summary: dict[str, Any], tables: Iterable[str]) -> str:
    lines = [_title(summary), *_headline(summary).to_string(index=False).splitlines()]
    lines += [*_findings(summary), *(f"Warning: {text}" for text in summary.get("warnings", []))]
    lines.append(f"Tables: {', '.join(tables)}")
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def _as_html(summary: dict[str, Any], tables: Iterable[str]) -> str:
    """The view in a notebook. Text is escaped and kept from MathJax, since names come from users' files."""
    warnings = "".join(f"<li>{escape(str(text))}</li>" for text in summary.get("warnings", []))
    parts = [
        f"<p><strong>{escape(_title(summary))}</strong></p>",
        _headline(summary).to_html(index=False, border=0, escape=True),
        *(f"<p>{escape(str(sentence))}</p>" for sentence in _findings(summary)),
        f"<details open><summary>Warnings</summary><ul>{warnings}</ul></details>" if warnings else "",
        f"<p>Tables: {', '.join(f'<code>{escape(name)}</code>' for name in tables)}</p>",
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _findings(summary: dict[str, Any]) -> list[str]:
    """The verdict, and what the blend of methods gains at the quantile nearest to 0.9."""
    advice, sentences = summary.get("advice") or {}, list(summary.get("verdict", []))
    if seeds := (summary.get("repeats") or {}).get("seeds"):
        sentences.insert(
            0, f"This is the first of {len(seeds)} trainings. The table `over_repeats` has their mean."
        )
    gains = {q: gain for q, gain in advice.get("skill_over_power", {}).items() if gain is not None}
    quantile = min(gains, key=lambda q: abs(float(q) - 0.9), default="")
    if gains and not advice["skilful_leads"][quantile]:
        sentences.append(f"At q = {quantile}, no skill is claimed at any lead. See the table `skill`.")
    elif gains and "weights" in advice:
        gain = with_interval(gains[quantile], *(advice["skill_over_power_interval"][quantile] or ()))
        sentences.append(
            f"At q = {quantile}, over all leads, the Brier skill of {advice['method']} less the power mean's "
            f"is {gain}. The table `methods` judges every method's probabilities."
        )
    return sentences


def _title(summary: dict[str, Any]) -> str:
    about, lead = summary.get("about", {}), summary.get("tuning_lead")
    target = f" for {about['target']}" if about.get("target") else ""
    day = "" if lead is None else f", at day {lead:g}"
    simulated = " (simulated weather)" if about.get("simulated") else ""
    unbiased = ", with the bias removed" if summary.get("debiased") else ""
    return f"The power mean against the ensemble mean{target}{day}{unbiased}{simulated}"


def _headline(summary: dict[str, Any]) -> pd.DataFrame:
    """p_opt and the test period's relative improvement in AUC, for each quantile."""
    rows = []
    for quantile, p in summary.get("p_opt", {}).items():
        flag, ri, interval = (
            (summary.get(key) or {}).get(quantile) for key in ("p_flag", "test_ri", "test_ri_interval")
        )
        ri, low, high = rounded(ri, *(interval or ()))
        rows.append(
            (
                quantile,
                "undefined" if p is None else f"{p:.4g}" + (f" ({flag})" if flag else ""),
                ri or "undefined",
                f"{low} to {high}" if low and high else "none",
            )
        )
    return pd.DataFrame(rows, columns=["quantile", "p_opt", "test RI %", "95% interval"])
