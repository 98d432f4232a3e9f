"""A study: the event, the methods and the periods with which an ensemble is judged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from distheat.cases.batch import Batch, Layout, find_lead
from distheat.core.errors import UserError
from distheat.events import event_of
from distheat.events.event import Event, thresholds
from distheat.methods.forecasts import Exponents, Forecasts
from distheat.methods.kernels import by_case
from distheat.methods.method import Method
from distheat.postprocess.bins import Bins
from distheat.postprocess.built_in import study_methods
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

    @classmethod
    def of(
        cls, settings: Settings, layout: Layout, lead: float, validation: np.ndarray, test: np.ndarray
    ) -> "Study":
        """The study that the settings describe, given its tuning lead and the starts of its two periods."""
        tune, sections = settings.tune, (settings.event, settings.evaluate, settings.seed)
        return cls(layout, lead, tune.quantiles, tune.powers, *sections, validation, test, debias=tune.debias)

    @cached_property
    def methods(self) -> tuple[Method, ...]:
        """Every method of the study, in the order of the tables."""
        return self.chosen_methods or study_methods(self.layout)

    def with_methods(self, own: Sequence[Method]) -> "Study":
        """The study with a user's own methods. `of` leaves them out: reading a run must not run its code."""
        return replace(self, chosen_methods=study_methods(self.layout, own))

    def built_in(self, names: Sequence[str]) -> tuple[Method, ...]:
        """Those of the named built-in methods that the study has, in the order of the names."""
        methods = {method.name: method for method in self.methods if method.kind != "user"}
        return tuple(methods[name] for name in names if name in methods)

    @cached_property
    def event(self) -> Event:
        """What counts as an extreme."""
        return event_of(self.event_settings)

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

    def forecasts(self, batch: Batch, exponents: Exponents | None = None) -> tuple[Forecasts, np.ndarray]:
        """A batch of all leads as the methods see it, and its truth's margins (starts, leads, sites)."""
        baselines = {}
        for name in self.layout.baselines:  # one that lacks its observation forecasts climatology
            known = np.where(np.isfinite(batch.deterministic[name]), batch.deterministic[name], 0)
            baselines[name] = self.margins(known, batch, self.windows).ravel()
        members = by_case(self.member_margins(batch, self.windows))
        where = (batch.starts, self.leads, self.layout.sites)
        forecasts = Forecasts(members, *where, self.quantiles, self.thresholds, baselines, exponents)
        return forecasts, self.margins(batch.truth, batch, self.windows)
