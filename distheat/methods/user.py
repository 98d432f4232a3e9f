"""Loads a study's own methods and tries each on a small made-up ensemble, before any real work.

A user's function or class as a `Method`, with checks on all that it returns.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from distheat.core import limits
from distheat.core.errors import UserError
from distheat.core.plugins.user_code import UserCode
from distheat.core.storage import Arrays
from distheat.methods.method import Fitting, Method
from distheat.settings.methods import METHODS, YIELDING_METHODS
from distheat.settings.schema import Settings

if TYPE_CHECKING:
    from distheat.methods.forecasts import CaseTable, Chunk

_STEPS = ("sums", "fit", "score")  # of a class


@dataclass(frozen=True)
class UserMethod:
    """Calls the user's code. It holds that code as text or bytes, so it can be sent to any worker."""

    name: str
    code: UserCode

    def as_method(self) -> Method:
        value = self.code.load()
        fitting = Fitting(self.sums, self.fit, self._passes(value)) if isinstance(value, type) else None
        lines = (getattr(value, "__doc__", None) or "").strip().splitlines()
        written = lines and hasattr(value, "__name__")  # else the text describes `partial`, or the like
        description = lines[0] if written else "A method of the user's own."
        return Method(
            name=self.name,
            label=self.name,
            description=description,
            score=self.score,
            kind="user",
            phrase=self.name,
            any_scale=True,
            fitting=fitting,
            origin=self.code.where,
        )

    def score(self, chunk: "Chunk", state: Arrays | None = None) -> np.ndarray:
        """Scores (quantiles, cases) in float64. Padding and cases with no member get zero."""
        (rows, cases), quantiles = chunk.table, chunk.forecasts.quantiles
        scores = np.zeros((len(quantiles), chunk.members.shape[1]))
        for place, quantile in enumerate(quantiles if len(rows) else ()):
            scores[place, rows] = self.scores_at(cases, quantile, state)
        return scores

    def scores_at(self, cases: "CaseTable", quantile: float, state: Arrays | None) -> np.ndarray:
        """One call of the user's code. It gets copies, so it may change them in place."""
        threshold = float(ndtri(quantile))
        with self.code.running(self._subject):
            if state is None:
                returned = self.code.load()(cases.members.copy(), threshold)
            else:
                returned = self._instance(state).score(cases.copy(), threshold)
        scores = self._numbers(returned, "as its scores").astype(float)
        if scores.shape != (len(cases.members),):
            raise self.error(
                f"returned shape {scores.shape} for members of shape {cases.members.shape}. Return one score "
                "for each case, with shape (cases,): the members lie along axis 1."
            )
        if (undefined := np.isnan(scores)).any():
            raise self._undefined(cases.members[undefined], quantile)
        return scores

    def sums(self, cases: "CaseTable", truth: np.ndarray, state: Arrays) -> Arrays:
        with self.code.running(self._subject):
            returned = self._instance(state).sums(cases.copy(), truth.copy())
        sums = {key: value.astype(float) for key, value in self._arrays(returned, "sums").items()}
        for key, value in sums.items():
            if np.isnan(value).any():
                raise self.error(f"returned NaN in {key!r} from `sums`. Allow for missing members.")
        return sums

    def fit(self, sums: Arrays, state: Arrays) -> Arrays:
        with self.code.running(self._subject):
            returned = self._instance(state).fit(sums)
        return self._arrays(returned, "fit")

    def error(self, problem: str) -> UserError:
        return self.code.error(self._subject, problem)

    @property
    def _subject(self) -> str:
        return f"The method {self.name!r}"

    def _passes(self, kind: type) -> int:
        if lacking := [step for step in _STEPS if not callable(getattr(kind, step, None))]:
            raise self.error(
                f"is a class without `{'`, `'.join(lacking)}`. A fitted method has sums(cases, truth), "
                "fit(sums) and score(cases, threshold). Any other method is a function(members, threshold)."
            )
        passes = getattr(kind, "passes", 1)
        if type(passes) is not int or not 1 <= passes <= limits.FITTING_PASSES:
            raise self.error(
                f"has passes = {passes!r}. Use a whole number from 1 to {limits.FITTING_PASSES}."
            )
        return passes

    def _instance(self, state: Arrays) -> Any:
        """A new object for each call, with a read-only state, so that no call can affect another."""
        instance = self.code.load()()
        instance.state = {key: np.broadcast_to(value, value.shape) for key, value in state.items()}
        return instance

    def _arrays(self, returned: Any, step: str) -> Arrays:
        named = isinstance(returned, Mapping) and all(str(key).isidentifier() for key in returned)
        if not named:
            raise self.error(
                f"returned {type(returned).__name__} from `{step}`. Return a dict of arrays, whose keys are "
                "plain names such as 'error_sum'."
            )
        return {
            str(key): self._numbers(value, f"in {key!r} from `{step}`") for key, value in returned.items()
        }

    def _numbers(self, value: Any, place: str) -> np.ndarray:
        """As an array of real numbers or booleans, with NaN for what is masked."""
        try:
            masked = isinstance(value, np.ma.MaskedArray)
            array = np.ma.filled(value.astype(float), np.nan) if masked else np.array(value)
            if array.dtype.kind == "O" and array.ndim:  # such as Python's own integers of any size
                array = array.astype(float)
            if array.dtype.kind in "fiub":
                return array
        except (TypeError, ValueError, OverflowError):
            pass
        found = f"an array of {value.dtype}" if hasattr(value, "dtype") else type(value).__name__
        raise self.error(f"returned {found} {place}. Return an array of real numbers.")

    def _undefined(self, members: np.ndarray, quantile: float) -> UserError:
        """Shows the first case that got NaN."""
        first = members[0]
        shown = ", ".join(f"{value:.3g}" for value in first[:8]) + (", …" if len(first) > 8 else "")
        remedy = (
            f"It lacks {np.isnan(first).sum()} of its {len(first)} members, which are NaN: use np.nanmean "
            "and the like, and allow for a single member."
            if np.isnan(first).any()
            else "Look for 0/0 or the logarithm of a negative number. Infinite scores are allowed."
        )
        return self.error(f"returned NaN at q = {quantile:.10g} for a case with members [{shown}]. {remedy}")


_STARTS, _LEADS, _SITES = 67, (1.0, 2.0), 3


def user_methods(settings: Settings, members: int) -> tuple[Method, ...]:
    """The methods of `evaluate.methods`. Raises UserError, with the file and the line, if one is unfit.

    The made-up ensemble has the study's number of members, and none is missing: a method need not allow for
    gaps that the study's data do not have. Every later call is checked in the same way.
    """
    methods = []
    for name, reference in settings.evaluate.methods.items():
        own = UserMethod(name, settings.user_code(reference))
        _check_name(own, settings)
        method = own.as_method()
        methods.append(replace(method, warnings=_try(own, method.fitting, members, settings.tune.quantiles)))
    return tuple(methods)


def _check_name(own: UserMethod, settings: Settings) -> None:
    is_built_in = own.name in METHODS and own.name not in YIELDING_METHODS
    if is_built_in or own.name in settings.evaluate.references:
        owner = "a built-in method" if is_built_in else "one of the study's references"
        raise own.error(f"has the name of {owner}. Choose another, such as evaluate.methods.my_{own.name}.")
    if not own.name.isprintable() or not own.name.strip():
        raise own.error("has a name that cannot be printed. Use letters, digits, spaces and punctuation.")


def _try(
    own: UserMethod, fitting: Fitting | None, members: int, quantiles: tuple[float, ...]
) -> tuple[str, ...]:
    """Returns warnings about what is suspect but may be meant."""
    cases, truth = _made_up(members)
    some = slice(len(truth) // 3)
    state: Arrays | None = None if fitting is None else {}
    for _ in range(fitting.passes if fitting else 0):
        sums, fewer = (own.sums(_rows(cases, rows), truth[rows], state or {}) for rows in (slice(None), some))
        if {key: sums[key].shape for key in sums} != {key: fewer[key].shape for key in fewer}:
            raise own.error(
                "returned other keys or shapes from `sums` when given fewer cases. The sums of all batches "
                "are added up, so size them by cases.sites and cases.leads, not by the number of cases."
            )
        state = own.fit(sums, state or {})
    for quantile in quantiles:
        scores = own.scores_at(cases, quantile, state)
    alone = own.scores_at(_rows(cases, some), quantiles[-1], state)
    sizes = np.abs(scores[np.isfinite(scores)])
    if np.allclose(alone, scores[some], rtol=1e-5, atol=1e-5 * sizes.max(initial=0)):
        return ()
    return (
        f"The method {own.name!r} gives a case another score when it comes with other cases, or at random. "
        "Cases come in batches, so its AUC may change with the number of workers. Score each case alone.",
    )


def _made_up(members: int) -> tuple["CaseTable", np.ndarray]:
    """A reliable ensemble with its truth."""
    from distheat.methods.forecasts import CaseTable  # loads JAX

    random = np.random.default_rng(0)
    start, lead, site = np.indices((_STARTS, len(_LEADS), _SITES)).reshape(3, -1)
    draws = 0.8 * random.normal(size=(len(start), 1)) + 0.6 * random.normal(size=(len(start), members + 1))
    return CaseTable(draws[:, 1:], 11_000 + start, lead, site, _LEADS, _SITES), draws[:, 0]


def _rows(cases: "CaseTable", rows: slice) -> "CaseTable":
    return replace(cases, **{key: getattr(cases, key)[rows] for key in ("members", "start", "lead", "site")})
