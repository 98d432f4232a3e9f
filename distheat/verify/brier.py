"""The Brier skill of each method over the pooled event rate: `methods.csv`, and the summary's advice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from distheat.postprocess.blend import Blend
from distheat.postprocess.calibration import Curves
from distheat.postprocess.fallbacks import fallbacks_of
from distheat.postprocess.fitting import Fits, Fitted
from distheat.postprocess.ranking import Ranking
from distheat.verify import statistics
from distheat.verify.auc import SplitScores
from distheat.verify.bootstrap import Estimate, Gain
from distheat.verify.encoding import by_quantile, plain, table
from distheat.verify.plan import Plan
from distheat.verify.roc import ratio
from distheat.verify.statistics import Totals, lead_table
from distheat.verify.tails import mean_tail_score


def brier_losses(
    plan: Plan, totals: Totals, curves: Curves, rankings: Mapping[str, Ranking]
) -> dict[str, np.ndarray]:
    """The squared error of a case in each cell of each lead's test table, by the table's name."""
    methods, quantiles, losses = statistics.counted(plan.study, "test"), len(plan.study.thresholds), {}
    for lead in range(len(plan.study.leads)):
        counts = totals.table(lead_table(lead))
        rows, columns = counts.rows, counts.columns
        firsts = np.searchsorted(rows, 2 * np.arange(len(methods) * quantiles + 1))
        probability = np.empty(len(rows))
        for curve, (place, quantile) in enumerate(np.ndindex(len(methods), quantiles)):
            method, cells = methods[place], slice(firsts[curve], firsts[curve + 1])
            if method.any_scale:
                scores = rankings[method.name].scores(columns[cells], lead, quantile, plan.bins)
            else:
                scores = plan.bins.scores(columns[cells])
            probability[cells] = curves.probability(method, lead, quantile, scores)
        losses[lead_table(lead)] = (probability - rows % 2) ** 2
    return losses


@dataclass(frozen=True, eq=False)
class Skill:
    """The Brier scores of all methods. Arrays end in (methods, leads, quantiles)."""

    period: SplitScores
    names: tuple[str, ...]
    losses: np.ndarray  # in each block of time
    over_climatology: Gain
    least: float  # the skill over climatology that may need no forecast

    @classmethod
    def of(cls, period: SplitScores, names: Sequence[str], over_climatology: Gain, least: float) -> "Skill":
        """The skill of the named methods of a test period."""
        rows = list(map(period.methods().index, names))
        leads = [period.losses[lead_table(lead)][:, rows] for lead in range(len(period.study.leads))]
        return cls(period, tuple(names), np.stack(leads, axis=2), over_climatology, least)

    @cached_property
    def estimate(self) -> Estimate:
        """The Brier skill over a constant forecast of the test period's own event rate."""

        def skill(loss: np.ndarray, others: np.ndarray, events: np.ndarray) -> np.ndarray:
            return 1 - ratio(loss * (others + events), others * events)

        assert self.period.bootstrap is not None
        classes = self.period.classes
        others, events = np.moveaxis(classes.weights[:, None], -1, 0)
        return self.period.bootstrap.jackknife(skill, [self.losses, others, events], classes.weights)

    @cached_property
    def each(self) -> Gain:
        """Each method's own skill, whose interval ends at that of a perfect forecast."""
        skill = self.estimate.interval()
        return Gain(skill.ri, skill.low, np.minimum(skill.high, 1))

    @cached_property
    def is_clear(self) -> np.ndarray:
        """Whether the interval lies above zero both against the pooled rate and against climatology."""
        return (self.each.low > 0) & (self.over_climatology.low > 0) & (self.over_climatology.ri > self.least)

    @cached_property
    def is_skilful(self) -> np.ndarray:
        """Whether skill `is_clear` at that lead, and at every shorter one that has cases."""
        scored = self.period.cases()[1] > 0
        return np.logical_and.accumulate(self.is_clear | ~scored, axis=1) & scored

    def over(self, name: str) -> Estimate:
        """Each method's skill less that of the named one, on the same cases."""
        row = self.names.index(name)
        return self.estimate.combined(lambda skill: skill - skill[..., row : row + 1, :, :])


def method_table(skill: Skill, fits: Fits, baseline: str) -> pd.DataFrame:
    """The table `methods.csv`: each method's scores, and its skill over `baseline` and the blend."""
    period, study = skill.period, skill.period.study
    weights, (events, cases) = period.classes.weights.sum(axis=0), period.cases()
    methods, shape = {method.name: method for method in study.methods}, events.shape
    columns = {
        "auc": np.array([period.method(name).auc for name in skill.names]),
        "brier": ratio(skill.losses.sum(axis=0), weights.sum(axis=-1)),
        **skill.each.columns("brier_skill"),
    }
    for other in (baseline, *(blend.method.name for blend in _blends(fits))):
        columns |= skill.over(other).interval().columns(f"skill_over_{other}")
    tails = [mean_tail_score(period.totals.sums, name, cases[:, 0]) for name in skill.names]
    notes = np.full((len(skill.names), *shape), "", object)
    for row, name in enumerate(skill.names):
        for phrase, _, where in fallbacks_of(fits, methods[name]):
            notes[row][where] = [f"{before}, {phrase}" if before else phrase for before in notes[row][where]]
    columns |= {
        "twcrps": np.array([np.broadcast_to(score, shape) for score in tails]),
        "base_rate": ratio(weights[..., 1], weights.sum(axis=-1)),
        "events": events,
        "cases": cases,
        "fallback": notes,
        "skilful": skill.is_skilful,
    }
    return table(
        method=np.array(skill.names)[:, None, None],
        quantile=np.array(study.quantiles)[:, None],
        lead=study.leads,
        **{name: values.swapaxes(-1, -2) for name, values in columns.items()},
    )


def _blends(fits: Fits) -> list[Fitted]:
    return [fitted for fitted in fits.on_summaries() if isinstance(fitted.fitting, Blend)]


def advice(skill: Skill, fits: Fits, baseline: str) -> dict[str, Any]:
    """The key `advice` of `summary.json`: which method to use, and to which lead it has skill.

    The method is the blend that validation chose, or `baseline` in a study that has none. The test period
    only says how it did.
    """
    study, leads = skill.period.study, np.array(skill.period.study.leads, float)
    blend = next(iter(_blends(fits)), None)
    name = blend.method.name if blend else baseline
    row, scored = skill.names.index(name), skill.period.cases()[1][:, 0] > 0
    clear = skill.is_skilful[row].sum(axis=0)
    known = np.isfinite(skill.each.ri[row])
    shares = known / np.where(known.any(axis=0), known.sum(axis=0), np.nan)

    def over_leads(values: np.ndarray) -> np.ndarray:
        return (np.where(known, values[..., row, :, :], 0) * shares).sum(axis=-2)

    gain = skill.over(baseline).combined(over_leads).interval()
    advised = {
        "method": name,
        "skilful_leads": by_quantile(study.quantiles, clear.tolist()),
        "skilful_to": by_quantile(
            study.quantiles, (plain(leads[scored][n - 1]) if n else None for n in clear)
        ),
        f"skill_over_{baseline}": by_quantile(study.quantiles, map(plain, gain.ri)),
        f"skill_over_{baseline}_interval": by_quantile(
            study.quantiles, map(plain, np.c_[gain.low, gain.high])
        ),
    }
    if blend:
        weights = {
            part: weight[scored].mean(axis=0)
            for part, weight in blend.fitting.weights(blend.state, fits).items()
        }
        mixes = (
            {part: float(weight[q]) for part, weight in weights.items()} for q in range(len(study.quantiles))
        )
        advised["weights"] = by_quantile(study.quantiles, mixes)
    return advised
