"""What `run`, `score` and `tune` print when they finish."""

import shlex
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table

from distheat.core.digits import is_number, rounded, written

if TYPE_CHECKING:
    from distheat.core.storage import Folder
    from distheat.verify.results import Results

console = Console(markup=False, highlight=False, emoji=False)
_WIDEST_PROSE = 100  # columns


def print_closing(results: "Results", out: "Folder") -> None:
    """Print a study's findings: the skill, the paper's question and claims, other methods, and warnings."""
    from distheat.report import wording  # loads pandas

    summary = results.summary
    _line(f"\nResults{_simulated(summary)}")
    _print_opening(results)
    _prose(f"\n{wording.question(summary)}", "bold")
    _prose(summary.get("answer"))
    for paragraph in wording.explanation(summary):
        _prose(f"\n{paragraph}")
    _line(f"\nThe power mean against the mean{_at_lead(summary)}")
    _print_gains(results)
    _prose(wording.threshold_note(summary))
    if note := wording.planet_note(summary):
        _prose(f"\n{note}")
    _print_regions(results)
    _print_claims(summary)
    _line("\nAgainst each rival")
    for sentence in summary.get("verdict", []):
        _line(sentence)
    _print_aucs_beside_others(results)
    if summary.get("paper"):
        _print_paper(results)
    if warnings := [
        text for text in summary.get("warnings", []) if text != (summary.get("fit") or {}).get("note")
    ]:
        _line("".join(f"\nWarning: {warning}" for warning in warnings))
    _line(f"\nResults: {out}/results\nReport:  {out}/results/report.html")
    if summary.get("mlflow_run_id"):
        _line(f"MLflow:  distheat ui {shlex.quote(str(out))}")


def print_tuning(results: "Results") -> None:
    """Print the chosen powers, when there is no test yet."""
    from distheat.report import wording  # loads pandas

    summary = results.summary
    _line(f"\nThe power mean against the mean{_at_lead(summary)}{_simulated(summary)}")
    table = _right_aligned("quantile", "p_opt", "validation RI %")
    for row in results.tables["tuning"].to_dict("records"):
        power = _power(row) + (f" ({_flag(row)})" if _flag(row) else "")
        table.add_row(f"{row['quantile']:.10g}", power, _number(row["ri"], "+.2f"))
    console.print(table)
    for sentence in (
        wording.fit_sentence(summary),
        summary["fit"]["note"],
        wording.floor_fit_sentence(summary),
    ):
        if sentence:
            _line(sentence)
    if repeats := summary.get("repeats"):
        _line(f"That is the first of {len(repeats['seeds'])} trainings. over_repeats.csv has their mean.")
    _line(f"Tables: {summary['folder']}\nNext: distheat evaluate.")


def _print_opening(results: "Results") -> None:
    from distheat.report.events import EVENTS_QUESTION, events_opening
    from distheat.report.opening import SKILL_QUESTION, opening
    from distheat.report.repeats import REPEATS_QUESTION, repeats_opening

    for question, skill in (
        (REPEATS_QUESTION, repeats_opening(results)),
        (SKILL_QUESTION, opening(results)),
        (EVENTS_QUESTION, events_opening(results)),
    ):
        if skill is None:
            continue
        _prose(f"\n{question}", "bold")
        for answer in skill.answers:
            _prose("".join(letter if letter.isprintable() else " " for letter in answer))
        _line(f"\n{skill.title}")
        table = _right_aligned(*skill.columns)
        for row in skill.rows:
            table.add_row(*row)
        console.print(table)
        _prose(skill.note)


def _at_lead(summary: dict[str, Any]) -> str:
    return "" if summary.get("tuning_lead") is None else f", at day {summary['tuning_lead']:g}"


def _simulated(summary: dict[str, Any]) -> str:
    return " (simulated weather)" if summary.get("about", {}).get("simulated") else ""


def _print_gains(results: "Results") -> None:
    from distheat.report.wording import gains_by_quantile

    rows = gains_by_quantile(results)
    labels = [[f"{row['quantile']:.10g}", _power(row) + ("*" if _flag(row) else " ")] for row in rows]
    _print_comparisons(["q", "p_opt "], labels, rows)
    if any(map(_flag, rows)):
        _prose("* The best p is poorly located, or is the first or last one tried.")


def _print_regions(results: "Results") -> None:
    from distheat.report.wording import gains_by_region

    title, rows = gains_by_region(results)
    if rows:
        _line(f"\n{title}")
        names = [["".join(c if c.isprintable() else " " for c in str(row["name"]))] for row in rows]
        _print_comparisons(["region"], names, rows)


def _print_comparisons(columns: list[str], labels: list[list[str]], rows: list[dict[str, Any]]) -> None:
    """A table of the power mean against the mean, in which each row begins with its labels."""
    from distheat.report.wording import plain_verdict

    table = _right_aligned(*columns, "AUC of\nmean", "AUC of\npower", "test\nRI %", "95% interval")
    for column in table.columns[-4:]:
        column.no_wrap = True
    table.add_column("verdict")
    for label, row in zip(labels, rows, strict=True):
        ri, low, high = rounded(row["ri"], row.get("ri_low"), row.get("ri_high"))
        aucs = (_number(row[name], ".3f") for name in ("auc_mean", "auc_power"))
        table.add_row(
            *label, *aucs, ri or "undefined", f"{low} to {high}" if low else "none", plain_verdict(row)
        )
    console.print(table)


def _print_claims(summary: dict[str, Any]) -> None:
    from distheat.report.wording import fit_sentence

    if claims := summary.get("claims"):
        _line("\nThe four claims of the paper that proposed the power mean (95% intervals in brackets)")
        for number, claim in enumerate(claims.values(), 1):
            _line(f"{number}. {claim['statement']}: {claim['verdict']}. {claim['evidence']}")
    if sentences := list(filter(None, (fit_sentence(summary), (summary.get("fit") or {}).get("note")))):
        _line(" ".join(sentences))


def _right_aligned(*columns: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
    for column in columns:
        table.add_column(column, justify="right", overflow="fold")
    return table


def _power(row: dict[str, Any]) -> str:
    """The p_opt of a row of `tuning.csv`."""
    return _number(row["p_opt"], ".3g" if row["p_opt"] < 100 else ".0f")


def _flag(row: dict[str, Any]) -> str:
    """Why that p_opt is doubtful, "edge" or "flat". Empty if it is not."""
    return row["flag"] if row["flag"] in ("edge", "flat") else ""


def _print_aucs_beside_others(results: "Results") -> None:
    """A table for the user's own methods, and one for each reference, on the cases that it covers."""
    from distheat.report.labels import PAPERS_METHOD, beside_reference, of_kind

    if own := of_kind(results, "user"):
        _print_aucs(results, "test", ["mean", PAPERS_METHOD, *own], "Test AUC of your methods")
    for split in results.tables["auc"]["split"].unique():
        if (name := split.removeprefix("test:")) != split:
            _print_aucs(
                results, split, beside_reference(results, name), f"Test AUC on the cases that {name} covers"
            )


def _print_aucs(results: "Results", split: str, methods: list[str], title: str) -> None:
    """At the tuning lead, or the nearest that has cases."""
    auc = results.tables["auc"]
    rows = auc[(auc["split"] == split) & auc["method"].isin(methods) & (auc["cases"] > 0)]
    lead = results.summary.get("tuning_lead")
    if lead is not None and len(rows):
        lead = min(rows["lead"], key=lambda other: abs(other - lead))
        rows = rows[rows["lead"] == lead]
    methods = [method for method in methods if method in set(rows["method"])]
    _line(f"\n{title}{'' if lead is None else f', at day {lead:g}'}")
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


def _number(value: Any, form: str) -> str:
    return written(value, form) if is_number(value) else "undefined"


def _prose(text: str | None, style: str | None = None) -> None:
    """A paragraph, broken between words."""
    if text:
        console.print(text, style=style, width=min(console.width, _WIDEST_PROSE))


def _line(text: str) -> None:
    """Text without added line breaks, so that a search of a log finds any phrase of it."""
    console.print(text, soft_wrap=True)
