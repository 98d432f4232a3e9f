"""Brier skill over `climatology`, for every method and lead: on all cases, by season, region and site."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from distheat.core.calendars import SEASONS
from distheat.core.storage import Arrays
from distheat.methods.method import Method
from distheat.postprocess.blend import advised_method
from distheat.postprocess.frequency import CLIMATOLOGY
from distheat.verify.auc import SplitScores
from distheat.verify.bootstrap import Estimate, Gain
from distheat.verify.case_sums import key
from distheat.verify.encoding import has_enough_events, main_quantile, table
from distheat.verify.plan import MOST_STATIONS
from distheat.verify.roc import auc_of, ratio
from distheat.verify.statistics import subset_table


class Measured(NamedTuple):
    """How methods did on subsets. The arrays broadcast against (methods, quantiles, leads, subsets)."""

    brier: np.ndarray
    skill: Gain
    events: np.ndarray
    cases: np.ndarray


@dataclass(frozen=True, eq=False)
class SubsetSkill:
    """The skill of a test period's `methods`, from the sums of `case_sums`."""

    period: SplitScores
    methods: tuple[Method, ...]

    @cached_property
    def overall(self) -> Gain:
        """The skill (methods, leads, quantiles) on all cases."""
        return Gain(*(side[..., 0].swapaxes(1, 2) for side in vars(self._by_subset[0].skill).values()))

    def table(self) -> pd.DataFrame:
        """The table `skill.csv`."""
        study, count = self.period.study, len(SEASONS) + len(self.period.plan.regions)
        labels = [f"season={name}" for name in SEASONS] + [
            f"region={name}" for name in study.evaluate.regions
        ]
        rows = [self.period.methods().index(method.name) for method in self.methods]
        shape = (count, len(self.period.methods()), len(study.quantiles))
        aucs = [
            auc_of(self.period.totals.table(subset_table(lead)), shape) for lead in range(len(study.leads))
        ]
        by_subset = np.array(aucs).transpose(1, 2, 3, 0)[:, rows]
        whole = np.array([self.period.method(method.name).auc.T for method in self.methods])
        parts = [
            self._rows(self.methods, [label], measured, np.where(np.isnan(whole), np.nan, auc)[..., None])
            for label, measured, auc in zip(
                ["all", *labels], self._by_subset, [whole, *by_subset], strict=True
            )
        ]
        if study.layout.names is not None:
            few = study.layout.sites <= MOST_STATIONS
            methods = self.methods if few else (advised_method(study),)
            by_station = np.array([self._station_aucs(method) for method in methods])
            names = [f"station={name}" for name in study.layout.names]
            parts.append(self._rows(methods, names, self._by_site(methods, with_intervals=True), by_station))
        return pd.concat(parts, ignore_index=True)

    def site_arrays(self) -> Arrays:
        """Each site's skill (methods, quantiles, leads, sites) for a forecast. NaN with few events."""
        methods = [method for method in self.methods if method in self.period.plan.by_site]
        skills = [_if_measurable(self._by_site([method], with_intervals=False))[0] for method in methods]
        return {
            "methods": np.array([method.name for method in methods]),
            "skill": np.array(skills, np.float32),
        }

    def map_table(self) -> pd.DataFrame | None:
        """The table `skill_map.csv`: the advised method at each point, at a few leads and one quantile."""
        study, layout = self.period.study, self.period.study.layout
        if layout.names is not None or layout.latitude is None or layout.sites < 2:
            return None
        method, quantile = advised_method(study), study.quantiles.index(main_quantile(study.quantiles))
        leads = sorted({0, study.tuning_lead, len(study.leads) - 1})
        measured = self._by_site([method], with_intervals=False)
        return table(
            event=study.event_keys[quantile],
            method=method.name,
            lead=np.array(study.leads)[leads, None],
            latitude=layout.latitude,
            longitude=layout.longitude,
            brier_skill=_if_measurable(measured)[0, quantile, leads],
            events=measured.events[quantile, leads],
            cases=measured.cases[0, leads],
        )

    @cached_property
    def _by_subset(self) -> list[Measured]:
        """All cases, each season and each region, with one subset in each."""
        totals, spans = self.period.totals, len(self.period.plan.short_blocks)
        losses = np.stack([totals.by_block(key("loss", method), spans) for method in self.methods], axis=1)
        sums = (
            losses,
            totals.by_block(key("loss", CLIMATOLOGY), spans)[:, None],
            totals.by_block("classes", spans),
        )
        subsets = [slice(len(SEASONS)), *(slice(place, place + 1) for place in range(losses.shape[-1]))]
        measured = []
        for subset in subsets:
            loss, reference, classes = (own[..., subset].sum(axis=-1, keepdims=True) for own in sums)
            skill = self._estimate(loss, reference, classes[:, 0, 0], classes[:, 0, 1]).interval()
            (weight, _), (cases, events) = classes.sum(axis=0)
            counts = (np.rint(count).astype(np.int64) for count in (events, cases))
            measured.append(Measured(ratio(loss.sum(axis=0), weight), skill, *counts))
        return measured

    def _estimate(
        self, loss: np.ndarray, reference: np.ndarray, cases: np.ndarray, events: np.ndarray
    ) -> Estimate:
        """The skill from sums by block. `loss` and `reference` have an axis of methods after the blocks."""
        assert self.period.bootstrap is not None
        classes = np.stack([(cases - events).round(6), events], axis=-1)
        return self.period.bootstrap.jackknife(_skill, [loss, reference], classes)

    def _by_site(self, methods: Sequence[Method], with_intervals: bool) -> Measured:
        """Each site as a subset. One lead is worked out at a time, which bounds the memory."""
        leads = (
            self._sites_at(lead, methods, with_intervals) for lead in range(len(self.period.study.leads))
        )
        brier, skill, low, high, events, cases = (np.stack(own, axis=-2) for own in zip(*leads, strict=True))
        return Measured(brier, Gain(skill, low, high), events, cases)

    def _sites_at(self, lead: int, methods: Sequence[Method], with_intervals: bool) -> tuple[np.ndarray, ...]:
        """The Brier score, the skill, its two ends, the events and the cases of each site at one lead."""
        totals, blocks = self.period.totals, self.period.plan.site_blocks[-1] + 1

        def by_block(name: str) -> np.ndarray:
            return totals.by_block(name, blocks, np.s_[:, lead])

        loss = np.stack([by_block(key("site_loss", method)) for method in methods], axis=1)
        reference = by_block(key("site_loss", CLIMATOLOGY))[:, None]
        cases, events = np.split(by_block("site_classes"), [1], axis=1)
        ends = np.full((2, *loss.shape[1:]), np.nan)
        if with_intervals:  # sites whose cases lie in the same blocks are done together
            kinds = np.unique(cases[:, 0] > 0, axis=1, return_inverse=True)[1]
            for alike in (kinds == kind for kind in np.unique(kinds)):
                estimate = self._estimate(*(sums[..., alike] for sums in (loss, reference, cases, events)))
                interval = replace(estimate, resamples=0).interval()
                ends[..., alike] = interval.low, interval.high
        loss, reference, cases, events = (sums.sum(axis=0) for sums in (loss, reference, cases, events))
        return ratio(loss, cases), _skill(loss, reference), *ends, events.astype(int), cases.astype(int)

    def _station_aucs(self, method: Method) -> np.ndarray:
        """A method's AUC (quantiles, leads, stations), from its scores. NaN if they were not kept."""
        study, name = self.period.study, key("codes", method)
        aucs = np.full((*study.shape[::-1], study.layout.sites), np.nan)
        shards = [shard for shard in self.period.totals.stations if name in shard]
        for lead in range(len(study.leads) if shards else 0):
            codes = np.concatenate([shard[name][:, :, lead] for shard in shards], axis=1)
            bands = np.concatenate([shard["bands"][:, lead] for shard in shards])
            ranks = np.array([pd.DataFrame(np.where(bands < 0, np.inf, own)).rank() for own in codes])
            is_event = bands > np.arange(len(aucs))[:, None, None]
            events, cases = is_event.sum(axis=1), (bands >= 0).sum(axis=0)
            above = (ranks * is_event).sum(axis=1) - events * (events + 1) / 2
            aucs[:, lead] = ratio(above, events * (cases - events))
        return np.where(np.isnan(self.period.method(method.name).auc.T[..., None]), np.nan, aucs)

    def _rows(
        self, methods: Sequence[Method], labels: list[str], measured: Measured, auc: np.ndarray
    ) -> pd.DataFrame:
        """The rows of those subsets that have cases, one subset after another."""
        study, skill = self.period.study, replace(measured.skill, high=np.minimum(measured.skill.high, 1))
        values = {"brier": measured.brier, **skill.columns("brier_skill"), "auc": auc}
        values |= {"events": measured.events[None], "cases": measured.cases[None]}
        rows = table(
            event=study.event_keys[:, None, None],
            method=np.array([method.name for method in methods], object)[:, None],
            lead=study.leads,
            subset=np.array(labels, object)[:, None, None, None],
            **{name: own.transpose(3, 1, 0, 2) for name, own in values.items()},
        )
        return rows if labels == ["all"] else rows[rows["cases"] > 0]


def _skill(loss: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return 1 - ratio(loss, reference)


def _if_measurable(measured: Measured) -> np.ndarray:
    return np.where(has_enough_events(measured), measured.skill.ri, np.nan)
