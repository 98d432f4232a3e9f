"""The postprocessor: all that a study learned, in a form that can be stored and applied to new forecasts."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from distheat.cases.batch import Batch, Layout
from distheat.cases.bounds import Bounds, End
from distheat.core.calendars import Calendar
from distheat.core.errors import UserError
from distheat.core.storage import Arrays
from distheat.events.named import Margin
from distheat.methods.forecasts import Exponents
from distheat.methods.kernels import joined
from distheat.methods.method import Method
from distheat.postprocess import fallbacks
from distheat.postprocess.bias import with_running_bias
from distheat.postprocess.built_in import built_in
from distheat.postprocess.calibration import Curves
from distheat.postprocess.counted import CALIBRATED_MEMBERS
from distheat.postprocess.fitting import Fits, SummaryFitting, prefix
from distheat.postprocess.frequency import CLIMATOLOGY
from distheat.postprocess.history import History
from distheat.postprocess.ranking import Ranking
from distheat.postprocess.study import Study
from distheat.postprocess.summary import EnsembleSummary, summarise_chunk
from distheat.settings.methods import METHODS, YIELDING_METHODS
from distheat.settings.verify import EvaluateSettings, EventSettings

_EXPONENTS = ("p_opt", "p_fit", "by_lead")


@dataclass(frozen=True, eq=False)
class Probabilities:
    """One method's forecast, in arrays (quantiles, starts, leads, sites). A spell's lead is its first day."""

    starts: np.ndarray
    leads: tuple[float, ...]
    probability: np.ndarray  # strictly between 0 and 1, and not rising with the quantile; NaN with no member
    threshold: np.ndarray  # as an anomaly
    physical_threshold: np.ndarray  # in the units of the batch's climatology, if it has one
    score: np.ndarray  # Φ of the method's own score, or for a user's method that score itself
    usual: np.ndarray | None  # the probability by `climatology`, which earlier releases did not have
    mean: np.ndarray  # (starts, leads, sites): of the members as they were given, as an anomaly
    event: np.ndarray  # 1 or 0; NaN where it is not known
    labels: tuple[str, ...]  # the method's name, and those of the forecasts that stood in for it
    made_by: np.ndarray  # the position among `labels` of the forecast that made each probability
    notes: tuple[str, ...]  # on why those stood in


class Postprocessor(Fits):
    """A study's finished fits, which turn any batch of its ensemble into probabilities.

    The stored form holds only arrays. A user's method is in it without its code, which `with_code` supplies.
    """

    @property
    def methods(self) -> tuple[str, ...]:
        """The names of the methods that can be applied to a new forecast."""
        return tuple(method.name for method in self.study.methods if method.score or method.fitting)

    @property
    def own_methods(self) -> dict[str, Method]:
        """The user's own methods of the study by name, with or without their code."""
        return {method.name: method for method in self.study.methods if method.kind == "user"}

    @property
    def leads(self) -> tuple[float, ...]:
        """The leads in days at which the event can begin."""
        return self.study.leads

    def require(self, name: str) -> Method:
        """The method of that name. Raises UserError, with the cause, if it cannot be applied."""
        if name in self.methods:
            return next(method for method in self.study.methods if method.name == name)
        if name in self.own_methods:
            cause = f"{name!r} is your own method, and no code is stored. Name it as --method FILE.py:NAME."
        elif name == CALIBRATED_MEMBERS.name:
            cause = f"The method {name!r} is for the events of evaluate.events, and this study has none."
        elif name not in METHODS:
            cause = f"This study has no method {name!r}."
        elif built_in(name).kind == "baseline" and CLIMATOLOGY.name in self.methods:
            cause = f"This study has no baseline {name!r}."
        elif taken := [
            other for other in _needed_by(name) if other in YIELDING_METHODS and self._lost(other)
        ]:
            cause = (
                f"This study has no built-in method {name!r}, because a method or a reference of your own "
                f"took the name {taken[0]!r}. To have both, give yours another name, and run the study again."
            )
        else:
            cause = (
                f"This study has no method {name!r}, because an earlier release began it. To add that, "
                "run the same command again, which trains nothing."
            )
        raise UserError(f"{cause} The methods to choose from are {', '.join(self.methods)}.")

    def with_code(self, method: Method) -> tuple["Postprocessor", str]:
        """The postprocessor that can apply a user's method, and the name that the study gave that method.

        Raises UserError unless the code is that of one of the study's own methods, as it was when fitted.
        """
        own = self.own_methods
        same = [name for name in own if own[name].fingerprint == method.fingerprint]
        if not same:
            held = f"which are {', '.join(map(repr, own))}" if own else "of which it has stored none"
            raise UserError(
                f"The method {method.name!r} ({method.origin}) is not among the study's own methods, {held}; "
                "or its code or its data have changed since it was calibrated. Run the study again with it "
                "in evaluate.methods, which trains nothing."
            )
        name = method.name if method.name in same else same[0]
        methods = tuple(
            replace(method, name=name) if held is own[name] else held for held in self.study.methods
        )
        return replace(self, study=replace(self.study, chosen_methods=methods)), name

    def waiting(self, days: float) -> "Postprocessor":
        """The postprocessor for observations that are complete only that many days after their valid time."""
        layout = replace(self.study.layout, complete_after=max(days, self.study.layout.complete_after))
        return replace(self, study=replace(self.study, layout=layout))

    def history_days(self, method: str) -> float:
        """How long before a start another can lie whose error counts. Zero if the method uses none."""
        return (
            History.of(self.study).days if fallbacks.uses_history(self, self.require(method)).any() else 0.0
        )

    def baselines(self, method: str) -> list[str]:
        """The names of the baselines that the batches should hold for a method."""
        return fallbacks.baselines_used(self, self.require(method))

    def apply(self, method: Method, batch: Batch, history: History) -> Probabilities:
        """The probabilities for a batch of all leads, given the `history` up to its starts.

        An observation that was not complete before a start plays no part in that start's forecast.
        """
        study, days = self.study, self.study.windows[:, 0]
        summary, truth, ((scores, probability),) = self.forecast([method], batch, history)
        scores = np.broadcast_to(
            np.where(np.isnan(summary.mean), np.nan, scores.astype(float)), probability.shape
        )
        onset = study.event.onset(study.quantiles, batch.climatology)
        onset = np.broadcast_to(onset, (len(scores), *batch.truth.shape))
        physical = np.array([batch.physical(anomalies)[:, days] for anomalies in onset])
        members = np.asarray(batch.members)[:, days]
        present = (~np.isnan(members)).sum(axis=2)
        usual = self.on_summaries([CLIMATOLOGY.name])
        labels, made_by = fallbacks.made_by(self, method, summary)
        return Probabilities(
            starts=batch.starts,
            leads=study.leads,
            probability=np.where(np.isnan(scores), np.nan, probability.astype(float)),
            threshold=onset[:, :, days],
            physical_threshold=physical.clip(study.layout.bounds.low.limit, study.layout.bounds.high.limit),
            score=scores if method.any_scale else ndtr(scores),
            usual=next((own.probabilities(summary, state, self) for _, own, state in usual), None),
            mean=np.nansum(members, axis=2, dtype=float) / np.where(present, present, np.nan),
            event=np.where(np.isnan(truth), np.nan, truth >= study.thresholds[:, None, None, None]),
            labels=labels,
            made_by=made_by,
            notes=fallbacks.forecast_notes(self, method, summary),
        )

    def forecast(
        self, methods: Sequence[Method], batch: Batch, history: History
    ) -> tuple[EnsembleSummary, np.ndarray, Iterator[tuple[np.ndarray, np.ndarray]]]:
        """A batch's summary, its truth's margins, and each method's scores and probabilities in turn.

        Those are (quantiles, starts, leads, sites), or 1 for scores that are alike at all quantiles. They
        mean nothing where the summary's mean is NaN.
        """
        study, from_members = self.study, [method for method in methods if method.is_calibrated]
        forecasts, truth = study.forecasts(with_running_bias(study, batch, history), self.exponents)
        chunks = [
            [*(self.scores(method, chunk) for method in from_members), *summarise_chunk(study, chunk)]
            for chunk in forecasts.chunks()
        ]
        parts = joined(chunks, truth.size)
        scores = dict(zip(from_members, parts, strict=False))
        summary = EnsembleSummary.of(study, batch, forecasts, parts[len(scores) :]).with_history(
            study, history
        )

        def of(method: Method) -> tuple[np.ndarray, np.ndarray]:
            if isinstance(fitting := method.fitting, SummaryFitting):
                return self.scores(method, summary), fitting.probabilities(summary, self.state(method), self)
            own = scores[method].reshape(-1, *truth.shape)
            return own, self.calibrated(method, own)

        return summary, truth, map(of, methods)

    def _lost(self, name: str) -> bool:
        """Whether a built-in method gave up its name. The first release had none of those that may."""
        had_any = any(method.name in YIELDING_METHODS for method in self.study.methods)
        taken = name in self.own_methods or name in self.study.layout.references
        return taken or (had_any and name not in self.methods)

    def to_arrays(self) -> Arrays:
        """The stored form, which `from_arrays` reads."""
        study, layout, own = self.study, self.study.layout, self.own_methods
        methods = study.methods
        sizes = {"members": int(layout.members), "sites": int(layout.sites)}
        facts = {
            "calendar": layout.calendar.name,
            "layout": sizes
            | {"mirrored": layout.mirrored, "complete_after": layout.complete_after}
            | ({"censored": True} if layout.censored else {}),
            "references": layout.references,
            "baselines": layout.baselines,
            "bounds": layout.bounds,
            "tied": study.tied,
            "months": study.evaluate.months,
            "event": study.event_settings.changed(),
            "debias": study.debias,
            "observation_delay": study.evaluate.observation_delay,
            "methods": {m.stored_name: METHODS[m.name] for m in methods if m.name not in own},
            "named": study.named and [study.named.label, study.named.words],
            "own": {name: method.fingerprint for name, method in own.items()},
        }
        return {
            "facts": np.array(json.dumps(facts)),
            "leads": np.array(layout.leads, float),
            "tuning_lead": np.array(study.lead, float),
            "quantiles": np.array(study.quantiles),
            "rates": self.curves.rates,
            "cases": self.cases,
            **({} if study.bias is None else {"bias": study.bias}),
            **({} if layout.kept is None else {"kept": layout.kept}),
            **({} if self.site_cases is None else {"site_cases": self.site_cases}),
            **{name: getattr(self.exponents, name) for name in _EXPONENTS},
            **{_key("lines", m): self.curves.lines[m.name] for m in methods if m.is_calibrated},
            **{_key("cuts", m): self.curves.rankings[m.name].cuts for m in methods if m.any_scale},
            **self.state_arrays(methods),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays, known: Mapping[str, Method]) -> "Postprocessor":
        """The postprocessor that `to_arrays` stored. `known` has the built-in methods by `stored_name`."""
        facts, no_starts = json.loads(str(arrays["facts"])), np.zeros(0)
        for name, version in facts["methods"].items():
            if name not in known or METHODS[known[name].name] != version:
                raise UserError(
                    f"The folder's method {name!r} was fitted by another release of distheat, in which it "
                    "gave other numbers. Run the command that made the folder again."
                )
        own = [
            Method(name, name, "", kind="user", any_scale=True, fingerprint=fingerprint)
            for name, fingerprint in facts["own"].items()
        ]
        methods, leads = (*map(known.__getitem__, facts["methods"]), *own), tuple(arrays["leads"].tolist())
        study = Study(
            Layout(
                Calendar(facts["calendar"]),
                leads,
                **facts["layout"],
                baselines=tuple(facts["baselines"]),
                references=tuple(facts["references"]),
                bounds=Bounds(*(End(*end) for end in facts["bounds"])),
                kept=arrays.get("kept"),
            ),
            lead=float(arrays["tuning_lead"]),
            quantiles=tuple(arrays["quantiles"].tolist()),
            powers=None,
            event_settings=EventSettings(**facts["event"]),
            evaluate=EvaluateSettings(observation_delay=facts["observation_delay"], months=facts["months"]),
            seed=0,
            validation_starts=no_starts,
            test_starts=no_starts,
            chosen_methods=methods,
            debias=facts["debias"],
            bias=arrays.get("bias"),
            tied=tuple(facts["tied"]),
            named=facts["named"] and Margin(*facts["named"]),
        )
        lines = {m.name: arrays[_key("lines", m)] for m in methods if m.is_calibrated}
        curves = Curves(lines, arrays["rates"], {m.name: Ranking(arrays[_key("cuts", m)]) for m in own})
        exponents = Exponents(*(arrays[name] for name in _EXPONENTS))
        post = cls(
            study, exponents, curves=curves, cases=arrays["cases"], site_cases=arrays.get("site_cases")
        )
        return post.with_states(methods, arrays)


def _needed_by(name: str) -> tuple[str, ...]:
    """The method that a built-in one cannot do without, if there is one, and then that one itself."""
    fitting = built_in(name).fitting
    return (*(fitting.parts[:1] if fitting else ()), name)


def _key(part: str, method: Method) -> str:
    return f"{part}/{prefix(method)[:-1]}"
