"""The tables of AUC and RI."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from distheat.core.storage import Arrays
from distheat.verify.bootstrap import Bootstrap, Gain
from distheat.verify.counting import statistics
from distheat.verify.counting.groups import Groups
from distheat.verify.counting.plan import Plan
from distheat.verify.counting.roc import ByClass, Placements, ratio, relative_improvement
from distheat.verify.counting.statistics import Totals, lead_table
from distheat.verify.encoding import table
from distheat.verify.tables.verdict import IDENTICAL, judge


class SplitScores:
    """The placements of one split. `powers` gives each power method's p (leads, quantiles), or NaN."""

    def __init__(
        self,
        plan: Plan,
        totals: Totals,
        powers: dict[str, np.ndarray],
        shards: Iterable[Arrays] | None = None,
    ) -> None:
        """Given the shards a second time, it resolves blocks, and so can give intervals."""
        self.plan, self.totals, self._powers = plan, totals, powers
        self._quantiles, layout = np.array(plan.study.quantiles), plan.study.layout
        self.references = layout.references if plan.split == "test" else ()
        self._groups, self._sizes = Groups(plan.study), statistics.ensemble_sizes(layout)
        blocks = 1 if shards is None else len(plan.blocks)
        self._placements = self._place(blocks, shards)
        self.bootstrap = None
        if shards is not None:
            pair = self.method("power"), self.method("mean")
            self.bootstrap = Bootstrap(plan.blocks, pair, plan.study.evaluate, plan.study.seed)

    def _place(self, blocks: int, shards: Iterable[Arrays] | None) -> dict[str, Placements]:
        count = len(self._quantiles)
        shapes: dict[str, tuple[int, ...]] = {
            lead_table(lead, reference): (len(self.methods(reference)), count)
            for lead, reference in np.ndindex(len(self.plan.leads), len(self.references) + 1)
        }
        shapes |= {"groups": (len(self._groups.labels), 2, count), "sizes": (len(self._sizes), 2, count)}
        tables = {name: ByClass(self.totals.table(name), shape, blocks) for name, shape in shapes.items()}
        if shards is None:
            for name, placed in tables.items():
                placed.add(0, self.totals.table(name))
        for shard in shards or ():
            for name, block, part in statistics.pieces(shard):
                tables[name].add(self.plan.whole_block(block), part)
            del shard
        return {name: placed.placements() for name, placed in tables.items()}

    def methods(self, reference: int = 0) -> tuple[str, ...]:
        own = (self.references[reference - 1],) if reference else ()
        return statistics.methods(self.plan.study, self.plan.split) + own

    def method(self, name: str, reference: int = 0) -> Placements:
        """(leads, quantiles), on all cases or on those of a reference, which count from 1."""
        row, leads = self.methods(reference).index(name), range(len(self.plan.leads))
        parts = [self._placements[lead_table(lead, reference)][row] for lead in leads]
        found = Placements(*(np.stack([getattr(p, side) for p in parts], 1) for side in ("sums", "weights")))
        return _only_with(found, self._powers[name]) if name in self._powers else found

    def gain(self, method: Placements, baseline: Placements) -> Gain:
        if self.bootstrap is not None:
            return self.bootstrap.gain(method, baseline)
        ri = relative_improvement(method.auc, baseline.auc)
        return Gain(ri, ri * np.nan, ri * np.nan)

    def cases(self, reference: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Events (leads, quantiles) and cases (leads, 1)."""
        found = [self.totals.events(lead_table(lead, reference)) for lead in range(len(self.plan.leads))]
        events, cases = map(np.array, zip(*found, strict=True))
        return events, cases

    def rows(self, name: str, auc: np.ndarray, gain: Gain, reference: int = 0) -> pd.DataFrame:
        """A method's part of `auc.csv`."""
        events, cases = self.cases(reference)
        rows = table(
            split=f"test:{self.references[reference - 1]}" if reference else self.plan.split,
            method=name,
            quantile=self._quantiles[:, None],
            lead=self.plan.leads,
            p=self._powers.get(name, np.array(np.nan)).T,
            auc=auc.T,
            ri=gain.ri.T,
            events=events.T,
            cases=cases.T,
            ri_low=gain.low.T,
            ri_high=gain.high.T,
        )
        return rows[rows["cases"] > 0] if reference else rows

    def auc_table(self) -> pd.DataFrame:
        parts = []
        for reference in range(len(self.references) + 1):
            mean = self.method("mean", reference)
            for name in self.methods(reference):
                method = self.method(name, reference)
                parts.append(self.rows(name, method.auc, self.gain(method, mean), reference))
            if reference:  # at the leads where it covers every case, it belongs to the whole period too
                whole = np.array(self.plan.leads)[(self.cases(reference)[1] == self.cases()[1])[:, 0]]
                parts.append(parts[-1][parts[-1]["lead"].isin(whole)].assign(split="test"))
        return pd.concat(parts, ignore_index=True)

    def rival_table(self, identical: bool) -> pd.DataFrame:
        """The power mean against each other method at the tuning lead; against a reference, on its cases."""
        rivals = [(name, 0) for name in self.methods() if name not in self._powers]
        rivals += [(name, number) for number, name in enumerate(self.references, 1)]
        lead, parts = self.plan.tuning_lead, []
        for name, reference in rivals:
            gain = self.gain(self.method("power", reference)[lead], self.method(name, reference)[lead])
            from_members = not reference and name not in self.plan.study.layout.baselines
            words = IDENTICAL if identical and from_members else judge(gain)
            where = {"quantile": self._quantiles, "lead": self.plan.leads[lead], "rival": name}
            parts.append(table(**where, **_interval(gain), verdict=words))
        return pd.concat(parts, ignore_index=True).sort_values("quantile", kind="stable", ignore_index=True)

    def lead_table(self) -> pd.DataFrame:
        mean = self.method("mean").auc
        (by_lead,) = (method.name for method in self.plan.study.methods if method.tuned_by_lead)
        return table(
            quantile=self._quantiles[:, None],
            lead=self.plan.leads,
            p_opt=self._powers[by_lead].T,
            ri_power=relative_improvement(self.method("power").auc, mean).T,
            ri_power_lead=relative_improvement(self.method(by_lead).auc, mean).T,
        )

    def event_table(self) -> pd.DataFrame:
        """Rates are weighted, as the AUC is. Events and cases are plain counts."""
        weights, (events, cases) = self.method("mean").weights.sum(axis=0), self.cases()
        daily = [ratio(*self.totals.events(f"daily{lead}")) for lead in range(len(self.plan.leads))]
        return table(
            split=self.plan.split,
            quantile=self._quantiles[:, None],
            lead=self.plan.leads,
            rate=ratio(weights[..., 1], weights.sum(axis=-1)).T,
            expected=np.round(1 - self._quantiles[:, None], 12),
            events=events.T,
            cases=cases.T,
            daily_rate=np.transpose(daily),
        )

    def breakdown_table(self) -> pd.DataFrame:
        kinds, names = np.array(self._groups.labels, object).T[..., None]
        events, cases = self.totals.events("groups")
        where = {"quantile": self._quantiles, "lead": self.plan.leads[self.plan.tuning_lead]}
        rows = table(group=kinds, name=names, **where, **self._pairs("groups"), events=events, cases=cases)
        return rows[rows["cases"] > 0].reset_index(drop=True)

    def size_table(self) -> pd.DataFrame:
        lead = self.plan.tuning_lead
        whole = self._compare(self.method("mean")[lead], self.method("power")[lead])
        smaller = self._pairs("sizes")
        return table(
            members=np.array([*self._sizes, self.plan.study.layout.members])[:, None],
            quantile=self._quantiles,
            **{name: np.vstack([smaller[name], whole[name]]) for name in whole},
        )

    def _pairs(self, name: str) -> dict[str, np.ndarray]:
        both, powers = self._placements[name], self._powers["power"][self.plan.tuning_lead]
        return self._compare(both[:, 0], _only_with(both[:, 1], powers))

    def _compare(self, mean: Placements, power: Placements) -> dict[str, np.ndarray]:
        return {"auc_mean": mean.auc, "auc_power": power.auc, **_interval(self.gain(power, mean))}


def _only_with(placements: Placements, powers: np.ndarray) -> Placements:
    """Without a power, the method's AUC is undefined."""
    return Placements(np.where(np.isnan(powers)[..., None], np.nan, placements.sums), placements.weights)


def _interval(gain: Gain) -> dict[str, np.ndarray]:
    return {"ri": gain.ri, "ri_low": gain.low, "ri_high": gain.high}
