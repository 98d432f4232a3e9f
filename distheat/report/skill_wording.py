"""What the terminal and the page open with: how skilful the probabilities are, to which lead, and by which
method."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from distheat.core.digits import is_number, with_interval, written
from distheat.report.labels import described
from distheat.verify.results import Results

QUESTION = "How skilful are the probabilities of an extreme, to which lead, and by which method?"
_SHOWN_QUANTILE = 0.9
_SHOWN_LEADS = 5


class Opening(NamedTuple):
    answers: list[str]
    title: str  # of the table
    columns: list[str]
    rows: list[list[str]]
    note: str


def opening(results: Results) -> Opening | None:
    """At the quantile nearest to 0.9 that has a skill. None for results of an earlier release."""
    advice, table = results.summary.get("advice"), results.tables.get("methods")
    if not advice or table is None or table.empty:
        return None
    method = advice["method"]
    judged = table[table["brier_skill"].notna()]
    quantile = min((table if judged.empty else judged)["quantile"], key=lambda q: abs(q - _SHOWN_QUANTILE))
    rows = table[(table["quantile"] == quantile) & (table["cases"] > 0)]
    own = rows[rows["method"] == method].reset_index(drop=True)
    at = {key: value[str(float(quantile))] for key, value in advice.items() if isinstance(value, Mapping)}
    side = "bottom" if results.summary.get("about", {}).get("event", {}).get("tail") == "cold" else "top"
    event = f"the {side} {100 * (1 - quantile):.4g}% (q = {quantile:.10g})"
    answers = [_how_skilful(own, event, results.summary), *_to_which_lead(own, at), _which_method(method, at)]
    skills = rows.groupby("method")["brier_skill"].mean().dropna()
    baselines = [name for name, one in described(results).items() if one["kind"] == "baseline"]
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
    """The advised one, what it may be made of, the paper's pair, and a user's own."""
    kinds = {name: method["kind"] for name, method in described(results).items()}
    fitted, own = ([name for name in kinds if kinds[name] == kind] for kind in ("fitted", "user"))
    names = [advised, *reversed(fitted), "power", "mean", "efi", *own]
    return [name for name in dict.fromkeys(names) if name in kinds]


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
