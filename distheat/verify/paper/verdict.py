"""Judges each comparison of the power mean with a competing method, and puts it into sentences.

Two questions are kept apart. A gain is *real* if its interval excludes zero: that is its `verdict`. It is
*large enough to matter* if its interval lies beyond `evaluate.meaningful_gain`: that is its `size`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from distheat.core.digits import rounded
from distheat.events.event import at_quantiles
from distheat.verify.bootstrap import LEVEL, Gain

IDENTICAL = "identical members"
# The count of members is 0 in most cases of a rare event, so any score that ranks those cases beats it.
# A gain over it is claimed only if it survives when the count's ties are broken.
COUNT, UNTIED_COUNT = "fraction", "fraction_tiebreak"
THROUGH_TIES = "better only if ties stand"
# A score that knows where and when events are common gains AUC without knowing the weather.
ONLY_CLIMATOLOGY = {"better": "better only through climatology", "worse": "worse only through climatology"}
WITHOUT_SKILL = "no skill to compare"

# By verdict and size. A size of None stands for all that are not listed.
_PHRASES = {
    ("better", "meaningful"): "beats {}",
    ("better", "uncertain"): "is ahead of {}, by a margin that may be too small to matter,",
    ("better", "negligible"): "is ahead of {}, but by too little to matter,",
    ("worse", "meaningful"): "loses to {}",
    ("worse", "uncertain"): "is behind {}, by a margin that may be too small to matter,",
    ("worse", "negligible"): "is behind {}, but by too little to matter,",
    (ONLY_CLIMATOLOGY["better"], None): "gains on {} only by knowing the site and the season,",
    (ONLY_CLIMATOLOGY["worse"], None): "trails {} only by knowing less of the site and the season,",
    (WITHOUT_SKILL, None): "has no clear skill, and so no gain is claimed over {},",
    ("no clear difference", "negligible"): "is as good as {}, for practical purposes,",
    ("no clear difference", None): "does not clearly differ from {}",
    ("no interval", None): "cannot be judged against {}, for want of an interval,",
    ("undefined", None): "cannot be compared with {}, since AUC is undefined,",
}


def judge(gain: Gain) -> np.ndarray:
    """The verdict on each gain: "better", "worse", "no clear difference", "no interval" or "undefined"."""
    cases = (np.isnan(gain.ri), np.isnan(gain.low), gain.low > 0, gain.high < 0)
    return np.select(cases, ("undefined", "no interval", "better", "worse"), "no clear difference")


def size_of(low: Any, high: Any, meaningful: float) -> np.ndarray:
    """The size of a gain or loss with this interval, which says whether it is large enough to matter.

    It is "meaningful" if the whole interval lies beyond ±`meaningful`, "negligible" if the whole lies within,
    and else "uncertain". Without an interval the text is empty.
    """
    beyond = (low > meaningful) | (high < -meaningful)
    within = (low >= -meaningful) & (high <= meaningful)
    return np.select((np.isnan(low), beyond, within), ("", "meaningful", "negligible"), "uncertain")


def discounting_ties(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The comparisons, with each win over the count of members marked if breaking its ties undoes it.

    Rows that agree in `keys` are about the same cases.
    """
    untied = rows[(rows["rival"] == UNTIED_COUNT) & (rows["verdict"] == "better")]
    survives = rows[keys].merge(untied[keys], how="left", indicator=True)["_merge"].to_numpy() == "both"
    undone = (rows["rival"] == COUNT) & (rows["verdict"] == "better") & ~survives
    return rows.assign(verdict=rows["verdict"].mask(undone, THROUGH_TIES), size=rows["size"].mask(undone, ""))


def discounting_climatology(rows: pd.DataFrame, informed: Any) -> pd.DataFrame:
    """The comparisons, with each difference marked that says nothing of forecasting the weather.

    That is one of which under half is left among cases of like climatology, and not clearly any; and a gain
    in a row that is not `informed`, because the power mean has no skill there.
    """
    verdict = rows["verdict"]
    if "ri_within" in rows:
        sign = np.sign(rows["ri"])
        is_left = np.minimum(sign * rows["ri_within_low"], sign * rows["ri_within_high"]) > 0
        explained = ~is_left & (rows["ri_within"] / rows["ri"] < 0.5) & verdict.isin(list(ONLY_CLIMATOLOGY))
        verdict = verdict.mask(explained, verdict.map(ONLY_CLIMATOLOGY))
    verdict = verdict.mask(verdict.isin(["better", THROUGH_TIES]) & ~informed, WITHOUT_SKILL)
    return rows.assign(verdict=verdict, size=rows["size"].where(verdict == rows["verdict"], ""))


def answer(rivals: pd.DataFrame, meaningful: float) -> str:
    """One sentence on whether the power mean does better than the mean at the tuning lead.

    It rests on the joint intervals, so that one lucky quantile among many does not make it yes.
    """
    rows = rivals[(rivals["rival"] == "mean") & rivals["ri_joint_low"].notna()]
    low, high = rows["ri_joint_low"], rows["ri_joint_high"]
    if (rivals["verdict"] == IDENTICAL).any():
        return "No: the members are identical, so there is nothing to weigh."
    if rows.empty:
        return "There are too few test cases to tell."
    hollow = rows["verdict"].isin([ONLY_CLIMATOLOGY["better"], WITHOUT_SKILL]) & (low > 0)
    if hollow.any() and not (low[~hollow] > 0).any():
        if (rows["verdict"][hollow] == WITHOUT_SKILL).any():
            return "No gain is claimed: where the power mean ranks cases better, it has no clear skill."
        return "No: any gain comes from knowing the site and the season, and not from skill in forecasting."
    low, high = low.mask(hollow, -np.inf), high.mask(rows["verdict"] == ONLY_CLIMATOLOGY["worse"], np.inf)
    if (low > 0).any() and (high < 0).any():
        gains, losses = (at_quantiles(rows["quantile"][side]) for side in (low > 0, high < 0))
        return f"It depends on the quantile: the power mean gains at {gains}, and loses at {losses}."
    if (size_of(low, high, meaningful) == "negligible").all():
        return f"No: the power mean's AUC is within {meaningful:g}% of the mean's, too close to matter."
    if (high < 0).any():
        losses = at_quantiles(rows["quantile"][high < 0])
        return f"No: the power mean loses at {losses}, and gains nowhere clearly."
    if (low > meaningful).any():
        best = rows[low > meaningful].nlargest(1, "ri").iloc[0]
        gain = rounded(best["ri"], best["ri_low"], best["ri_high"], sign="")[0]
        return f"Yes: the power mean raises AUC by up to {gain}%, at {at_quantiles([best['quantile']])}."
    if (low > 0).any():
        where = at_quantiles(rows["quantile"][low > 0])
        return f"A little: the power mean gains at {where}, but perhaps by too little to matter."
    return "Not clearly: over all quantiles together, any gain is within what chance could give."


def verdict(rivals: pd.DataFrame, phrases: Mapping[str, str]) -> list[str]:
    """Sentences from the rows of `rivals.csv`, one for each method that `phrases` names in words."""
    if (rivals["verdict"] == IDENTICAL).any():
        return ["The members are identical, so the power mean equals the mean and there is no gain."]
    if not rivals["ri_low"].notna().any():
        return ["Without intervals, no gain is claimed over the ensemble mean or any other rival."]
    rows = {name: rivals[rivals["rival"] == name] for name in phrases}
    sentences = {name: _against(phrase, rows[name]) for name, phrase in phrases.items()}
    if COUNT in sentences:
        sentences[COUNT] = _against_the_count(phrases[COUNT], rows[COUNT], sentences.pop(UNTIED_COUNT, ""))
    return list(sentences.values())


def _against_the_count(competitor: str, rows: pd.DataFrame, untied: str) -> str:
    """The sentence on the count with its ties broken, and after it the gain that the ties would give."""
    known = rows[rows["ri"].notna()]
    tied = f" With its ties left standing, {competitor} would give {_amount(known)}." if len(known) else ""
    return untied + tied


def _against(competitor: str, rows: pd.DataFrame) -> str:
    """One sentence, with a clause for each kind of outcome and the quantiles that have it."""
    kinds = [
        key if key in _PHRASES else (key[0], None) for key in zip(rows["verdict"], rows["size"], strict=True)
    ]
    clauses: list[str] = []
    for kind, phrase in _PHRASES.items():
        if not (chosen := rows[[row_kind == kind for row_kind in kinds]]).empty:
            every = "any quantile" if phrase.startswith(("does not", "cannot")) else "every quantile"
            where = every if len(chosen) == len(rows) > 1 else at_quantiles(chosen["quantile"])
            amount = "" if kind[0] == "undefined" else f" ({_amount(chosen)})"
            clauses.append(f"{phrase.format('it' if clauses else competitor)} at {where}{amount}")
    return f"The power mean {'; '.join(clauses)}."


def _amount(rows: pd.DataFrame) -> str:
    """One row's RI with its interval, or the range of several rows' RI."""
    least, most = (
        rounded(*row) for row in rows.sort_values("ri")[["ri", "ri_low", "ri_high"]].to_numpy()[[0, -1]]
    )
    if len(rows) > 1:
        return f"RI from {least[0]}% to {most[0]}%"
    return f"RI {least[0]}%" + (f", {LEVEL:.0%} interval {least[1]} to {least[2]}" if least[1] else "")
