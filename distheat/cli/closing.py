"""The table that a command ends with."""

import math
import shlex
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    from distheat.core.storage import Folder
    from distheat.verify.results import Results

console = Console(markup=False, highlight=False, emoji=False)


def print_closing(results: "Results", out: "Folder") -> None:
    summary = results.summary
    table = _table(summary, "test RI %", "95% interval")
    for quantile in summary["p_opt"]:
        interval = (summary.get("test_ri_interval") or {}).get(quantile)
        table.add_row(
            *_tuned(summary, quantile), _number(summary["test_ri"][quantile], "+.2f"), _range(interval)
        )
    console.print(table)
    _print_fit(summary)
    for sentence in summary.get("verdict", []):
        _line(sentence)
    for split in results.tables["auc"]["split"].unique():
        if split.startswith("test:"):
            _print_reference(results, split)
    if summary.get("paper"):
        _print_paper(results)
    for warning in summary.get("warnings", []):
        if warning != (summary.get("fit") or {}).get("note"):
            _line(f"Warning: {warning}")
    _line(f"\nResults: {out}/results\nReport:  {out}/results/report.html")
    if summary.get("mlflow_run_id"):
        _line(f"MLflow:  distheat ui {shlex.quote(str(out))}")


def print_tuning(results: "Results") -> None:
    summary = results.summary
    table = _table(summary, "validation RI %")
    for quantile, ri in zip(summary["p_opt"], results.tables["tuning"]["ri"], strict=True):
        table.add_row(*_tuned(summary, quantile), _number(ri, "+.2f"))
    console.print(table)
    _print_fit(summary)
    _line(f"Tables: {summary['folder']}\nNext: distheat evaluate.")


def _table(summary: dict[str, Any], *columns: str) -> Table:
    lead = summary.get("tuning_lead")
    simulated = " (simulated weather)" if summary.get("about", {}).get("simulated") else ""
    _line(f"\nThe power mean against the mean{'' if lead is None else f', at day {lead:g}'}{simulated}")
    return _right_aligned("quantile", "p_opt", *columns)


def _right_aligned(*columns: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    for column in columns:
        table.add_column(column, justify="right")
    return table


def _tuned(summary: dict[str, Any], quantile: str) -> tuple[str, str]:
    p, flag = summary["p_opt"][quantile], (summary.get("p_flag") or {}).get(quantile)
    return quantile, _number(p, ".4g") + (f" ({flag})" if flag and p is not None else "")


def _print_fit(summary: dict[str, Any]) -> None:
    fit = summary.get("fit") or {}
    if fit.get("slope") is not None:
        _line(
            f"Fit: ln p_opt = {fit['slope']:.2f} q {fit['intercept']:+.2f}, r² = {_number(fit['r2'], '.2f')}."
        )
    if fit.get("note"):
        _line(fit["note"])


def _print_reference(results: "Results", split: str) -> None:
    name, auc = split.removeprefix("test:"), results.tables["auc"]
    methods = ["mean", "power", name, "persistence"]
    rows = auc[(auc["split"] == split) & auc["method"].isin(methods) & (auc["cases"] > 0)]
    lead = results.summary.get("tuning_lead")
    if lead is not None and len(rows):
        lead = min(rows["lead"], key=lambda other: abs(other - lead))
        rows = rows[rows["lead"] == lead]
    methods = [method for method in methods if method in set(rows["method"])]
    _line(f"\nTest AUC on the cases that {name} covers{'' if lead is None else f', at day {lead:g}'}")
    table = _right_aligned("quantile", *methods)
    for quantile, group in rows.groupby("quantile"):
        by_method = dict(zip(group["method"], group["auc"], strict=True))
        table.add_row(f"{quantile:g}", *(_number(by_method.get(method), ".4f") for method in methods))
    console.print(table)


def _print_paper(results: "Results") -> None:
    paper, tuning = results.summary["paper"], results.tables["tuning"]
    _line(f"\nBeside the paper: validation, q = {paper['quantile']}, day {paper['lead']}")
    table = _right_aligned("", "p_opt", "RI %")
    table.add_row("the paper, on ERA5", f"{paper['p_opt']:g}", f"{paper['ri']:+.2f}")
    if results.summary.get("tuning_lead") == paper["lead"]:
        for row in tuning[tuning["quantile"] == paper["quantile"]].itertuples():
            table.add_row("this run", _number(row.p_opt, ".4g"), _number(row.ri, "+.2f"))
    console.print(table)


def _number(value: float | None, form: str) -> str:
    return "undefined" if value is None or math.isnan(value) else format(value, form)


def _range(interval: list | None) -> str:
    return "none" if not interval or None in interval else "{:+.2f} to {:+.2f}".format(*interval)


def _line(text: str) -> None:
    console.print(text, soft_wrap=True)
