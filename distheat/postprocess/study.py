"""A study: the event, the methods and the periods with which an ensemble is judged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from distheat.cases.batch import Batch, Layout, find_lead
from distheat.core.errors import UserError
from distheat.events import event_of
from distheat.events.bounded import tie_warnings
from distheat.events.event import Event, thresholds
from distheat.events.named import Margin
from distheat.methods.forecasts import Exponents, Forecasts
from distheat.methods.kernels import by_case
from distheat.methods.method import Method
from distheat.postprocess.bins import Bins
from distheat.postprocess.built_in import study_methods
from distheat.settings.samples import LEAD_IN
from distheat.settings.schema import Settings
from distheat.settings.verify import EvaluateSettings, EventSettings


@dataclass(frozen=True, eq=False)
class Study:
    """What is asked of an ensemble. It turns each of its batches into what the methods read."""

    layout: Layout
    lead: float  # at which p is tuned; one of layout.leads
    quantiles: tuple[float, ...]
    powers: tuple[float, ...] | None  # None: the log-spaced grid, then a fine one per quantile
    event_settings: EventSettings
    evaluate: EvaluateSettings
    seed: int
    validation_starts: np.ndarray
    test_starts: np.ndarray
    chosen_methods: tuple[Method, ...] | None = None  # None: the built-in ones
    debias: bool | str = False  # as tune.debias
    bias: np.ndarray | None = None  # (leads, sites): what `debias` takes off every member, once it is fitted
    tied: tuple[float, ...] = ()  # quantiles that were asked for, but fall among tied values
    named: Margin | None = None  # one of `evaluate.events`, whose margins the cases hold

    @classmethod
    def of(
        cls, settings: Settings, layout: Layout, lead: float, validation: np.ndarray, test: np.ndarray
    ) -> "Study":
        """The study that the settings describe, given its tuning lead and the starts of its two periods.

        Raises UserError if ties leave no quantile, or `evaluate.months` no case.
        """
        tune, sections = settings.tune, (settings.event, settings.evaluate, settings.seed)
        tail, asked = settings.event.tail, tune.quantiles
        tied = tuple(quantile for quantile in asked if layout.bounds.among_ties(quantile, tail))
        if tied == asked:
            raise UserError(
                f"{' '.join(tie_warnings(layout.bounds, tail, asked))} No quantile is left. Choose ones that "
                "lie beyond the ties, or the other event.tail."
            )
        kept = tuple(quantile for quantile in asked if quantile not in tied)
        study = cls(
            layout, lead, kept, tune.powers, *sections, validation, test, debias=tune.debias, tied=tied
        )
        return replace(
            study,
            validation_starts=study._needed(validation, "validation"),
            test_starts=study._needed(test, "test"),
        )

    def _needed(self, starts: np.ndarray, split: str) -> np.ndarray:
        """Those of a split's starts that have a case in the study's months, or give one its recent errors."""
        judged = self.judged_starts(starts)
        if len(starts) and not len(judged):
            raise UserError(
                f"No case of the {split} period is valid in evaluate.months, {list(self.evaluate.months)}. "
                "Change the months or the period."
            )
        judged = np.append(judged, starts[-1:])  # the end of validation may lead into the test
        reach = LEAD_IN + self.evaluate.observation_delay + np.nan_to_num(self.layout.leads[0])
        return starts[judged[np.searchsorted(judged, starts)] - starts <= reach]

    def in_months(self, starts: np.ndarray, leads: Sequence[float]) -> np.ndarray:
        """Whether each case (starts, leads) is valid in one of `evaluate.months`."""
        months = self.layout.calendar.months(starts[:, None] + np.nan_to_num(leads))
        return np.isin(months, self.evaluate.months)

    def judged_starts(self, starts: np.ndarray) -> np.ndarray:
        """Those of the starts that have a case in `evaluate.months`."""
        return starts[self.in_months(starts, self.layout.leads).any(axis=1)]

    def judged_days(self, batch: Batch) -> Batch:
        """The batch without the truth of days outside `evaluate.months`, for the scores of single days."""
        if (inside := self.in_months(batch.starts, batch.leads)).all():
            return batch
        truth = np.where(inside[..., None], batch.truth, np.nan)
        return replace(batch, truth=truth, outside=~(inside & batch.inside[..., 0]))

    @property
    def asked_quantiles(self) -> tuple[float, ...]:
        """`tune.quantiles`: the study's own, and the tied ones."""
        return tuple(sorted((*self.quantiles, *self.tied)))

    @cached_property
    def methods(self) -> tuple[Method, ...]:
        """Every method of the study, in the order of the tables."""
        return self.chosen_methods or study_methods(self.layout, (), bool(self.named))

    def with_methods(self, own: Sequence[Method]) -> "Study":
        """The study with a user's own methods. `of` leaves them out: reading a run must not run its code."""
        return replace(self, chosen_methods=study_methods(self.layout, own, bool(self.named)))

    def built_in(self, names: Sequence[str]) -> tuple[Method, ...]:
        """Those of the named built-in methods that the study has, in the order of the names."""
        methods = {method.name: method for method in self.methods if method.kind != "user"}
        return tuple(methods[name] for name in names if name in methods)

    @cached_property
    def event(self) -> Event:
        """What counts as an extreme."""
        return self.named or event_of(self.event_settings, self.layout.bounds, self.quantiles)

    @property
    def event_keys(self) -> np.ndarray:
        """The event of each quantile, as the column `event` of a table names it."""
        return np.array(list(map(self.event.key, self.quantiles)), object)

    @cached_property
    def thresholds(self) -> np.ndarray:
        """The margin at which the event of each quantile begins."""
        return thresholds(self.quantiles)

    @cached_property
    def bins(self) -> Bins:
        """The fixed bins of scores, which are the same whatever the size of a period."""
        return Bins(self.thresholds, exact=False)

    @cached_property
    def windows(self) -> np.ndarray:
        """For each of `leads`, the positions of the event's days among the layout's leads."""
        return self.event.windows(self.layout.leads)

    @cached_property
    def leads(self) -> tuple[float, ...]:
        """The leads at which the event can begin: all but those too late for a whole spell."""
        return tuple(self.layout.leads[first] for first in self.windows[:, 0])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of `leads` and of quantiles, with which most fits and scores begin."""
        return len(self.leads), len(self.quantiles)

    @property
    def tuning_leads(self) -> tuple[float, ...]:
        """The leads that the event at the tuning lead spans."""
        return tuple(self.lead + day for day in range(self.event.days))

    @cached_property
    def tuning_lead(self) -> int:
        """The position in `leads` of the lead at which p is tuned."""
        if (position := find_lead(self.leads, self.lead)) is None:
            needed, held = (
                ", ".join(f"{day:g}" for day in days) for days in (self.tuning_leads, self.layout.leads)
            )
            raise UserError(
                f"The event at the tuning lead needs forecasts for days {needed}, and the leads are {held}. "
                "Choose another tune.lead, or a shorter event.spell_days."
            )
        return position

    def member_margins(self, batch: Batch, windows: np.ndarray) -> Any:
        """The margins of a batch's members, less any bias: (starts, windows, members, sites).

        Windows of one day give the margins of single days, whatever the event's length.
        """
        members, leads = batch.members, self.layout.leads
        if self.bias is not None:
            members = members - self.bias[np.array([find_lead(leads, day) for day in batch.leads]), None]
        margins = self.event.margins(members, batch.climatology, windows)
        return margins if batch.running_bias is None else margins + batch.running_bias[:, windows[:, 0], None]

    def margins(self, anomalies: np.ndarray, batch: Batch, windows: np.ndarray) -> np.ndarray:
        """The margins of the truth or of a deterministic forecast: (starts, windows, sites)."""
        finite = np.where(np.isfinite(anomalies), anomalies, np.nan).astype(np.float32)[:, :, None]
        return np.asarray(self.event.margins(finite, batch.climatology, windows))[:, :, 0]

    def truth(self, batch: Batch, windows: np.ndarray) -> np.ndarray:
        """The truth's margins (starts, windows, sites). NaN where the first day is outside the months."""
        inside = self.in_months(batch.starts, np.array(batch.leads)[windows[:, 0]].tolist())
        return np.where(inside[..., None], self.margins(batch.truth, batch, windows), np.nan)

    def forecasts(self, batch: Batch, exponents: Exponents | None = None) -> tuple[Forecasts, np.ndarray]:
        """A batch of all leads as the methods see it, and its truth's margins (starts, leads, sites)."""
        baselines, lacking = {}, {}
        for name in self.layout.baselines:  # one that lacks its observation forecasts an anomaly of zero
            values = batch.deterministic.get(name, np.full(batch.truth.shape, np.nan))
            values_or_usual = np.where(np.isfinite(values), values, 0 if batch.usual is None else batch.usual)
            baselines[name] = self.margins(values_or_usual, batch, self.windows).ravel()
            lacking[name] = ~np.isfinite(values[:, self.windows[:, 0]]).ravel()
        members = by_case(self.member_margins(batch, self.windows))
        where = (batch.starts, self.leads, self.layout.sites)
        forecasts = Forecasts(
            members, *where, self.quantiles, self.thresholds, baselines, exponents, lacking, self.layout.kept
        )
        return forecasts, self.truth(batch, self.windows)
