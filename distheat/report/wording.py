"""What the terminal and the page both say first: the skill, and then the paper's question in plain words."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from distheat.core.digits import is_number, with_interval, written
from distheat.events import Event, event_of
from distheat.report.labels import PAPERS_METHOD, described, lookup, of_kind, planet
from distheat.settings.data import SIMULATED_ZONES
from distheat.settings.verify import EventSettings
from distheat.verify.results import Results

SKILL_QUESTION = "How skilful are the probabilities of an extreme, to which lead, and by which method?"
_SHOWN_LEADS = 5
_SHOWN_QUANTILE = 0.9  # of a table that has room for one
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


class Opening(NamedTuple):
    """The answers to `SKILL_QUESTION`, and a table of the main methods' skill with a note on reading it."""

    answers: list[str]
    title: str  # of the table
    columns: list[str]
    rows: list[list[str]]
    note: str


def opening(results: Results) -> Opening | None:
    """The opening, at the quantile nearest to 0.9 that has a skill. None if the results advise no method."""
    advice, table = results.summary.get("advice"), results.tables.get("methods")
    if not advice or table is None or table.empty:
        return None
    method = advice["method"]
    judged = table[table["brier_skill"].notna()]
    quantile = min((table if judged.empty else judged)["quantile"], key=lambda q: abs(q - _SHOWN_QUANTILE))
    rows = table[(table["quantile"] == quantile) & (table["cases"] > 0)]
    own = rows[rows["method"] == method].reset_index(drop=True)
    at = {key: value[str(float(quantile))] for key, value in advice.items() if isinstance(value, Mapping)}
    event = f"{_event(results.summary).name(quantile)} (q = {quantile:.10g})"
    answers = [_how_skilful(own, event, results.summary), *_to_which_lead(own, at), _which_method(method, at)]
    skills = rows.groupby("method")["brier_skill"].mean().dropna()
    baselines = of_kind(results, "baseline")
    baseline = skills[skills.index.isin(baselines)].nlargest(1)
    answers += [
        f"But the baseline {name} does as well without the ensemble: over all leads its Brier skill is "
        f"{_skill(skill)}, against {_skill(skills[method])}."
        for name, skill in baseline[baseline >= skills.get(method, np.inf)].items()
    ]
    places = _spread_leads(len(own))
    cells = [
        [name, *(_skill(value) for value in rows["brier_skill"][rows["method"] == name].iloc[places])]
        for name in (*_shown_methods(results, method), *baseline.index)
    ]
    return Opening(
        answers,
        f"Brier skill in the test period, at q = {quantile:.10g}",
        ["method", *(_day(lead) or "skill" for lead in own["lead"].iloc[places])],
        cells,
        "Brier skill is 1 for a perfect forecast, and 0 for always forecasting how often the event happens. "
        "Brackets hold 95% intervals. methods.csv has every method, quantile and lead.",
    )


def _how_skilful(own: pd.DataFrame, event: str, summary: Mapping[str, Any]) -> str:
    known = own[own["brier_skill"].notna()]
    if known.empty:
        return "Skill cannot be measured: the test period has only events or none."
    tuned = known[known["lead"] == summary.get("tuning_lead")]
    later = tuned if len(tuned) and tuned.index[0] != known.index[0] else known.tail(1)
    parts = []
    for row in pd.concat([known.head(1), later]).drop_duplicates("lead").itertuples():
        low, high = _skill(row.brier_skill_low), _skill(row.brier_skill_high)
        ends = f" ({low} to {high})" if is_number(row.brier_skill_low) else ""
        parts.append(_skill(row.brier_skill) + ends + (f" at {_day(row.lead)}" if _day(row.lead) else ""))
    return f"For {event}, the Brier skill is {' and '.join(parts)}."


def _to_which_lead(own: pd.DataFrame, at: Mapping[str, Any]) -> list[str]:
    count = at["skilful_leads"]
    if own["brier_skill"].isna().all():
        return []
    if own["brier_skill_low"].isna().all():
        return ["The test period has too few days or events to tell to which lead there is skill."]
    if len(own) == 1:
        return [f"That is {'clearly' if count else 'not clearly'} above zero. No other lead was scored."]
    if not count:
        return ["At the first lead, skill is not clearly above zero."]
    last = ", the last that was scored" if count == len(own) else ""
    return [f"Skill is clearly above zero at every lead up to {_day(at['skilful_to'])}{last}."]


def _which_method(method: str, at: Mapping[str, Any]) -> str:
    if "weights" not in at:
        return (
            f"These are the probabilities of {method}. The study has no blend of methods. If an earlier "
            "release began it, delete its folders `evaluate` and `results` and run it again to add one."
        )
    shares = sorted(at["weights"].items(), key=lambda item: -item[1])
    mix = [f"{share:.0%} {name}" for name, share in shares if share >= 0.005]
    chosen = shares[0][0] if len(mix) == 1 else f"on average {', '.join(mix[:-1])} and {mix[-1]}"
    gain, ends = at["skill_over_power"], at["skill_over_power_interval"] or ()
    if gain is None:
        return f"Use the method {method}, for which validation chose {chosen}."
    amount = f"Over all leads, its Brier skill less the power mean's is {with_interval(gain, *ends)}"
    if ends and ends[1] < 0:
        return f"Validation chose {chosen} for the method {method}, but the test favours power. {amount}."
    doubt = ", which is no clear gain" if ends and ends[0] <= 0 else ""
    return f"Use the method {method}, for which validation chose {chosen}. {amount}{doubt}."


def _shown_methods(results: Results, advised: str) -> list[str]:
    """The advised method, what it may be made of, the paper's pair, and a user's own methods."""
    fitted, own = of_kind(results, "fitted"), of_kind(results, "user")
    names = [advised, *reversed(fitted), PAPERS_METHOD, "mean", "efi", *own]
    return [name for name in dict.fromkeys(names) if name in described(results)]


def _spread_leads(count: int) -> list[int]:
    """The positions of a few leads, closer together at first, where skill changes fastest."""
    if count <= _SHOWN_LEADS:
        return list(range(count))
    wanted = np.linspace(0, 1, _SHOWN_LEADS) ** 1.3 * (count - 1)
    return sorted({round(place) for place in wanted})


def _day(lead: float) -> str:
    return "" if math.isnan(lead) else f"day {lead:.4g}"


def _skill(value: float) -> str:
    return written(value, ".2f") if is_number(value) else "undefined"


def _event(summary: Mapping[str, Any]) -> Event:
    return event_of(EventSettings(**(lookup(summary, "about", "event") or {})))


def question(summary: Mapping[str, Any]) -> str:
    """The paper's question, as it applies to a study. `summary["answer"]` answers it."""
    side = "lowest" if _event(summary).tail == "cold" else "highest"
    unbiased = ", once its bias is removed" if summary.get("debiased") else ""
    return f"Do warnings of extremes improve if an ensemble's {side} members count for more{unbiased}?"


def explanation(summary: Mapping[str, Any]) -> list[str]:
    """Two short paragraphs that define the terms of the first table."""
    members = f"{summary['members']} " if summary.get("members") else ""
    event = _event(summary)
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
    quantile = min(regions["quantile"], key=lambda other: abs(other - _SHOWN_QUANTILE))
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
