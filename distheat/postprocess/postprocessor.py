"""All that a study learned about probabilities, in a form that can be stored and applied to new forecasts."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from distheat.cases.batch import Batch, Cases, Layout
from distheat.core.calendars import Calendar
from distheat.core.errors import UserError
from distheat.core.storage import Arrays
from distheat.methods.fitted.digest import Digest
from distheat.methods.forecasts import Exponents, Forecasts
from distheat.methods.kernels import joined
from distheat.methods.method import Method
from distheat.postprocess.built_in import built_in
from distheat.postprocess.history import History
from distheat.postprocess.study import Study
from distheat.settings.methods import METHODS
from distheat.settings.verify import EvaluateSettings, EventSettings
from distheat.verify.counting.digesting import as_digest, digest_chunk, errors_of, new_history, with_history
from distheat.verify.drift import with_drift, with_errors
from distheat.verify.plan import Plan
from distheat.verify.postprocessing import fallbacks
from distheat.verify.postprocessing.curves import Curves
from distheat.verify.postprocessing.fitted import Fits, FittedScorer
from distheat.verify.roc import ratio

_EXPONENTS = ("p_opt", "p_fit", "by_lead")


@dataclass(frozen=True, eq=False)
class Probabilities:
    """One method's forecast, in arrays (quantiles, starts, leads, sites). A spell's lead is its first day."""

    starts: np.ndarray
    leads: tuple[float, ...]
    probability: np.ndarray  # strictly between 0 and 1, and not rising with the quantile; NaN with no member
    threshold: np.ndarray  # as an anomaly
    score: np.ndarray  # Φ of the method's own score
    mean: np.ndarray  # (starts, leads, sites): of the members as they were given, as an anomaly
    event: np.ndarray  # 1 or 0; NaN where it is not known
    notes: tuple[str, ...]  # on the simpler forecasts that stood in for some of these


@dataclass(frozen=True, eq=False)
class Postprocessor:
    """A study's fits and curves. What is stored holds only arrays, and only built-in methods."""

    study: Study
    exponents: Exponents
    curves: Curves
    fits: Fits

    @cached_property
    def methods(self) -> tuple[str, ...]:
        """Those that can be applied to a new forecast."""
        return tuple(one.name for one in self.study.methods if one.kind not in ("user", "baseline"))

    @property
    def leads(self) -> tuple[float, ...]:
        return self._plan.study.leads

    def require(self, name: str) -> Method:
        """The method of that name, if it can be applied."""
        if name in self.methods:
            return next(method for method in self.study.methods if method.name == name)
        if name not in METHODS:
            cause = f"{name!r} is not a built-in method. Your own cannot be applied, since no code is stored."
        elif built_in(name).kind == "baseline":
            cause = f"{name!r} is a baseline, which does not read the members."
        else:
            cause = (
                f"This study has no built-in method {name!r}. If an earlier release began it, delete its "
                "folders `evaluate` and `results`, and run the same command again."
            )
        raise UserError(f"{cause} The methods to choose from are {', '.join(self.methods)}.")

    def history_days(self, method: str) -> float:
        """How long before a start another can lie whose error counts. Zero if the method uses none."""
        uses = fallbacks.uses_history(self.study, self.fits, self.require(method))
        return new_history(self.study).days if uses.any() else 0.0

    def predict(self, method: str, batch: Batch, recent: Iterable[Batch] = ()) -> Probabilities:
        """The probabilities for a batch that holds all leads. Its truth is not read.

        `recent` gives earlier forecasts with their observations. Any that was not complete before a start
        plays no part in that start's forecast.
        """
        history = new_history(self.study)
        for earlier in recent if self.history_days(method) else ():
            history.add(errors_of(self._plan, earlier))
        unknown = np.full((*batch.members.shape[:2], batch.members.shape[3]), np.nan, np.float32)
        return self._apply(self.require(method), replace(batch, truth=unknown), history)

    def test_probabilities(self, method: str, cases: Cases) -> Iterator[Probabilities]:
        """The test period's probabilities, batch by batch, with the history that its tables had."""
        chosen, history, starts = self.require(method), new_history(self.study), cases.starts("test")
        batches = cases.batches("test", starts)
        if self.history_days(method):
            batches = with_errors(Plan(self.study, "test"), cases, starts, None, history)
        for batch in batches:
            yield self._apply(chosen, batch, history)

    def _apply(self, method: Method, batch: Batch, history: History) -> Probabilities:
        plan = self._plan
        forecasts, truth = self.study.forecasts(with_drift(self.study, batch, history), self.exponents)
        scores, digest = self._scores(method, forecasts, history)
        probability = np.empty(scores.shape)
        for q, lead in np.ndindex(len(scores), len(plan.study.leads)):
            probability[q, :, lead] = self.curves.probability(method, lead, q, scores[q, :, lead])
        members = np.asarray(batch.members)[:, plan.study.windows[:, 0]]
        return Probabilities(
            starts=batch.starts,
            leads=plan.study.leads,
            # Each quantile has a curve of its own, but a rarer event cannot be likelier.
            probability=np.where(np.isnan(scores), np.nan, np.minimum.accumulate(probability)),
            threshold=self._thresholds(batch, scores.shape),
            score=ndtr(scores),
            mean=ratio(np.nansum(members, axis=2, dtype=float), (~np.isnan(members)).sum(axis=2)),
            event=np.where(np.isnan(truth), np.nan, truth >= plan.study.thresholds[:, None, None, None]),
            notes=fallbacks.forecast_notes(plan, self.curves, self.fits, method, digest),
        )

    def _scores(self, method: Method, forecasts: Forecasts, history: History) -> tuple[np.ndarray, Digest]:
        """(quantiles, starts, leads, sites), with NaN where there is no member."""
        plan, own = self._plan, [method] if method.score else []
        parts = [[*digest_chunk(plan, one), *(m.scores(one) for m in own)] for one in forecasts.chunks()]
        found = joined(parts, forecasts.members.shape[1])
        scores = found.pop() if own else None
        digest = with_history(plan, as_digest(plan, forecasts.starts, found), history)
        if scores is None:
            scores = self._scorer.scores(digest, self._scorer.normals(digest))[method.name]
        scores = np.where(np.isnan(digest.mean), np.nan, scores.reshape(-1, *digest.mean.shape).astype(float))
        return np.broadcast_to(scores, (len(plan.study.thresholds), *digest.mean.shape)), digest

    def _thresholds(self, batch: Batch, shape: tuple[int, ...]) -> np.ndarray:
        onset = self.study.event.onset(self.study.quantiles, batch.climatology)
        return np.broadcast_to(onset, (shape[0], *batch.truth.shape))[:, :, self.study.windows[:, 0]]

    @cached_property
    def _plan(self) -> Plan:
        return Plan(self.study, "validation")

    @cached_property
    def _scorer(self) -> FittedScorer:
        return FittedScorer(self._plan, self.curves, self.fits)

    def to_arrays(self) -> Arrays:
        study, layout = self.study, self.study.layout
        sizes = {"members": int(layout.members), "sites": int(layout.sites)}
        facts = {
            "calendar": layout.calendar.name,
            "layout": sizes | {"mirrored": layout.mirrored, "complete_after": layout.complete_after},
            "event": study.event_settings.changed(),
            "debias": study.debias,
            "observation_delay": study.evaluate.observation_delay,
            "methods": {self.require(name).stored_name: METHODS[name] for name in self.methods},
        }
        return {
            "facts": np.array(json.dumps(facts)),
            "leads": np.array(layout.leads, float),
            "tuning_lead": np.array(study.lead, float),
            "quantiles": np.array(study.quantiles),
            **({} if study.bias is None else {"bias": study.bias}),
            **{name: getattr(self.exponents, name) for name in _EXPONENTS},
            **self.curves.to_arrays(self.methods),
            **self.fits.to_arrays(),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Postprocessor":
        facts, none = json.loads(str(arrays["facts"])), np.zeros(0)
        known = {stored: one for name in METHODS for stored, one in built_in(name).by_stored_name().items()}
        versions = {stored: METHODS[method.name] for stored, method in known.items()}
        if changed := [name for name, version in facts["methods"].items() if versions.get(name) != version]:
            raise UserError(
                f"The folder's method {changed[0]!r} was fitted by another release of distheat, in which it "
                "gave other numbers. Run the command that made the folder again."
            )
        study = Study(
            Layout(Calendar(facts["calendar"]), tuple(arrays["leads"].tolist()), **facts["layout"]),
            lead=float(arrays["tuning_lead"]),
            quantiles=tuple(arrays["quantiles"].tolist()),
            powers=None,
            event_settings=EventSettings(**facts["event"]),
            evaluate=EvaluateSettings(observation_delay=facts["observation_delay"]),
            seed=0,
            validation_starts=none,
            test_starts=none,
            chosen_methods=tuple(known[name] for name in facts["methods"]),
            debias=facts["debias"],
            bias=arrays.get("bias"),
        )
        exponents = Exponents(*(arrays[name] for name in _EXPONENTS))
        return cls(study, exponents, Curves.from_arrays(arrays), Fits.from_arrays(study, arrays))
