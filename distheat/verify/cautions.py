"""Warnings about a study's results: too little skill, unexpected event rates, gaps, and what has no cases."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from distheat.events.event import at_quantiles
from distheat.postprocess.study import Study
from distheat.verify.paper.claims import leads_within
from distheat.verify.plan import MOST_STATIONS, Plan

_RATE_ODDS = 1.3  # an event rate has parted from 1 − q when their odds differ by this factor
_NO_SKILL = 0.52  # an AUC
_MUCH_MISSING = 0.05


def skill_warnings(auc: pd.DataFrame, rivals: pd.DataFrame, baselines: tuple[str, ...]) -> Iterator[str]:
    """Warnings that the ensemble has no skill, or less than a baseline, from the tuning lead's rows.

    RI compares two readings of one ensemble, so it can be large when both are poor.
    """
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


def rate_warnings(events: pd.DataFrame) -> Iterator[str]:
    """Warnings that events are much commoner or rarer than 1 − q, from the tuning lead's rows.

    Single days are judged, since a spell has no expected rate.
    """
    for split, rows in events.groupby("split", sort=False):
        rate, expected = rows["daily_rate"], rows["expected"]
        odds, fair = rate * (1 - expected), expected * (1 - rate)
        parted = rows[(odds > _RATE_ODDS * fair) | (fair > _RATE_ODDS * odds)]
        if not parted.empty:
            shares = "; ".join(
                f"{row.daily_rate:.1%} for {row.expected:.1%} at q = {row.quantile:.10g}"
                for row in parted.itertuples()
            )
            yield (
                f"In the {split} period, the share of days past the threshold is not 1 − q: {shares}. The "
                "climate may have drifted (climatology.trend) or be far from normal (event.thresholds), "
                "or the period may be short."
            )


def missing_warnings(split: str, missing: dict[str, int]) -> Iterator[str]:
    """Warnings of how many cases lack an observation, members or a baseline, and how they were treated."""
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
    """Warnings that name each quantile, reference, region and range of leads that has no score."""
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
        yield (
            f"With over {MOST_STATIONS} stations, only the advised method is judged station by station, with "
            "no AUC, and breakdown.csv has no stations. Use evaluate.regions to compare methods in parts."
        )
    elif study.layout.names is not None and len(Plan(study, "test").ranked_by_station) < len(study.methods):
        yield "The study is too large to keep every score, so some methods have no AUC by station."
    for ends in study.evaluate.lead_ranges or ():
        if not leads_within(np.array(mean["lead"][mean["cases"] > 0]), ends).any():
            yield f"No lead with test cases lies in [{ends[0]:g}, {ends[1]:g}]. Check evaluate.lead_ranges."
