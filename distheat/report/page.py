"""The report: one HTML page that needs no other file, no script and no network."""

import base64
import re
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from distheat.core.digits import is_number, rounded, with_interval, written
from distheat.core.redaction import redact
from distheat.report import wording
from distheat.report.events import EVENTS_QUESTION, events_opening
from distheat.report.labels import SIMULATED_LABEL, at_lead, described, event_label, lead_label, lookup
from distheat.report.opening import SKILL_QUESTION, Opening, opening
from distheat.report.repeats import REPEATS_QUESTION, repeats_opening
from distheat.verify.results import Results

# In the order of the page. A key also stands for the names that add "_something" to it.
_CAPTIONS = {
    "skill_by_method": "How good each method's probabilities are, once calibrated on the validation period. "
    "1 is perfect, and 0 is climatology: how often the event happens at that site and time of year.",
    "skill_by_event": "The same for each named event, beside the share of the raw members that have it.",
    "skill_by_season": "The same for the advised method in each season. One number for the year can hide a "
    "season without skill.",
    "skill_by_station": "The same at each station. Bars are 95% intervals.",
    "skill_map": "The same at each point. One point has few events, so look for patterns.",
    "ri_against_q": "The gain in AUC of the power mean over each rival. "
    "A bar that crosses zero shows no clear difference.",
    "ri_by_lead": "The gain over the ensemble mean at each lead. Pooling leads steadies it.",
    "auc_by_lead": "How well each method ranks events above other cases. 1 is perfect and 0.5 is chance.",
    "auc_reference": "Another forecast, compared on exactly the same cases.",
    "breakdown": "The gain over the ensemble mean in parts of the test cases. With many parts, about one "
    "interval in twenty misses its true value.",
    "ri_against_members": "The gain when fewer members are used.",
    "auc_against_p": "The curve from which p is chosen.",
    "ri_over_p_and_q": "The same curves for all quantiles, relative to the ensemble mean. These cases chose "
    "p, so the peaks flatter it.",
    "p_opt_against_q": "If the best p grows exponentially with q, the points lie on a straight line, or on "
    "the floor where that line would pass below it. Hollow points are not well located.",
    "p_by_lead": "Whether a p for each lead does better than one p for all.",
    "reliability": "How often the event followed each forecast probability.",
    "brier_skill": "Above zero, the power mean beats a constant forecast of the event rate.",
    "economic_value": "The share of a perfect forecast's savings that goes to a user who can pay a cost to "
    "avoid a loss.",
    "rank_histogram": "Where the truth falls among the sorted members, before any calibration.",
    "rmse_by_lead": "Lower is better. A well-spread ensemble has about as much spread as its mean has error.",
    "spectrum": "How much anomalies vary at each size, from the whole globe to two cells. Realistic members "
    "follow the truth.",
    "roughness": "Whether a member differs from cell to cell as much as the truth does.",
    "loss_curve": "The loss during training.",
    "members": "One forecast, and what happened.",
    "noise": "The noise that makes members differ.",
}
MOST_ROWS = 300  # of one table; its CSV file holds them all
UNDEFINED = "–"
_TITLES = {
    "skill": "Each method's skill over climatology (test, tuning lead, all cases)",
    "contingency": "Warnings by the advised method at each probability (test, tuning lead)",
    "value_by_method": "The advised method's probability to warn at, and its value (test, tuning lead)",
    "episodes": "The episodes that happened or were forecast (test)",
    "episode_skill": "Episodes by how far ahead they began (test)",
    "variables": "Errors of each variable, raw and calibrated (test)",
    "coherence": "Variogram scores of the raw members, from day to day and between variables (test)",
    "methods": "Each method's skill over a constant rate (test, tuning lead)",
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
_COUNTS = (
    "length",
    "days_apart",
    "forecasts",
    "signals",
    "episodes",
    "signalled",
    "events",
    "cases",
    "members",
    "hits",
    "misses",
    "false_alarms",
    "correct_negatives",
)
_SIGNIFICANT = ("lead", "first_lead", "last_lead", "cost_loss", "threshold", "probability", "warn_at")
# Each number with the ends of its intervals. The first interval decides the digits of all.
_WITH_INTERVALS = (
    ("ri", "ri_low", "ri_high"),
    ("estimate", "low", "high"),
    ("ri", "ri_joint_low", "ri_joint_high"),
    ("ri_within", "ri_within_low", "ri_within_high"),
)


@dataclass(frozen=True)
class Picture:
    """A figure on the page: its PNG file in base64, and its size in pixels."""

    file: str
    caption: str
    encoded: str
    width: int
    height: int


def render_page(results: Results, figures: Mapping[str, bytes]) -> str:
    """The page, with the PNG files among `figures` embedded."""
    summary = redact(results.summary)
    about = summary.get("about") or {}
    templates = Environment(
        loader=PackageLoader("distheat.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    first, events, repeats = opening(results), events_opening(results), repeats_opening(results)
    templates.filters["minus_signs"] = _minus_signs
    page = templates.get_template("report.html").render(
        name=about.get("name") or "Report",
        simulated=SIMULATED_LABEL if about.get("simulated") else None,
        subject=_subject(summary),
        verdict=summary.get("verdict") or [],
        warnings=summary.get("warnings") or [],
        opening=first,
        opening_question=SKILL_QUESTION,
        opening_table=first and _opening_table(first),
        repeats=repeats,
        repeats_question=REPEATS_QUESTION,
        repeats_table=repeats and _opening_table(repeats),
        events=events,
        events_question=EVENTS_QUESTION,
        events_table=events and _opening_table(events),
        question=wording.question(summary),
        answer=summary.get("answer"),
        explanation=wording.explanation(summary),
        planet=wording.planet_note(summary),
        headline=headline(results),
        regions=_by_region(results),
        pooled=_by_lead_range(results),
        claims=list((summary.get("claims") or {}).values()),
        remarks=list(filter(None, [wording.threshold_note(summary), *_bootstrap(summary)])),
        fits=[*_fit(summary), *_paper(summary)],
        methods=[(method["label"], method["description"]) for method in described(results).values()]
        if summary.get("methods")
        else [],
        pictures=list(_pictures(figures)),
        tables=list(detail_tables(results)),
        data=list(_flattened(about.get("data"))),
        notes=about.get("notes") or [],
        settings=list(_flattened(about.get("settings"))),
        versions=list(_flattened(about.get("versions"))),
        run_id=summary.get("mlflow_run_id"),
    )
    return page.encode(errors="backslashreplace").decode()  # a file name need not be valid Unicode


def _pictures(figures: Mapping[str, bytes]) -> Iterator[Picture]:
    for key, caption in _CAPTIONS.items():
        for file, content in figures.items():
            if file.endswith(".png") and (file == f"{key}.png" or file.startswith(f"{key}_")):
                width, height = struct.unpack(">II", content[16:24])  # from the PNG's header
                yield Picture(file, caption, base64.b64encode(content).decode(), width, height)


def _subject(summary: dict[str, Any]) -> list[str]:
    parts = [lookup(summary, "about", "target")]
    if summary.get("members"):
        parts.append(f"{summary['members']} members")
    if summary.get("tuning_lead") is not None:
        parts.append(f"p tuned at {lead_label(summary['tuning_lead'])}")
    if event := lookup(summary, "about", "event"):
        parts.append(f"event: {event_label(event)}")
    return [part for part in parts if part]


def _fit(summary: dict[str, Any]) -> Iterator[str]:
    if sentence := wording.fit_sentence(summary):
        yield sentence
    yield from _note(summary, summary.get("fit") or {})


def _paper(summary: dict[str, Any]) -> Iterator[str]:
    if paper := summary.get("paper"):
        yield (
            f"For comparison, the paper reports p = {_number(paper['p_opt'], '.3g')} and a validation RI of "
            f"{_number(paper['ri'], '.2f')}% on ERA5, at q = {paper['quantile']}, "
            f"{lead_label(paper['lead'])}."
        )


def _bootstrap(summary: dict[str, Any]) -> Iterator[str]:
    bootstrap = summary.get("bootstrap") or {}
    bracketed = any(ends and None not in ends for ends in (summary.get("test_ri_interval") or {}).values())
    if bracketed and all(bootstrap.get(key) for key in ("resamples", "blocks", "block_days")):
        yield (
            "Brackets hold 95% intervals from a paired block bootstrap: {resamples:,} resamples of "
            "{blocks:,} blocks of {block_days:g} days.".format(**bootstrap)
        )
        if (longest := bootstrap.get("longest_block_days", 0)) > bootstrap["block_days"]:
            yield f"Where blocks of up to {longest:g} days give a wider interval, that one is shown."
    yield from _note(summary, bootstrap)


def _note(summary: dict[str, Any], part: dict[str, Any]) -> list[str]:
    """The note on a part of the summary, unless the page shows it already."""
    shown = [*(summary.get("verdict") or []), *(summary.get("warnings") or [])]
    note = part.get("note")
    return [note] if note and not any(note in sentence for sentence in shown) else []


@dataclass(frozen=True)
class Table:
    """A table on the page, as text. `left_out` counts the rows that only its CSV `file` holds."""

    title: str
    file: str
    columns: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    left_out: int = 0


def _minus_signs(text: str) -> str:
    """The text with each hyphen that begins a number set as a minus sign."""
    return re.sub(r"(?<![\w-])-(?=\d)", "−", text)


def _number(value: Any, form: str) -> str:
    """A number in the given format, or a dash if it is undefined."""
    return _minus_signs(written(value, form)) if is_number(value) else UNDEFINED


def _cell(column: str, value: Any) -> str:
    """One value of a table, in the form that its column takes."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if pd.isna(value):
        return "" if column in ("flag", "size", "fallback") else UNDEFINED
    if (prefix := column.split("_")[0]) in ("ri", "p"):
        return _number(value, "+.3f" if prefix == "ri" else ".4g")
    forms = {".10g": _EXACT, ",.0f": _COUNTS, ".4g": _SIGNIFICANT}
    return _number(value, next((form for form, columns in forms.items() if column in columns), ".4f"))


def _cells(row: dict[str, Any], labels: Mapping[str, str]) -> list[str]:
    """A row of a table, in which a gain has the digits that its interval supports."""
    cells = {column: _cell(column, value) for column, value in row.items()}
    cells |= {
        column: labels.get(cells[column], cells[column]) for column in ("method", "rival") if column in row
    }
    for columns in reversed(_WITH_INTERVALS):
        if all(column in row for column in columns):
            value, low, high = (row[column] for column in columns)
            texts = (_minus_signs(text or UNDEFINED) for text in rounded(value, low, high))
            cells.update(zip(columns, texts, strict=True))
    return list(cells.values())


def _comparison(row: dict[str, Any]) -> list[str]:
    """The cells of the power mean against the mean: both AUCs, RI with its interval, and the verdict."""
    gain = (
        with_interval(row["ri"], row.get("ri_low"), row.get("ri_high")) if is_number(row["ri"]) else UNDEFINED
    )
    aucs = " → ".join(_number(row[name], ".3f") for name in ("auc_mean", "auc_power"))
    return [aucs, _minus_signs(gain), wording.plain_verdict(row) or UNDEFINED]


def _opening_table(opening: Opening) -> Table:
    """The skill of the main methods at a few leads."""
    columns = [column if "_" in column else column[:1].upper() + column[1:] for column in opening.columns]
    rows = opening.rows
    cells = [
        [row[0], *(_minus_signs(text.replace("undefined", UNDEFINED)) for text in row[1:])] for row in rows
    ]
    return Table(opening.title, "", columns, [place > 0 for place in range(len(columns))], cells)


def headline(results: Results) -> Table | None:
    """The table with a row for each quantile: the chosen p, and what it gains over the mean."""
    rows = []
    for row in wording.gains_by_quantile(results):
        power, low, high = (
            _number(row[column], ".3g" if row["p_opt"] < 100 else ".0f")
            for column in ("p_opt", "p_low", "p_high")
        )
        power += "" if UNDEFINED in (low, high) else f" ({low} to {high})"
        flag = _cell("flag", row["flag"])
        rows.append(
            [
                _cell("quantile", row["quantile"]),
                *_comparison(row),
                power + (f", {_FLAGS.get(flag, flag)}" if flag else ""),
            ]
        )
    lead = results.summary.get("tuning_lead")
    columns = ["Quantile", *_COMPARISON, "Best p"]
    return (
        Table(at_lead("At each quantile", lead), "", columns, [False] * len(columns), rows) if rows else None
    )


def _by_region(results: Results) -> Table | None:
    """The same comparison in each of `evaluate.regions`, at one quantile."""
    title, rows = wording.gains_by_region(results)
    columns, cells = ["Region", *_COMPARISON], [[str(row["name"]), *_comparison(row)] for row in rows]
    return Table(title, "", columns, [False] * len(columns), cells) if rows else None


def _by_lead_range(results: Results) -> Table | None:
    """RI over the mean, with its interval, pooled over each range of leads."""
    columns, rows = wording.pooled_gains(results)
    cells = [list(map(_minus_signs, row)) for row in rows]
    return (
        Table("RI in per cent, pooled over leads", "", columns, [False] * len(columns), cells)
        if rows
        else None
    )


def detail_tables(results: Results) -> Iterator[Table]:
    """Each table that the page shows, cut to its most useful rows."""
    methods = (results.summary.get("event_methods") or {}) | described(results)
    labels = {name: method["label"] for name, method in methods.items()}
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
    if name == "skill":
        rows = rows[rows["subset"] == "all"]
    if name in ("contingency", "value_by_method"):
        rows = rows[rows["method"] == lookup(results.summary, "advice", "method")]
    if "tuning lead" in _TITLES[name] and lead is not None:
        own = {event: about["lead"] for event, about in (results.summary.get("events") or {}).items()}
        rows = rows[
            rows["lead"] == (rows["event"].map(own).fillna(lead) if "event" in rows and own else lead)
        ]
    if name == "events" and (lookup(results.summary, "about", "event", "spell_days") or 1) > 1:
        return rows.rename(columns={"expected": "expected_daily_rate"})  # a spell's own is not known
    return rows.drop(columns="evidence") if name == "claims" else rows


def _flattened(tree: Mapping[str, Any] | None, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Nested settings or facts, as pairs of a dotted key and its value."""
    for key, value in (tree or {}).items():
        if isinstance(value, Mapping) and value:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", _plain(value)


def _plain(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_plain, value))}]"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return str(value)
