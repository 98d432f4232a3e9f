"""The paper's question and its answer in plain words, as the terminal and the page both give them."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from distheat.core.digits import with_interval, written
from distheat.events import Event, event_of
from distheat.report.labels import lookup, planet
from distheat.settings.data import SIMULATED_ZONES
from distheat.settings.verify import EventSettings
from distheat.verify.encoding import main_quantile
from distheat.verify.results import Results

_ZONES = (
    "This toy planet is built to favour the power mean. Its south is steady, its north is erratic, and the "
    "belt between changes with the soil's wetness, so some forecasts can be much surer than others. An "
    "unsure forecast can end in an extreme although its mean is mild, and only the members show that. "
    "Expect a gain where sure and unsure forecasts compete, and none where all are alike."
)
_SIZED_VERDICTS = {
    ("better", "uncertain"): "better, may not matter",
    ("better", "negligible"): "negligibly better",
    ("worse", "uncertain"): "worse, may not matter",
    ("worse", "negligible"): "negligibly worse",
    ("no clear difference", "negligible"): "as good",
}


def study_event(summary: Mapping[str, Any]) -> Event:
    """The event of a study, as its summary describes it."""
    return event_of(EventSettings(**(lookup(summary, "about", "event") or {})))


def question(summary: Mapping[str, Any]) -> str:
    """The paper's question, as it applies to a study. `summary["answer"]` answers it."""
    side = "lowest" if study_event(summary).tail == "cold" else "highest"
    unbiased = ", once its bias is removed" if summary.get("debiased") else ""
    return f"Do warnings of extremes improve if an ensemble's {side} members count for more{unbiased}?"


def explanation(summary: Mapping[str, Any]) -> list[str]:
    """Two short paragraphs that define the terms of the first table."""
    members = f"{summary['members']} " if summary.get("members") else ""
    event = study_event(summary)
    side = "lowest" if event.tail == "cold" else "highest"
    span, extreme = ("day", "a value in ") if event.days == 1 else ("spell", "")
    return [
        f"Each forecast has {members}members: possible outcomes for one place and {span}. The usual warning "
        f"goes by their mean. The power mean leans towards the {side}, the more so the larger its exponent "
        f"p. An extreme at quantile q = 0.9 is {extreme}{event.name(0.9)} for its place and season.",
        "AUC is the chance that an extreme got a stronger warning than an ordinary case: 0.5 is guessing "
        "and 1 is perfect. RI is the power mean's gain, in per cent of the mean's AUC. The best p, p_opt, "
        "is chosen on a validation period and judged on a separate test period.",
    ]


def planet_note(summary: Mapping[str, Any]) -> str | None:
    """A paragraph on how the demo's planet was built, for a study that ran on it."""
    return _ZONES if planet(summary) == SIMULATED_ZONES else None


def threshold_note(summary: Mapping[str, Any]) -> str | None:
    """A sentence on what the verdicts take for real, and for large enough to matter."""
    if (threshold := summary.get("meaningful_gain")) is None:
        return None
    return (
        "A gain is real if its 95% interval excludes zero, and matters if the interval lies above "
        f"{threshold:g}% (evaluate.meaningful_gain)."
    )


def plain_verdict(row: Mapping[str, Any]) -> str:
    """A comparison's verdict and size together, in a few words."""
    verdict = row.get("verdict")
    return _SIZED_VERDICTS.get((verdict, row.get("size", "")), verdict) if isinstance(verdict, str) else ""


def gains_by_quantile(results: Results) -> list[dict[str, Any]]:
    """For each quantile, its row of `tuning.csv` with the test AUCs and gain over the mean at that lead."""
    tuning, rivals, auc = (results.tables.get(name, pd.DataFrame()) for name in ("tuning", "rivals", "auc"))
    gains = {row["quantile"]: row for row in rivals.to_dict("records") if row["rival"] == "mean"}
    lead, rows = results.summary.get("tuning_lead"), []
    tested = auc[(auc["split"] == "test") & ((auc["lead"] == lead) | (lead is None))] if len(auc) else auc
    aucs = {(row["method"], row["quantile"]): row["auc"] for row in tested.to_dict("records")}
    for row in tuning.to_dict("records"):
        quantile = row["quantile"]
        pair = {name: aucs.get((name.removeprefix("auc_"), quantile)) for name in ("auc_mean", "auc_power")}
        rows.append({**row, "ri": None, **pair, **gains.get(quantile, {})})
    return rows


def gains_by_region(results: Results) -> tuple[str, list[dict[str, Any]]]:
    """A title, and the rows of `evaluate.regions` at one quantile, followed by all sites. No rows if none."""
    parts = results.tables.get("breakdown")
    if parts is None or (regions := parts[parts["group"] == "region"]).empty:
        return "", []
    quantile = main_quantile(regions["quantile"])
    whole = [
        row | {"name": "everywhere"} for row in gains_by_quantile(results) if row["quantile"] == quantile
    ]
    return f"By region, at q = {quantile:.10g}", regions[regions["quantile"] == quantile].to_dict(
        "records"
    ) + whole


def pooled_gains(results: Results) -> tuple[list[str], list[list[str]]]:
    """The columns and rows of a table of RI over the mean: quantiles down, and ranges of leads across."""
    pooled = results.tables.get("pooled")
    if pooled is None or (pooled := pooled[pooled["rival"] == "mean"]).empty:
        return [], []
    ranges = dict.fromkeys(zip(pooled["first_lead"], pooled["last_lead"], strict=True))
    columns = [f"Day {first:g}" if first == last else f"Days {first:g} to {last:g}" for first, last in ranges]
    rows = [
        [f"{quantile:.10g}", *(with_interval(*gain) for gain in own[["ri", "ri_low", "ri_high"]].to_numpy())]
        for quantile, own in pooled.groupby("quantile")
    ]
    return ["Quantile", *columns], rows


def fit_sentence(summary: Mapping[str, Any]) -> str | None:
    """A sentence on the paper's regression of ln p_opt on q, which ignores the ends of the grid."""
    fit = summary.get("fit") or {}
    if fit.get("slope") is None:
        return None
    slope, intercept = (
        with_interval(fit[name], *(fit.get(f"{name}_interval") or ())) for name in ("slope", "intercept")
    )
    explained = "" if fit.get("r2") is None else f", with r² = {written(fit['r2'], '.2f')}"
    return f"The paper's plain fit of ln p_opt on q has slope {slope} and intercept {intercept}{explained}."


def floor_fit_sentence(summary: Mapping[str, Any]) -> str | None:
    """A sentence on the fit that allows for the ends of the grid, for results without the paper's claims."""
    fit = summary.get("floor_fit") or {}
    if fit.get("slope") is None:
        return None
    tested = {True: " No exponential law fits.", False: " An exponential law is not rejected.", None: ""}
    slope = with_interval(fit["slope"], *(fit["slope_interval"] or ()))
    return f"Allowing for the floor at p = {fit['floor']:g}, the slope is {slope}.{tested[fit['rejected']]}"
