"""A user's function or class as a `Method`: tried on a made-up ensemble first, and checked at every call."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from distheat.core import limits
from distheat.core.errors import UserError
from distheat.core.plugins.data_files import files_read
from distheat.core.plugins.user_code import UserCode
from distheat.core.storage import Arrays, checksum
from distheat.methods.method import Fitting, Method
from distheat.settings.loading import load_settings
from distheat.settings.methods import METHODS, YIELDING_METHODS
from distheat.settings.schema import Settings

if TYPE_CHECKING:
    from distheat.methods.forecasts import CaseTable, Chunk

_STEPS = ("sums", "fit", "score")  # of a class
_STARTS, _LEADS, _SITES = 67, (1.0, 2.0), 3  # of the made-up ensemble
_MOST_TRIED = 10_000_000  # values, up to which that has the study's own leads and sites


@dataclass(frozen=True)
class UserMethod:
    """A user's code under a method's name. It holds the code itself, so it can be sent to any worker."""

    name: str
    code: UserCode

    def as_method(self) -> Method:
        """The method that calls this code. A class gives a fitted one."""
        value = self.code.load()
        fitting = _UserFitting(self, self._passes(value)) if isinstance(value, type) else None
        lines = (getattr(value, "__doc__", None) or "").strip().splitlines()
        written = lines and hasattr(value, "__name__")  # else the text describes `partial`, or the like
        description = lines[0] if written else "A method of the user's own."
        return Method(
            name=self.name,
            label=self.name,
            description=description,
            score=None if fitting else self.score,
            kind="user",
            phrase=self.name,
            any_scale=True,
            fitting=fitting,
            origin=self.code.where,
        )

    def score(self, chunk: "Chunk", state: Arrays | None = None) -> np.ndarray:
        """The scores (quantiles, cases) in float64. Padding and cases with no member get zero."""
        (rows, cases), quantiles = chunk.table, chunk.forecasts.quantiles
        scores = np.zeros((len(quantiles), chunk.members.shape[1]))
        for place, quantile in enumerate(quantiles if len(rows) else ()):
            scores[place, rows] = self.scores_at(cases, quantile, state)
        return scores

    def scores_at(self, cases: "CaseTable", quantile: float, state: Arrays | None) -> np.ndarray:
        """The checked scores (cases,) at one quantile. The code gets copies, which it may change."""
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
        """The checked sums of a fitted method over one batch of validation cases."""
        with self.code.running(self._subject):
            returned = self._instance(state).sums(cases.copy(), truth.copy())
        sums = {key: value.astype(float) for key, value in self._arrays(returned, "sums").items()}
        for key, value in sums.items():
            if np.isnan(value).any():
                raise self.error(f"returned NaN in {key!r} from `sums`. Allow for missing members.")
        return sums

    def fit(self, sums: Arrays, state: Arrays) -> Arrays:
        """The next state of a fitted method, from the total sums of a pass."""
        with self.code.running(self._subject):
            returned = self._instance(state).fit(sums)
        return self._arrays(returned, "fit")

    def error(self, problem: str) -> UserError:
        """An error that names the method, its file and its line before the `problem`."""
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
        """`value` as an array of real numbers or booleans, with NaN for what is masked."""
        try:
            masked = isinstance(value, np.ma.MaskedArray)
            array = np.ma.filled(value.astype(float), np.nan) if masked else np.array(value)
            if array.dtype.kind == "O" and array.ndim:  # such as Python's own integers of any size
                array = array.astype(float)
            if array.dtype.kind in "fiub":
                return array
        except (TypeError, ValueError, OverflowError):
            pass
        kind = f"an array of {value.dtype}" if hasattr(value, "dtype") else type(value).__name__
        raise self.error(f"returned {kind} {place}. Return an array of real numbers.")

    def _undefined(self, members: np.ndarray, quantile: float) -> UserError:
        """The error for NaN scores, which shows the first case that got one."""
        first = members[0]
        shown = ", ".join(f"{value:.3g}" for value in first[:8]) + (", …" if len(first) > 8 else "")
        remedy = (
            f"It lacks {np.isnan(first).sum()} of its {len(first)} members, which are NaN: use np.nanmean "
            "and the like, and allow for a single member."
            if np.isnan(first).any()
            else "Look for 0/0 or the logarithm of a negative number. Infinite scores are allowed."
        )
        return self.error(f"returned NaN at q = {quantile:.10g} for a case with members [{shown}]. {remedy}")


@dataclass(frozen=True)
class _UserFitting(Fitting):
    """A user's class as a fitted method. It knows only its own state."""

    method: UserMethod
    passes: int = 1

    def sums(self, cases: "CaseTable", truth: np.ndarray, state: Arrays, fits: object) -> Arrays:
        return self.method.sums(cases, truth, state)

    def fit(self, sums: Arrays, state: Arrays, fits: object) -> Arrays:
        return self.method.fit(sums, state)

    def predict(self, cases: "Chunk", state: Arrays, fits: object) -> np.ndarray:
        return self.method.score(cases, state)


def user_methods(
    settings: Settings, members: int, leads: tuple[float, ...] = _LEADS, sites: int = _SITES
) -> tuple[Method, ...]:
    """The methods of `evaluate.methods`. Raises UserError, with the file and the line, if one is unfit.

    Each is loaded afresh and tried on a made-up ensemble. Its `fingerprint` stands for its code, the data
    files that it read and the scores that it gave, and begins with the code's own fingerprint.

    Args:
        settings: Settings that the user loaded. The trial, and so the fingerprint, uses `tune.quantiles`.
        members: The study's number of members. None is missing in the trial, since a method need not allow
            for gaps that the study's data do not have.
        leads: The study's leads, once they are known. A class may treat each in its own way, so it is tried
            at all of them and at all sites, if that is cheap.
        sites: The study's number of sites.
    """
    if not settings.evaluate.methods:
        return ()
    methods, is_cheap = [], _STARTS * len(leads) * sites * members <= _MOST_TRIED
    for name, reference in settings.evaluate.methods.items():
        method = UserMethod(name, settings.user_code(reference).afresh())
        with files_read() as paths:
            _check_name(method, settings)
            fitting = method.as_method().fitting
            cases, truth = _made_up(members, *((leads, sites) if fitting and is_cheap else (_LEADS, _SITES)))
            (answers, warnings), (repeated, _) = (
                _try(method, fitting, cases, truth, settings.tune.quantiles) for _ in range(2)
            )
        method = UserMethod(name, method.code.with_data(paths))
        behaviour = _hash(answers) if np.array_equal(answers, repeated) else "random"
        known_as = f"{method.code.fingerprint}-{behaviour}"
        methods.append(replace(method.as_method(), warnings=warnings, fingerprint=known_as))
    return tuple(methods)


def method_among(
    fingerprints: Collection[str], name: str, code: Any, quantiles: Sequence[float], *shape: Any
) -> Method:
    """A user's method, given as an object or as `FILE.py:name`, for a study that has these `fingerprints`.

    The study may have been given the same code in the other of those two forms. If both answer alike, the
    method then has the fingerprint of that one. `shape` is the members, leads and sites of `user_methods`.
    """

    def tried(code: Any) -> tuple[Method, UserCode]:
        values = {"evaluate": {"methods": {name: code}}, "tune.quantiles": list(quantiles)}
        settings = load_settings(None, values=values)
        return user_methods(settings, *shape)[0], settings.user_code(settings.evaluate.methods[name])

    method, loaded = tried(code)
    if method.fingerprint not in fingerprints and (other_code := loaded.other_form()):
        with suppress(UserError):
            other = tried(other_code)[0].fingerprint
            if other.rpartition("-")[2] == method.fingerprint.rpartition("-")[2] != "random":
                return replace(method, fingerprint=other)
    return method


def _check_name(method: UserMethod, settings: Settings) -> None:
    is_built_in = method.name in METHODS and method.name not in YIELDING_METHODS
    if is_built_in or method.name in settings.evaluate.references:
        owner = "a built-in method" if is_built_in else "one of the study's references"
        raise method.error(
            f"has the name of {owner}. Choose another, such as evaluate.methods.my_{method.name}."
        )
    if not method.name.isprintable() or not method.name.strip():
        raise method.error("has a name that cannot be printed. Use letters, digits, spaces and punctuation.")


def _try(
    method: UserMethod,
    fitting: Fitting | None,
    cases: "CaseTable",
    truth: np.ndarray,
    quantiles: Sequence[float],
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The method's scores (quantiles, cases), and warnings about what is suspect but may be meant."""
    subset = slice(len(truth) // 3)
    state: Arrays | None = None if fitting is None else {}
    for _ in range(fitting.passes if fitting else 0):
        sums, fewer = (
            method.sums(_rows(cases, rows), truth[rows], state or {}) for rows in (slice(None), subset)
        )
        if {key: sums[key].shape for key in sums} != {key: fewer[key].shape for key in fewer}:
            raise method.error(
                "returned other keys or shapes from `sums` when given fewer cases. The sums of all batches "
                "are added up, so size them by cases.sites and cases.leads, not by the number of cases."
            )
        state = method.fit(sums, state or {})
    answers = np.array([method.scores_at(cases, quantile, state) for quantile in quantiles])
    scores, alone = answers[-1], method.scores_at(_rows(cases, subset), quantiles[-1], state)
    sizes = np.abs(scores[np.isfinite(scores)])
    if np.allclose(alone, scores[subset], rtol=1e-5, atol=1e-5 * sizes.max(initial=0)):
        return answers, ()
    return answers, (
        f"The method {method.name!r} gives a case another score when it comes with other cases, or at "
        "random. Cases come in batches, so its AUC may change with the number of workers. Score each case "
        "alone.",
    )


def _hash(scores: np.ndarray) -> str:
    """A hash of the scores' order and first six digits. The last digits may differ between machines."""
    order = np.unique(scores, return_inverse=True)[1].astype(np.int64)
    fractions, exponents = np.frexp(scores)
    return checksum(order.tobytes() + (fractions.round(6) + 0.0).tobytes() + exponents.tobytes())


def _made_up(members: int, leads: tuple[float, ...], sites: int) -> tuple["CaseTable", np.ndarray]:
    """A synthetic, reliable ensemble and its truth."""
    from distheat.methods.forecasts import CaseTable  # loads JAX

    random = np.random.default_rng(0)
    start, lead, site = np.indices((_STARTS, len(leads), sites)).reshape(3, -1)
    draws = 0.8 * random.normal(size=(len(start), 1)) + 0.6 * random.normal(size=(len(start), members + 1))
    return CaseTable(draws[:, 1:], 11_000 + start, lead, site, leads, sites), draws[:, 0]


def _rows(cases: "CaseTable", rows: slice) -> "CaseTable":
    return replace(cases, **{key: getattr(cases, key)[rows] for key in ("members", "start", "lead", "site")})
