"""The report: one HTML page that needs no other file, no script and no network."""

import base64
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from distheat.core.redaction import redact
from distheat.report import skill_wording, wording
from distheat.report.labels import SIMULATED_LABEL, described, event_label, lead_label, lookup
from distheat.report.page_tables import (
    by_lead_range,
    by_region,
    detail_tables,
    flattened,
    headline,
    minus_signs,
    number,
    opening_table,
)
from distheat.verify.results import Results

# In the order of the page. A key also stands for the names that add "_something" to it.
_CAPTIONS = {
    "skill_by_method": "How good each method's probabilities are, once calibrated on the validation period. "
    "1 is perfect, and 0 is a constant forecast of the event rate.",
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
    "brier_skill": "Above zero, the probabilities beat a constant forecast of the event rate.",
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


@dataclass(frozen=True)
class Picture:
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
    opening = skill_wording.opening(results)
    templates.filters["minus_signs"] = minus_signs
    page = templates.get_template("report.html").render(
        name=about.get("name") or "Report",
        simulated=SIMULATED_LABEL if about.get("simulated") else None,
        subject=_subject(summary),
        verdict=summary.get("verdict") or [],
        warnings=summary.get("warnings") or [],
        opening=opening,
        opening_question=skill_wording.QUESTION,
        opening_table=opening and opening_table(opening),
        question=wording.question(summary),
        answer=summary.get("answer"),
        explanation=wording.explanation(summary),
        planet=wording.planet_note(summary),
        headline=headline(results),
        regions=by_region(results),
        pooled=by_lead_range(results),
        claims=list((summary.get("claims") or {}).values()),
        remarks=list(filter(None, [wording.threshold_note(summary), *_bootstrap(summary)])),
        fits=[*_fit(summary), *_paper(summary)],
        methods=[(one["label"], one["description"]) for one in described(results).values()]
        if summary.get("methods")
        else [],
        pictures=list(_pictures(figures)),
        tables=list(detail_tables(results)),
        data=list(flattened(about.get("data"))),
        notes=about.get("notes") or [],
        settings=list(flattened(about.get("settings"))),
        versions=list(flattened(about.get("versions"))),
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
            f"For comparison, the paper reports p = {number(paper['p_opt'], '.3g')} and a validation RI of "
            f"{number(paper['ri'], '.2f')}% on ERA5, at q = {paper['quantile']}, {lead_label(paper['lead'])}."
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
