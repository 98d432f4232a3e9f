"""`emos.csv` and `blend.csv`: what the fitted methods learned on validation."""

import numpy as np
import pandas as pd

from distheat.methods.best import OF_LEAD, OF_QUANTILE
from distheat.verify.encoding import table
from distheat.verify.plan import Plan
from distheat.verify.postprocessing.fitted import Fits, candidates, predictor_names, regressions


def fit_tables(plan: Plan, fits: Fits) -> dict[str, pd.DataFrame]:
    study, leads = plan.study, np.array(plan.study.leads)
    parts: dict[str, list[pd.DataFrame]] = {"emos": [], "blend": []}
    for method in regressions(study):
        names = predictor_names(method)
        terms = [("mean", name) for name in ("intercept", *names.mean)]
        terms += [("log_deviation", name) for name in ("intercept", *names.spread)]
        terms += [(of, f"site_{what}") for what in ("rms", "shrinkage") for of in ("mean", "log_deviation")]
        values = [
            [
                *fit.mean,
                *fit.spread,
                *np.sqrt(np.mean(np.square(fit.sites[:2]), axis=1)),
                *fit.sites.shrinkage,
            ]
            for fit in fits.regressions[method.name]
        ]
        terms += [("probability", f"shift_q{quantile:.10g}") for quantile in study.quantiles]
        of, term = np.array(terms).T
        parts["emos"].append(
            table(
                method=method.name,
                lead=leads[:, None],
                of=of,
                term=term,
                value=np.c_[values, fits.shifts[method.name]],
            )
        )
    for blend in (method for method in study.methods if method.blends):
        choice = fits.choices[blend.name]
        basis = np.select(
            [choice.basis == OF_QUANTILE, choice.basis == OF_LEAD], ["quantile", "lead"], "default"
        )
        rows = table(
            quantile=np.array(study.quantiles)[:, None, None],
            lead=leads[:, None],
            method=[one.name for one in candidates(study, blend)],
            weight=choice.weights.swapaxes(0, 1),
            validation_brier=choice.brier.swapaxes(0, 1),
            chosen_for=basis.T[..., None],
        )
        parts["blend"].append(rows)
    return {name: pd.concat(rows, ignore_index=True) for name, rows in parts.items() if rows}
