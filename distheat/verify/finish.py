"""From the statistics of all shards to the tables and the summary of a study."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from distheat.core.errors import UserError
from distheat.core.storage import Arrays
from distheat.methods.forecasts import Exponents
from distheat.postprocess.postprocessor import Postprocessor
from distheat.postprocess.ranking import Ranking
from distheat.postprocess.study import Study
from distheat.settings.verify import table_recipe
from distheat.verify import cautions
from distheat.verify.accuracy import MISSING, error_table, rank_table
from distheat.verify.auc import SplitScores
from distheat.verify.bootstrap import Gain
from distheat.verify.brier import Skill, advice, brier_losses, method_table
from distheat.verify.calibration import Calibration, best_by_lead
from distheat.verify.encoding import by_quantile, plain
from distheat.verify.paper import verdict
from distheat.verify.paper.claims import claim_summary
from distheat.verify.paper.gains import rival_tables
from distheat.verify.paper.tuning import Tuning
from distheat.verify.plan import Plan
from distheat.verify.postprocessing.fallbacks import study_notes
from distheat.verify.probability import probability_tables
from distheat.verify.results import Results
from distheat.verify.roc import relative_improvement
from distheat.verify.scales import scale_tables
from distheat.verify.statistics import Totals, as_counted
from distheat.verify.tables.fits import fit_tables

Shards = Callable[[], Iterable[Arrays]]


def finish(
    study: Study,
    tuning: Tuning,
    calibration: Calibration,
    validation: Shards,
    test: Shards,
    postprocessor: Postprocessor | None = None,
    rankings: Mapping[str, Ranking] | None = None,
) -> Results:
    """Looks at the first shard, then reads validation's once and the test's twice, one shard at a time.

    With a postprocessor, every method's probabilities are judged too. `rankings` are then the test's.
    """
    study = as_counted(study, next(iter(validation()), {}))
    chosen, shape = (
        Exponents(tuning.p_opt, tuning.p_fit, calibration.lead_powers),
        calibration.lead_powers.shape,
    )
    powers = {
        one.name: np.broadcast_to(one.exponents(chosen), shape) for one in study.methods if one.exponents
    }
    earlier, missing = _validation_tables(Plan(study, "validation"), tuning, powers, validation)
    plan = Plan(study, "test")
    totals = _totals(plan, test)
    losses = brier_losses(plan, totals, postprocessor.curves, rankings or {}) if postprocessor else None
    period = SplitScores(plan, totals, powers, test(), losses)
    later = {"auc": period.auc_table(), "errors": _error_table(period), "events": period.event_table()}
    tables = tuning.tables()
    later |= scale_tables(plan, totals.sums)
    for name in earlier | later:
        tables[name] = pd.concat([earlier.get(name), later.get(name)], ignore_index=True)
    undefined = [one.name for one in study.methods if one.optional and np.isnan(powers[one.name]).all()]
    tables["auc"] = tables["auc"][~tables["auc"]["method"].isin(undefined)].reset_index(drop=True)
    tables |= {
        **rival_tables(period, tuning.summary()["floor_fit"], identical=not totals.sums["spread_cases"]),
        "leads": period.lead_table(),
        "breakdown": period.breakdown_table(),
        "sizes": period.size_table(),
        "ranks": rank_table(totals.sums["ranks"], study.layout),
        **probability_tables(plan, calibration, totals),
    }
    summary = _summary(period, tuning, tables, {"validation": missing, "test": _missing(totals)})
    if postprocessor:
        skill, fits = Skill.of(period, undefined), postprocessor.fits
        tables |= {"methods": method_table(skill, postprocessor), **fit_tables(plan, fits)}
        cases = totals.cases(len(plan.study.leads))
        notes = study_notes(plan, postprocessor.curves, fits, totals.sums.get("no_history", 0 * cases), cases)
        summary |= {"advice": advice(skill, fits), "warnings": [*summary["warnings"], *dict.fromkeys(notes)]}
    return Results(tables, summary)


def _totals(plan: Plan, shards: Shards) -> Totals:
    totals = Totals.of(shards())
    if "missing" not in totals.sums or not _missing(totals)["scored"]:
        raise UserError(
            f"No case of the {plan.split} period has both a forecast and an observation. "
            "Check the period and the missing values."
        )
    return totals


def _missing(totals: Totals) -> dict[str, int]:
    return dict(zip(MISSING, totals.sums["missing"].tolist(), strict=True))


def _validation_tables(
    plan: Plan, tuning: Tuning, powers: dict[str, np.ndarray], shards: Shards
) -> tuple[dict[str, pd.DataFrame], dict[str, int]]:
    """Validation's rows of the tables, and its counts of missing cases.

    They have no intervals, since p was chosen to do well on these very cases.
    """
    period = SplitScores(plan, _totals(plan, shards), powers)
    auc = best_by_lead(plan, tuning, period.totals)[1]
    ri = relative_improvement(auc, period.method("mean").auc)
    (by_lead,) = (method.name for method in plan.study.methods if method.tuned_by_lead)
    per_lead = period.rows(by_lead, auc, Gain(ri, ri * np.nan, ri * np.nan))
    tables = {"auc": pd.concat([period.auc_table(), per_lead]), "events": period.event_table()}
    tables |= {"errors": _error_table(period), **scale_tables(plan, period.totals.sums)}
    return tables, _missing(period.totals)


def _error_table(period: SplitScores) -> pd.DataFrame:
    """A split's rows of `errors.csv`, on all cases and on those of each reference."""
    layout, sums = period.plan.study.layout, period.totals.sums
    parts = [error_table(period.plan.split, sums["errors0"], layout)]
    for number, name in enumerate(period.references, 1):
        rows = error_table(f"test:{name}", sums[f"errors{number}"], layout, name)
        whole = np.array(layout.leads)[sums[f"errors{number}"][0, 0] == sums["errors0"][0, 0]]
        own = rows[(rows["method"] == name) & rows["lead"].isin(whole)]
        parts += [rows.dropna(subset="rmse"), own.assign(split="test")]
    return pd.concat(parts)


def _summary(
    period: SplitScores, tuning: Tuning, tables: dict[str, pd.DataFrame], missing: dict[str, dict[str, int]]
) -> dict[str, Any]:
    """The content of `summary.json`."""
    study, bootstrap, summary = period.plan.study, period.bootstrap, tuning.summary()
    assert bootstrap is not None
    gains = tables["rivals"][tables["rivals"]["rival"] == "mean"]
    lead = period.plan.study.leads[period.plan.study.tuning_lead]
    auc, events = (tables[name][tables[name]["lead"].isin([lead])] for name in ("auc", "events"))
    note = bootstrap.note("test")
    phrases = {method.name: method.phrase for method in study.methods if method.in_verdict}
    warnings = [
        *cautions.skill_warnings(auc, tables["rivals"], study.layout.baselines),
        *summary["warnings"],
        *([note] if note and bootstrap.possible else []),
        *(warning for method in study.methods for warning in method.warnings),
        *cautions.rate_warnings(events),
        *cautions.coverage_warnings(study, tables),
        *(line for split, counts in missing.items() for line in cautions.missing_warnings(split, counts)),
    ]
    return summary | {
        "test_ri": by_quantile(study.quantiles, map(plain, gains["ri"])),
        "test_ri_interval": by_quantile(study.quantiles, map(plain, gains[["ri_low", "ri_high"]].to_numpy())),
        "event_rate": by_quantile(study.quantiles, map(plain, events["rate"][events["split"] == "test"])),
        "methods": {method.name: method.described() for method in study.methods},
        "debiased": study.debias,
        "members": int(study.layout.members),
        "bootstrap": {
            "block_days": round(bootstrap.days),
            "blocks": bootstrap.count,
            "longest_block_days": round(bootstrap.longest_days),
            "resamples": study.evaluate.resamples,
            "note": note,
        },
        "meaningful_gain": study.evaluate.meaningful_gain,
        "answer": verdict.answer(tables["rivals"], study.evaluate.meaningful_gain),
        "claims": claim_summary(tables["claims"]),
        "made_with": table_recipe(study.evaluate),
        "verdict": verdict.verdict(tables["rivals"], phrases) + ([] if bootstrap.possible else [note]),
        "warnings": warnings,
        "missing": missing,
    }
