"""The results in words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from distheat.verify.bootstrap import LEVEL, Gain
from distheat.verify.cases import Study
from distheat.verify.counting.groups import MOST_STATIONS
from distheat.verify.fit import at_quantiles

IDENTICAL = "identical members"
RIVALS = {
    "mean": "the ensemble mean",
    "fraction": "the fraction of members (fraction)",
    "gaussian": "a normal fitted to the members (gaussian)",
}
_RATE_ODDS = 1.3  # an event rate has parted from 1 − q when their odds differ by this factor
_NO_SKILL = 0.52  # an AUC
_MUCH_MISSING = 0.05


def judge(gain: Gain) -> np.ndarray:
    cases = (np.isnan(gain.ri), np.isnan(gain.low), gain.low > 0, gain.high < 0)
    return np.select(cases, ("undefined", "no interval", "better", "worse"), "no clear difference")


def verdict(rivals: pd.DataFrame) -> list[str]:
    """One sentence for each rival, from the rows of the tuning lead."""
    if (rivals["verdict"] == IDENTICAL).any():
        return ["The members are identical, so the power mean equals the mean and there is no gain."]
    if not rivals["ri_low"].notna().any():
        return ["Without intervals, no gain is claimed over the ensemble mean, fraction or gaussian."]
    return [_against(words, rivals[rivals["rival"] == name]) for name, words in RIVALS.items()]


def skill_warnings(auc: pd.DataFrame, rivals: pd.DataFrame, baselines: tuple[str, ...]) -> Iterator[str]:
    """RI compares two readings of one ensemble, and can be large when both are poor. From the tuning lead."""
    mean = auc[(auc["split"] == "test") & (auc["method"] == "mean")]
    if not (poor := mean[mean["auc"] <= _NO_SKILL]).empty:
        yield (
            f"At {at_quantiles(poor['quantile'])} the ensemble mean does little or no better than chance at "
            f"the tuning lead (test AUC down to {poor['auc'].min():.3f}). RI there is no sign of skill."
        )
    for name in baselines:
        rows = rivals[rivals["rival"] == name]
        if not (behind := rows[rows["ri_high"].fillna(rows["ri"]) < 0]).empty:
            yield (
                f"{name.replace('_', ' ').capitalize()} has a higher test AUC than the power mean at the "
                f"tuning lead, at {at_quantiles(behind['quantile'])}."
            )


def _against(rival: str, rows: pd.DataFrame) -> str:
    phrases = {
        "better": "beats {}",
        "worse": "loses to {}",
        "no clear difference": "does not clearly differ from {}",
        "no interval": "cannot be judged against {}, for want of an interval,",
        "undefined": "cannot be compared with {}, since AUC is undefined,",
    }
    clauses: list[str] = []
    for kind, phrase in phrases.items():
        if not (chosen := rows[rows["verdict"] == kind]).empty:
            everywhere = len(chosen) == len(rows) > 1
            every = "every quantile" if kind in ("better", "worse") else "any quantile"
            where = every if everywhere else at_quantiles(chosen["quantile"])
            size = "" if kind == "undefined" else f" ({_size(chosen)})"
            clauses.append(f"{phrase.format('it' if clauses else rival)} at {where}{size}")
    return f"The power mean {'; '.join(clauses)}."


def _size(rows: pd.DataFrame) -> str:
    if len(rows) > 1:
        return f"RI from {rows['ri'].min():+.3f}% to {rows['ri'].max():+.3f}%"
    ri, low, high = rows.iloc[0][["ri", "ri_low", "ri_high"]]
    return f"RI {ri:+.3f}%" + ("" if np.isnan(low) else f", {LEVEL:.0%} interval {low:+.3f} to {high:+.3f}")


def rate_warnings(events: pd.DataFrame) -> Iterator[str]:
    """From the rows of the tuning lead. Single days are judged, since a spell has no expected rate."""
    for split, rows in events.groupby("split", sort=False):
        rate, expected = rows["daily_rate"], rows["expected"]
        odds, fair = rate * (1 - expected), expected * (1 - rate)
        parted = rows[(odds > _RATE_ODDS * fair) | (fair > _RATE_ODDS * odds)]
        if not parted.empty:
            found = "; ".join(
                f"{row.daily_rate:.1%} for {row.expected:.1%} at q = {row.quantile:.10g}"
                for row in parted.itertuples()
            )
            yield (
                f"In the {split} period, the share of days past the threshold is not 1 − q: {found}. The "
                "climate may have drifted (climatology.trend) or be far from normal (event.thresholds), "
                "or the period may be short."
            )


def missing_warnings(split: str, missing: dict[str, int]) -> Iterator[str]:
    total = missing["scored"] + missing["no_truth"] + missing["no_members"]
    messages = {
        "no_truth": "have no observation and are left out",
        "no_members": "have no forecast and are left out for every method",
        "some_members_missing": "lack some members and are scored with the others",
        "baseline_missing": "lack the observation that persistence needs; there it forecasts climatology",
    }
    for kind, message in messages.items():
        if missing[kind] > (_MUCH_MISSING * total if kind == "no_truth" else 0):
            yield f"Of {total:,} {split} cases over all leads, {missing[kind]:,} {message}."


def coverage_warnings(study: Study, tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    """What was asked for and could not be scored."""
    auc, breakdown = tables["auc"], tables["breakdown"]
    mean = auc[(auc["split"] == "test") & (auc["method"] == "mean")]
    if mean["auc"].isna().any():
        yield (
            f"At {at_quantiles(mean['quantile'][mean['auc'].isna()].unique())} the test period has only "
            "events or none, at one lead or more. AUC is undefined there."
        )
    for name in study.layout.references:
        if not (auc["split"] == f"test:{name}").any():
            yield f"The reference {name!r} covers no case of the test period. Check its dates and leads."
    for name in study.evaluate.regions:
        if not ((breakdown["group"] == "region") & (breakdown["name"] == name)).any():
            yield f"The region {name!r} holds no case of the test period. Check its box and surface."
    if study.layout.names is not None and study.layout.sites > MOST_STATIONS:
        yield f"Results are given by station for {MOST_STATIONS} stations at most. Use evaluate.regions."
