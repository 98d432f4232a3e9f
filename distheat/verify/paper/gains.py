"""The power mean against its rivals on the test period: `rivals.csv`, `pooled.csv` and `claims.csv`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from distheat.verify.auc import SplitScores
from distheat.verify.bootstrap import Estimate
from distheat.verify.encoding import table
from distheat.verify.paper.claims import LeadRange, claim_table, lead_ranges, pooled
from distheat.verify.paper.verdict import IDENTICAL, discounting_ties, judge, size_of


def rival_tables(period: SplitScores, law: dict[str, Any], identical: bool) -> dict[str, pd.DataFrame]:
    """`law` is the summary's `floor_fit`. `identical` says that the members never differ from each other."""
    plan, study = period.plan, period.plan.study
    leads, quantiles = np.array(plan.study.leads, float), np.array(study.quantiles)
    tuned = LeadRange.of(leads, np.array([plan.study.tuning_lead]))
    ranges = lead_ranges(leads, period.cases()[1][:, 0] > 0, study.evaluate.lead_ranges)
    gains, fitted = dict(_gains(period)), [one.name for one in study.methods if one.kind == "fitted"]

    def compared(spans: list[LeadRange]) -> pd.DataFrame:
        parts = [
            table(
                quantile=quantiles,
                first_lead=span.first,
                last_lead=span.last,
                rival=name,
                **_judged(pooled(gain, span), study.evaluate.meaningful_gain),
            )
            for span in spans
            for name, gain in gains.items()
        ]
        rows = pd.concat(parts, ignore_index=True).sort_values("quantile", kind="stable", ignore_index=True)
        if identical:
            of_members = ~rows["rival"].isin([*study.layout.baselines, *period.references, *fitted])
            rows.loc[of_members, ["verdict", "size"]] = IDENTICAL, ""
        return discounting_ties(rows, ["quantile", "first_lead", "last_lead"])

    tables = {"rivals": compared([tuned]).drop(columns="last_lead").rename(columns={"first_lead": "lead"})}
    if ranges:
        rows = compared(ranges)  # a reference is pooled only over ranges in which it has every lead
        tables["pooled"] = rows[rows["ri"].notna() | ~rows["rival"].isin(period.references)].reset_index(
            drop=True
        )
    claims = claim_table(gains["mean"], quantiles, leads, tuned, ranges, law, study.evaluate.meaningful_gain)
    return tables | {"claims": claims}


def _gains(period: SplitScores) -> Iterator[tuple[str, Estimate]]:
    """The power mean's RI (leads, quantiles) over each rival. Over a reference, it is on the cases
    covered."""
    assert period.bootstrap is not None
    rivals = [(name, 0) for name in period.methods() if name not in period.powers]
    rivals += [(name, number) for number, name in enumerate(period.references, 1)]
    for name, reference in rivals:
        yield (
            name,
            period.bootstrap.estimate(period.method("power", reference), period.method(name, reference)),
        )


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
