"""`variables.csv`: the errors of each variable in the test period, raw and calibrated."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from distheat.core.storage import Arrays
from distheat.postprocess.follower import Followed
from distheat.postprocess.members import CalibratedMembers, Distribution, Marginal
from distheat.verify.accuracy import CaseErrors, case_weights, error_rows, error_sums, member_errors
from distheat.verify.bootstrap import Bootstrap
from distheat.verify.plan import Plan
from distheat.verify.statistics import Totals

_LEVELS = (np.arange(200) + 0.5) / 200


class VariableErrors:
    """One shard's sums for the table."""

    def __init__(self, members: CalibratedMembers) -> None:
        self._plans = {name: Plan(own.post.study, "test") for name, own in members.marginals.items()}
        self._sums: Arrays = {}

    def add(self, followed: Followed) -> None:
        """Adds a batch's errors."""
        for place, (name, plan) in enumerate(self._plans.items()):
            layout, batch = plan.study.layout, plan.study.judged_days(followed.joint.batches[name])
            raw, marginal = member_errors(batch, layout), followed.members.marginals[name]
            errors = [
                raw.methods["mean"],
                *(calibrated_errors(marginal, own, batch.truth) for own in followed.by_method[name].values()),
            ]
            weights = case_weights(np.isfinite(batch.truth) & (raw.size > 0), layout)
            for key, sums in error_sums(
                str(place), errors, batch.scale(layout), weights, batch.starts, plan
            ).items():
                self._sums[key] = self._sums.get(key, 0) + sums

    def arrays(self) -> Arrays:
        """The finished shard."""
        return self._sums


def calibrated_errors(marginal: Marginal, forecast: Distribution, truth: np.ndarray) -> CaseErrors:
    """A calibrated forecast's errors. Unless it is a normal, its CRPS is twice its mean quantile loss."""
    if not marginal.variable.bounds.has_ties:
        return CaseErrors.of_normal(forecast.mean, forecast.deviation, truth)
    mean, square, loss = np.zeros((3, *truth.shape))
    for level in _LEVELS:
        error = marginal.anomalies(forecast, ndtri(np.array([level], np.float32)))[..., 0] - truth
        mean, square, loss = mean + error, square + error**2, loss + ((error > 0) - level) * error
    mean, square, loss = (total / len(_LEVELS) for total in (mean, square, loss))
    return CaseErrors(mean, 2 * loss, 2 * loss, square - mean**2)


def variable_table(members: CalibratedMembers, shards: Iterable[Arrays]) -> pd.DataFrame:
    """The table, with the columns of `errors.csv` after `variable` and `units`."""
    sums: Arrays = {}
    for shard in shards:
        sums |= {key: sums.get(key, 0) + own for key, own in shard.items()}
    parts = []
    for place, (name, marginal) in enumerate(members.marginals.items()):
        study = marginal.post.study
        plan, methods = Plan(study, "test"), ["mean", *(method.name for method in study.methods)]
        by_block = Totals({}, sums, []).by_block(f"errors/{place}", len(plan.short_blocks))
        rows = error_rows(
            methods, by_block, study.layout, Bootstrap(plan.blocks, None, study.evaluate, study.seed)
        )
        rows.insert(0, "variable", name)
        rows.insert(1, "units", study.layout.units or "")
        parts.append(rows)
    return pd.concat(parts, ignore_index=True)
