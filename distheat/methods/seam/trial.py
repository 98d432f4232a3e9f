"""Loads a study's own methods and tries each on a small made-up ensemble, before any real work."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from distheat.core.storage import Arrays
from distheat.methods.seam.method import Fitting, Method
from distheat.methods.seam.user import UserMethod
from distheat.settings.methods import METHODS, YIELDING_METHODS
from distheat.settings.schema import Settings

if TYPE_CHECKING:
    from distheat.methods.seam.forecasts import CaseTable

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
    from distheat.methods.seam.forecasts import CaseTable  # loads JAX

    random = np.random.default_rng(0)
    start, lead, site = np.indices((_STARTS, len(_LEADS), _SITES)).reshape(3, -1)
    draws = 0.8 * random.normal(size=(len(start), 1)) + 0.6 * random.normal(size=(len(start), members + 1))
    return CaseTable(draws[:, 1:], 11_000 + start, lead, site, _LEADS, _SITES), draws[:, 0]


def _rows(cases: "CaseTable", rows: slice) -> "CaseTable":
    return replace(cases, **{key: getattr(cases, key)[rows] for key in ("members", "start", "lead", "site")})
