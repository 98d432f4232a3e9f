"""Says where a simpler forecast stands in for a method, and why."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distheat.methods.best import UNCHOSEN
from distheat.methods.fitted.digest import Digest
from distheat.methods.method import Method
from distheat.postprocess.history import WINDOW
from distheat.postprocess.regression import FEWEST_CASES, FEWEST_STARTS, FULL, PLAIN, UNFITTED
from distheat.postprocess.study import Study
from distheat.verify.paper.law import at_quantiles
from distheat.verify.plan import Plan
from distheat.verify.postprocessing.curves import Curves
from distheat.verify.postprocessing.fitted import Fits, candidates

_MOST_LISTED = 6
_LITTLE_HISTORY = 0.1  # the share of cases without one from which a study is warned


class Fallback(NamedTuple):
    phrase: str  # for the column `fallback` of `methods.csv`
    sentence: str  # in which `{where}` stands for the leads and quantiles
    where: np.ndarray  # (leads, quantiles or 1)


def of_method(study: Study, curves: Curves, fits: Fits, method: Method) -> list[Fallback]:
    """The fallbacks of a method, with those of the methods that it is made of, where it uses them."""
    found = list(_own(study, curves, fits, method))
    for part, used in _parts(study, fits, method):
        for one in of_method(study, curves, fits, part):
            found.append(Fallback(f"{part.name}: {one.phrase}", one.sentence, one.where & used))
    shape = curves.rates.shape
    return [one._replace(where=np.broadcast_to(one.where, shape)) for one in found if one.where.any()]


def uses_history(study: Study, fits: Fits, method: Method) -> np.ndarray:
    """(leads,): whether the method's forecast depends on recent errors."""
    if study.debias == "running":
        return np.ones(len(fits.cases), bool)
    if method.fallback:
        return _is_fitted(fits, method)
    parts = [used.any(axis=1) & uses_history(study, fits, part) for part, used in _parts(study, fits, method)]
    return np.any([np.zeros(len(fits.cases), bool), *parts], axis=0)


def study_notes(
    plan: Plan, curves: Curves, fits: Fits, no_history: np.ndarray, cases: np.ndarray
) -> list[str]:
    """Warnings for a study. `no_history` and `cases` count the test's cases at each lead."""
    study, notes = plan.study, []
    for method in (one for one in study.methods if one.kind == "fitted" or one.name == "mean"):
        notes += _sentences(plan, list(_own(study, curves, fits, method)), cases > 0)
        lacking, needing = (one[uses_history(study, fits, method)].sum() for one in (no_history, cases))
        if (method.fallback or method.name == "mean") and lacking > _LITTLE_HISTORY * needing:
            subject = method.name if method.fallback else "the removal of bias"
            notes.append(_without_history(subject, lacking, needing, "test cases"))
    return notes


def forecast_notes(plan: Plan, curves: Curves, fits: Fits, method: Method, digest: Digest) -> tuple[str, ...]:
    """Warnings for one method's forecast of some cases."""
    present = np.isfinite(digest.mean)
    notes = _sentences(plan, of_method(plan.study, curves, fits, method), present.any(axis=(0, 2)))
    assert digest.recent is not None
    needing = present & uses_history(plan.study, fits, method)[:, None]
    if lacking := int(np.count_nonzero(needing & np.isnan(digest.recent.slow_error))):
        notes.append(_without_history(method.name, lacking, int(needing.sum()), "cases"))
    return tuple(notes)


def _is_fitted(fits: Fits, method: Method) -> np.ndarray:
    return np.array([fit.form != UNFITTED for fit in fits.regressions[method.name]])


def _parts(study: Study, fits: Fits, method: Method) -> Iterator[tuple[Method, np.ndarray]]:
    """The methods that a blend holds, or that a regression falls back on, and where."""
    for place, part in enumerate(candidates(study, method)):
        yield part, fits.choices[method.name].weights[..., place] > 0
    for part in (one for one in study.methods if one.name == method.fallback):
        yield part, ~_is_fitted(fits, method)[:, None]


def _own(study: Study, curves: Curves, fits: Fits, method: Method) -> Iterator[Fallback]:
    name = method.name
    if method.blends:
        simplest = candidates(study, method)[0].name
        text = f"{{where}}, validation has too few cases or events to choose by, so {name} is {simplest}."
        yield Fallback(f"nothing to choose by: as {simplest}", text, fits.choices[name].basis == UNCHOSEN)
    elif method.predictors:
        yield from _of_regression(study, fits, method)
    else:
        text = (
            "{where}, validation has only events or none, so a method that is calibrated on them gives every "
            "case the same probability. EMOS needs no events."
        )
        yield Fallback("one class in validation: constant", text, curves.is_constant(name))


def _of_regression(study: Study, fits: Fits, method: Method) -> Iterator[Fallback]:
    name, own = method.name, fits.regressions[method.name]
    form = np.array([[fit.form] for fit in own])

    def few(needed: int) -> str:
        return (
            f"{{where}}, validation has under {FEWEST_CASES[needed]} cases or {FEWEST_STARTS[needed]} starts"
        )

    if method.fallback and np.isnan(study.layout.leads[0]):
        text = (
            f"The forecasts' lead is not stated, so it is unknown which observations came before a start, "
            f"and {name} is {method.fallback}. State the lead in days with tune.lead."
        )
        yield Fallback(f"lead unknown: as {method.fallback}", text, form == UNFITTED)
    elif method.fallback:
        text = f"{few(FULL)} with recent errors, so {name} is {method.fallback}."
        yield Fallback(f"too little history: as {method.fallback}", text, form == UNFITTED)
    else:
        text = f"{few(PLAIN)}, so {name} is not fitted: it is the members' mean with the climate's spread."
        yield Fallback("too few cases: not fitted", text, form == UNFITTED)
        text = f"{few(FULL)}, so {name} has one spread for all cases and no terms for each site."
        yield Fallback("few cases: constant spread", text, form == PLAIN)
    text = "{where}, the members are identical or always equally spread, so EMOS ignores their spread."
    unused = np.array([[not fit.spread[1:].any()] for fit in own])
    yield Fallback("members' spread does not vary: ignored", text, (form == FULL) & unused)


def _without_history(name: str, lacking: int, cases: int, kind: str) -> str:
    return (
        f"In {lacking:,} of {cases:,} {kind}, the site has too few forecasts with observations in the "
        f"{WINDOW} days before the start, so {name} does without recent errors there."
    )


def _sentences(plan: Plan, fallbacks: list[Fallback], leads: np.ndarray) -> list[str]:
    """One for each fallback that holds at any of the leads that are marked."""
    merged: dict[str, np.ndarray] = {}
    for one in fallbacks:
        before = merged.get(one.sentence, np.zeros((len(plan.study.leads), len(plan.study.thresholds)), bool))
        merged[one.sentence] = before | one.where & leads[:, None]
    return [text.format(where=_place(plan, where, leads)) for text, where in merged.items() if where.any()]


def _place(plan: Plan, where: np.ndarray, among: np.ndarray) -> str:
    """Such as "At days 1, 2, at q = 0.98"."""
    days, quantiles = (
        np.array(plan.study.leads)[where.any(axis=1)],
        np.array(plan.study.quantiles)[where.any(axis=0)],
    )
    if len(days) == np.count_nonzero(among) > 1 or np.isnan(days[0]):
        leads = "every lead"
    elif len(days) > _MOST_LISTED:
        leads = f"{len(days)} leads from day {days[0]:g} to day {days[-1]:g}"
    else:
        leads = f"day{'s' * (len(days) > 1)} {', '.join(f'{day:g}' for day in days)}"
    if where[where.any(axis=1)].all():
        return f"At {leads}"
    some = "one or more of " if where.sum() < len(days) * len(quantiles) else ""
    return f"At {leads}, at {some}{at_quantiles(quantiles)}"
