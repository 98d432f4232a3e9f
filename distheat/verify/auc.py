"""The tables of AUC and RI."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from distheat.core.storage import Arrays
from distheat.verify import statistics
from distheat.verify.bootstrap import Bootstrap, Gain
from distheat.verify.encoding import table
from distheat.verify.groups import Groups
from distheat.verify.paper.verdict import judge, size_of
from distheat.verify.plan import FIRST_SHORT_BLOCK, Plan
from distheat.verify.roc import ByClass, Placements, ratio, relative_improvement
from distheat.verify.statistics import Totals, lead_table


class SplitScores:
    """The AUC of every method in one split, and the tables that are made from it.

    `powers` gives each power mean's p (leads, quantiles), with NaN where it has none.
    """

    def __init__(
        self,
        plan: Plan,
        totals: Totals,
        powers: dict[str, np.ndarray],
        shards: Iterable[Arrays] | None = None,
        losses: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """Intervals need each block's part in the totals, and so a second pass over the `shards`.

        `losses` gives, for some tables, a loss in each cell. `self.losses` then has their sums in each block.
        """
        self.plan, self.totals, self.powers = plan, totals, powers
        self._quantiles, layout = np.array(plan.study.quantiles), plan.study.layout
        self.references = layout.references if plan.split == "test" else ()
        self._groups, self._sizes = Groups(plan.study), statistics.ensemble_sizes(layout)
        self.losses: dict[str, np.ndarray] = {}
        self._placements = self._place(shards, losses or {})
        self.bootstrap = None
        if shards is not None:
            pair = self.method("power"), self.method("mean")
            self.bootstrap = Bootstrap(plan.blocks, pair, plan.study.evaluate, plan.study.seed)

    def _place(
        self, shards: Iterable[Arrays] | None, losses: Mapping[str, np.ndarray]
    ) -> dict[str, Placements]:
        """The placements of each stored table, block by block. Without the shards, there is one block."""
        count = len(self._quantiles)
        shapes: dict[str, tuple[int, ...]] = {
            lead_table(lead, reference): (len(self.methods(reference)), count)
            for lead, reference in np.ndindex(len(self.plan.study.leads), len(self.references) + 1)
        }
        shapes |= {"groups": (len(self._groups.labels), 2, count), "sizes": (len(self._sizes), 2, count)}
        whole, short = (1, 0) if shards is None else (len(self.plan.blocks), len(self.plan.short_blocks))
        tables = {
            name: ByClass(self.totals.table(name), shape, whole + short, losses.get(name))
            for name, shape in shapes.items()
        }
        if shards is None:
            for name, placed in tables.items():
                placed.add(0, self.totals.table(name))
        for shard in shards or ():
            for name, block, part in statistics.pieces(shard):
                tables[name].add(
                    block if block < FIRST_SHORT_BLOCK else whole + block - FIRST_SHORT_BLOCK, part
                )
            del shard
        self.losses = {name: tables[name].losses()[:whole] for name in losses}
        return _in_own_blocks(
            {name: placed.placements() for name, placed in tables.items()}, whole, self.plan
        )

    def methods(self, reference: int = 0) -> tuple[str, ...]:
        own = (self.references[reference - 1],) if reference else ()
        return statistics.methods(self.plan.study, self.plan.split) + own

    def method(self, name: str, reference: int = 0) -> Placements:
        """A method's placements (leads, quantiles), on all cases or on a reference's. These count from 1."""
        row, leads = self.methods(reference).index(name), range(len(self.plan.study.leads))
        parts = [self._placements[lead_table(lead, reference)][row] for lead in leads]
        found = Placements(*(np.stack([getattr(p, side) for p in parts], 1) for side in ("sums", "weights")))
        return _only_with(found, self.powers[name]) if name in self.powers else found

    def gain(self, method: Placements, baseline: Placements) -> Gain:
        """RI, with its interval if this split has intervals."""
        if self.bootstrap is not None:
            return self.bootstrap.gain(method, baseline)
        ri = relative_improvement(method.auc, baseline.auc)
        return Gain(ri, ri * np.nan, ri * np.nan)

    def cases(self, reference: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Events (leads, quantiles) and cases (leads, 1)."""
        found = [
            self.totals.events(lead_table(lead, reference)) for lead in range(len(self.plan.study.leads))
        ]
        events, cases = map(np.array, zip(*found, strict=True))
        return events, cases

    def rows(self, name: str, auc: np.ndarray, gain: Gain, reference: int = 0) -> pd.DataFrame:
        """A method's part of `auc.csv`."""
        events, cases = self.cases(reference)
        rows = table(
            split=f"test:{self.references[reference - 1]}" if reference else self.plan.split,
            method=name,
            quantile=self._quantiles[:, None],
            lead=self.plan.study.leads,
            p=self.powers.get(name, np.array(np.nan)).T,
            auc=auc.T,
            ri=gain.ri.T,
            events=events.T,
            cases=cases.T,
            ri_low=gain.low.T,
            ri_high=gain.high.T,
        )
        return rows[rows["cases"] > 0] if reference else rows

    def auc_table(self) -> pd.DataFrame:
        """This split's rows of `auc.csv`: every method on all cases, and again on those of each reference."""
        parts = []
        for reference in range(len(self.references) + 1):
            mean = self.method("mean", reference)
            for name in self.methods(reference):
                method = self.method(name, reference)
                parts.append(self.rows(name, method.auc, self.gain(method, mean), reference))
            if reference:  # at the leads where it covers every case, it belongs to the whole period too
                whole = np.array(self.plan.study.leads)[(self.cases(reference)[1] == self.cases()[1])[:, 0]]
                parts.append(parts[-1][parts[-1]["lead"].isin(whole)].assign(split="test"))
        return pd.concat(parts, ignore_index=True)

    def lead_table(self) -> pd.DataFrame:
        """`leads.csv`: at each lead, the gain with the one p_opt and with the lead's own."""
        mean = self.method("mean").auc
        (by_lead,) = (method.name for method in self.plan.study.methods if method.tuned_by_lead)
        return table(
            quantile=self._quantiles[:, None],
            lead=self.plan.study.leads,
            p_opt=self.powers[by_lead].T,
            ri_power=relative_improvement(self.method("power").auc, mean).T,
            ri_power_lead=relative_improvement(self.method(by_lead).auc, mean).T,
        )

    def event_table(self) -> pd.DataFrame:
        """This split's rows of `events.csv`.

        Rates are weighted, as the AUC is. Events and cases are plain counts.
        """
        weights, (events, cases) = self.method("mean").weights.sum(axis=0), self.cases()
        daily = [ratio(*self.totals.events(f"daily{lead}")) for lead in range(len(self.plan.study.leads))]
        return table(
            split=self.plan.split,
            quantile=self._quantiles[:, None],
            lead=self.plan.study.leads,
            rate=ratio(weights[..., 1], weights.sum(axis=-1)).T,
            expected=np.round(1 - self._quantiles[:, None], 12),
            events=events.T,
            cases=cases.T,
            daily_rate=np.transpose(daily),
        )

    def breakdown_table(self) -> pd.DataFrame:
        """`breakdown.csv`: the gain at the tuning lead in each season and each set of sites."""
        kinds, names = np.array(self._groups.labels, object).T[..., None]
        events, cases = self.totals.events("groups")
        where = {"quantile": self._quantiles, "lead": self.plan.study.leads[self.plan.study.tuning_lead]}
        rows = table(group=kinds, name=names, **where, **self._pairs("groups"), events=events, cases=cases)
        gain = Gain(*rows[["ri", "ri_low", "ri_high"]].to_numpy().T)
        rows = rows.assign(
            verdict=judge(gain), size=size_of(gain.low, gain.high, self.plan.study.evaluate.meaningful_gain)
        )
        return rows[rows["cases"] > 0].reset_index(drop=True)

    def size_table(self) -> pd.DataFrame:
        """`sizes.csv`: the gain at the tuning lead when only the first members are used."""
        lead = self.plan.study.tuning_lead
        whole = self._compare(self.method("mean")[lead], self.method("power")[lead])
        smaller = self._pairs("sizes")
        return table(
            members=np.array([*self._sizes, self.plan.study.layout.members])[:, None],
            quantile=self._quantiles,
            **{name: np.vstack([smaller[name], whole[name]]) for name in whole},
        )

    def _pairs(self, name: str) -> dict[str, np.ndarray]:
        both, powers = self._placements[name], self.powers["power"][self.plan.study.tuning_lead]
        return self._compare(both[:, 0], _only_with(both[:, 1], powers))

    def _compare(self, mean: Placements, power: Placements) -> dict[str, np.ndarray]:
        return {"auc_mean": mean.auc, "auc_power": power.auc, **_interval(self.gain(power, mean))}


def _in_own_blocks(tables: dict[str, Placements], whole: int, plan: Plan) -> dict[str, Placements]:
    """From tables that hold `whole` whole blocks and then the short ones, each with just the kind that it
    uses.

    Shards of the first release have no short blocks. If there is any such shard, all tables get whole blocks.
    """
    subsets = [name for name in tables if plan.stored_block(name, 0) >= FIRST_SHORT_BLOCK]
    found = {name: placed.in_blocks(slice(whole)) for name, placed in tables.items()}
    all_short = not any(found[name].weights.any() for name in subsets)
    for name in subsets:
        short = tables[name].in_blocks(slice(whole, None))
        if all_short:
            found[name] = short
        else:
            within = plan.blocks.of(plan.short_blocks.edges)
            np.add.at(found[name].sums, within, short.sums)
            np.add.at(found[name].weights, within, short.weights)
    return found


def _only_with(placements: Placements, powers: np.ndarray) -> Placements:
    """The placements of a power mean, made undefined wherever it has no p."""
    return Placements(np.where(np.isnan(powers)[..., None], np.nan, placements.sums), placements.weights)


def _interval(gain: Gain) -> dict[str, np.ndarray]:
    return {"ri": gain.ri, "ri_low": gain.low, "ri_high": gain.high}
