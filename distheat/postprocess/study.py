"""What a study asks of an ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distheat.cases.batch import Layout
from distheat.methods.method import Method
from distheat.postprocess.built_in import built_in_methods, fitted_methods
from distheat.settings.schema import Settings
from distheat.settings.verify import EvaluateSettings, EventSettings


@dataclass(frozen=True, eq=False)
class Study:
    """What is to be scored in an ensemble: the events, the methods, the periods and the tuning lead."""

    layout: Layout
    lead: float  # at which p is tuned; one of layout.leads
    quantiles: tuple[float, ...]
    powers: tuple[float, ...] | None  # None: the log-spaced grid, then a fine one per quantile
    event: EventSettings
    evaluate: EvaluateSettings
    seed: int
    validation_starts: np.ndarray
    test_starts: np.ndarray
    chosen_methods: tuple[Method, ...] | None = None  # None: the built-in ones, less the fitted
    debias: bool | str = False  # as tune.debias
    bias: np.ndarray | None = None  # (leads, sites): what `debias` takes off every member, once it is fitted

    @classmethod
    def of(
        cls, settings: Settings, layout: Layout, lead: float, validation: np.ndarray, test: np.ndarray
    ) -> "Study":
        tune, event, evaluate = settings.tune, settings.event, settings.evaluate
        return cls(
            layout,
            lead,
            tune.quantiles,
            tune.powers,
            event,
            evaluate,
            settings.seed,
            validation,
            test,
            debias=tune.debias,
        )

    @cached_property
    def methods(self) -> tuple[Method, ...]:
        """Every method of the study, in the order of the tables."""
        built_in = built_in_methods(self.layout.baselines)
        return self.chosen_methods or tuple(m for m in built_in if m.name not in self.layout.references)

    def with_methods(self, added: Sequence[Method]) -> "Study":
        """With a user's own methods too. `of` leaves them out, since reading a run must not run its code."""
        names = {method.name for method in added}
        return replace(self, chosen_methods=(*(m for m in self.methods if m.name not in names), *added))

    def with_fitted_methods(self) -> "Study":
        """With EMOS and the blend, which a tally of members leaves to `postprocessing` to count."""
        taken = {*(method.name for method in self.methods), *self.layout.references}
        return self.with_methods(fitted_methods(taken))

    @property
    def tuning_leads(self) -> tuple[float, ...]:
        """The leads that the event at the tuning lead spans."""
        if self.event.spell_days == 1:
            return (self.lead,)
        return tuple(self.lead + day for day in range(self.event.spell_days))
