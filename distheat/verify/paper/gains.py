"""The power mean's gain in the test period: over each other method, and by lead, subset and ensemble size."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from distheat.verify.auc import SplitScores, only_with
from distheat.verify.bootstrap import Estimate, Gain
from distheat.verify.encoding import table
from distheat.verify.paper.claims import LeadRange, claim_table, lead_ranges, leads_within, pooled
from distheat.verify.paper.verdict import (
    IDENTICAL,
    ONLY_CLIMATOLOGY,
    discounting_climatology,
    discounting_ties,
    judge,
    size_of,
)
from distheat.verify.roc import Placements, relative_improvement

# An AUC among cases of like climatology that shows real information, even where calibration wastes it.
_RANKS_WELL = 0.6


def gain_tables(
    period: SplitScores, law: dict[str, Any], has_skill: np.ndarray, identical: bool
) -> dict[str, pd.DataFrame]:
    """The tables of gains: `rivals`, `pooled`, `claims`, `leads`, `breakdown` and `sizes`.

    `law` is the summary's `floor_fit`. `has_skill` (leads, quantiles) says where the power mean's
    probabilities clearly have skill, and `identical` that the members never differ from each other.
    """
    study, bootstrap = period.study, period.bootstrap
    assert bootstrap is not None
    informed = has_skill | (bootstrap.auc(period.within("power")).interval().low > _RANKS_WELL)
    leads, quantiles = np.array(study.leads, float), np.array(study.quantiles)
    tuned = LeadRange.of(leads, np.array([study.tuning_lead]))
    ranges = lead_ranges(leads, period.cases()[1][:, 0] > 0, study.evaluate.lead_ranges)
    gains, fitted = dict(_gains(period)), [m.name for m in study.methods if m.kind == "fitted"]
    within = {
        name: bootstrap.estimate(period.within("power"), period.within(name))
        for name in gains
        if name not in period.references
    }

    def like_climatology(name: str, span: LeadRange) -> Gain:
        return (
            pooled(within[name], span).interval()
            if name in within
            else Gain.without_interval(quantiles * np.nan)
        )

    def compared(spans: list[LeadRange]) -> pd.DataFrame:
        parts = [
            table(
                quantile=quantiles,
                first_lead=span.first,
                last_lead=span.last,
                rival=name,
                **_judged(pooled(gain, span), study.evaluate.meaningful_gain),
                **like_climatology(name, span).columns("ri_within"),
                informed=informed[list(span.positions)].any(axis=0),
            )
            for span in spans
            for name, gain in gains.items()
        ]
        rows = pd.concat(parts, ignore_index=True).sort_values("quantile", kind="stable", ignore_index=True)
        if identical:
            of_members = ~rows["rival"].isin([*study.layout.baselines, *period.references, *fitted])
            rows.loc[of_members, ["verdict", "size"]] = IDENTICAL, ""
        rows = discounting_ties(rows, ["quantile", "first_lead", "last_lead"])
        return discounting_climatology(rows, rows.pop("informed"))

    tables = {"rivals": compared([tuned]).drop(columns="last_lead").rename(columns={"first_lead": "lead"})}
    if ranges:
        rows = compared(ranges)  # a reference is pooled only over ranges in which it has every lead
        kept = rows["ri"].notna() | ~rows["rival"].isin(period.references)
        tables["pooled"] = rows[kept].reset_index(drop=True)
    claims = claim_table(gains["mean"], quantiles, leads, tuned, ranges, law, study.evaluate.meaningful_gain)
    claims = _discounting_claims(claims, tables, leads, informed)
    breakdown = _by_subset(period, informed[study.tuning_lead])
    others = {"leads": _by_lead(period), "breakdown": breakdown, "sizes": _by_size(period)}
    return tables | {"claims": claims} | others


def _discounting_claims(
    claims: pd.DataFrame, tables: dict[str, pd.DataFrame], leads: np.ndarray, informed: np.ndarray
) -> pd.DataFrame:
    """The claims, with those on a gain made unclear where the gain is no sign of a better forecast."""
    rivals = (
        tables["rivals"].rename(columns={"lead": "first_lead"}).assign(last_lead=lambda rows: rows.first_lead)
    )
    rows = pd.concat([rivals, tables.get("pooled")]).fillna({"first_lead": 0, "last_lead": 0})
    rows = rows[(rows["rival"] == "mean") & (rows["verdict"] == ONLY_CLIMATOLOGY["better"])]
    only_climatology = set(zip(rows["first_lead"], rows["last_lead"], strict=True))
    claims = claims.copy()
    for place, claim in claims[claims["verdict"].isin(["supported", "mixed"])].iterrows():
        ends = tuple(np.nan_to_num([claim["first_lead"], claim["last_lead"]]))
        if not informed[leads_within(np.nan_to_num(leads), ends)].any():
            reason = "But the power mean has no clear skill there."
        elif ends in only_climatology:
            reason = "But at some quantiles the gain is only that of knowing the site and the season."
        else:
            continue
        claims.loc[place, ["verdict", "evidence"]] = "unclear", f"{claim['evidence']} {reason}"
    return claims


def _gains(period: SplitScores) -> Iterator[tuple[str, Estimate]]:
    """The power mean's RI (leads, quantiles) over each other method; over a reference, on its cases."""
    assert period.bootstrap is not None
    others = [(name, 0) for name in period.methods() if name not in period.powers]
    others += [(name, number) for number, name in enumerate(period.references, 1)]
    for name, reference in others:
        power, competitor = period.method("power", reference), period.method(name, reference)
        yield name, period.bootstrap.estimate(power, competitor)


def _judged(gains: Estimate, meaningful: float) -> dict[str, np.ndarray]:
    """The columns for the gains at all quantiles."""
    each, joint = gains.interval(), gains.joint_interval()
    return {
        "ri": each.ri,
        "ri_low": each.low,
        "ri_high": each.high,
        "verdict": judge(each),
        "size": size_of(each.low, each.high, meaningful),
        "ri_joint_low": joint.low,
        "ri_joint_high": joint.high,
    }


def _by_lead(period: SplitScores) -> pd.DataFrame:
    """`leads.csv`: at each lead, the gain with the one p_opt and with the lead's own."""
    mean = period.method("mean").auc
    (by_lead,) = (method.name for method in period.study.methods if method.tuned_by_lead)
    return table(
        quantile=np.array(period.study.quantiles)[:, None],
        lead=period.study.leads,
        p_opt=period.powers[by_lead].T,
        ri_power=relative_improvement(period.method("power").auc, mean).T,
        ri_power_lead=relative_improvement(period.method(by_lead).auc, mean).T,
    )


def _by_subset(period: SplitScores, informed: np.ndarray) -> pd.DataFrame:
    """`breakdown.csv`: the gain at the tuning lead in each season and each set of sites."""
    study = period.study
    kinds, names = np.array(period.subsets.labels, object).T[..., None]
    events, cases = period.totals.events("groups")
    where = {"quantile": np.array(study.quantiles), "lead": study.leads[study.tuning_lead]}
    rows = table(group=kinds, name=names, **where, **_pairs(period, "groups"), events=events, cases=cases)
    gain = Gain(*rows[["ri", "ri_low", "ri_high"]].to_numpy().T)
    rows = rows.assign(verdict=judge(gain), size=size_of(gain.low, gain.high, study.evaluate.meaningful_gain))
    rows = discounting_climatology(rows, np.tile(informed, len(kinds)))
    return rows[rows["cases"] > 0].reset_index(drop=True)


def _by_size(period: SplitScores) -> pd.DataFrame:
    """`sizes.csv`: the gain at the tuning lead when only the first members are used."""
    lead = period.study.tuning_lead
    whole = _compare(period, period.method("mean")[lead], period.method("power")[lead])
    smaller = _pairs(period, "sizes")
    return table(
        members=np.array([*period.sizes, period.study.layout.members])[:, None],
        quantile=np.array(period.study.quantiles),
        **{name: np.vstack([smaller[name], whole[name]]) for name in whole},
    )


def _pairs(period: SplitScores, name: str) -> dict[str, np.ndarray]:
    both, powers = period.placements[name], period.powers["power"][period.study.tuning_lead]
    return _compare(period, both[:, 0], only_with(both[:, 1], powers))


def _compare(period: SplitScores, mean: Placements, power: Placements) -> dict[str, np.ndarray]:
    gain = period.gain(power, mean)
    return {
        "auc_mean": mean.auc,
        "auc_power": power.auc,
        "ri": gain.ri,
        "ri_low": gain.low,
        "ri_high": gain.high,
    }
