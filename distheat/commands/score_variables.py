"""Opens the further variables that the events of `score` name, with the same checks as the target."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from distheat.cases.files import FileCases
from distheat.cases.weather import Variable
from distheat.commands.score_request import ScoreRequest
from distheat.data.ensemble_files.plausible import Screened, screen_files
from distheat.readers.conventions.names import EXTREMES
from distheat.readers.forecasts.description import describe_series
from distheat.readers.forecasts.matching import Matched, match_files
from distheat.readers.forecasts.variables import Offer, Recipe, combined, lined_up, target_recipe
from distheat.runs.events import Defined


@dataclass(frozen=True, eq=False)
class OtherVariable:
    """A variable beside the target: how it is read, the files of each of its parts, and its cases."""

    recipe: Recipe
    parts: list[Screened]
    cases: FileCases
    lines: list[tuple[str, str]]  # what was read, notes and warnings, each with its label


def define_events(
    request: ScoreRequest,
    target: FileCases,
    standardised: Callable[[Screened], tuple[FileCases, list[str], list[str]]],
) -> tuple[Defined, dict[str, OtherVariable]]:
    """The request's events, and their variables other than the target. Raises UserError for a mistake.

    `standardised` makes the cases of some files, with notes and warnings.
    """
    files, others, offers = target.anomalies.files, dict[str, OtherVariable](), list[Offer]()
    first = target.variable(target_recipe(files))

    def find(name: str) -> Variable:
        if not offers:
            offers.append(Offer.of(files, request.forecast, request.obs, request.read_options()))
        if not (recipe := offers[0].recipe(name)).parts:
            return first
        if recipe.name not in others:
            others[recipe.name] = _open(request, recipe, files, standardised)
        return others[recipe.name].cases.variable(recipe)

    defined = Defined.of(request.settings, first, find, target.layout.leads)
    parts = (part.files for other in others.values() for part in other.parts)
    read = (own.first for part in (files, *parts) for own in (part.forecast, part.obs))
    request.read_options().check_all_keys(key for variable in read for key in variable.keys)
    every = {first.name: target} | {name: other.cases for name, other in others.items()}
    return defined.with_files(
        files.forecast.sites, {name: _has_climate(own) for name, own in every.items()}
    ), others


def _open(
    request: ScoreRequest,
    recipe: Recipe,
    target: Matched,
    standardised: Callable[[Screened], tuple[FileCases, list[str], list[str]]],
) -> OtherVariable:
    parts = []
    for part in recipe.parts:
        options, conversion = request.read_options(part), replace(request.conversion, daily=part.daily)
        files = lined_up(match_files(request.forecast, request.obs, options, None, conversion), target)
        parts.append(screen_files(files, request.periods, request.climatology))
    cases, notes, warnings = standardised(
        replace(parts[0], files=combined(recipe, [part.files for part in parts]))
    )
    temperature = parts[0].files
    if (
        len(parts) > 1
        and not temperature.conversion.daily
        and temperature.forecast.first.statistic in ("mean", *EXTREMES)
    ):
        warnings.append(
            f"It is derived from the daily values of {temperature.forecast.first.name!r} and "
            f"{parts[1].files.forecast.first.name!r}, which only approximates its own. For that, give shorter steps and data.daily."
        )
    lines = [
        ("Variable", f"{recipe.name}: {describe_series(own.files.forecast, own.forecasts[None].describe(own.is_whole))}; "
         f"observed as {own.files.obs.first.name!r}")
        for own in parts
    ]  # fmt: skip
    return OtherVariable(
        recipe,
        parts,
        cases,
        [*lines, *(("Note", text) for text in notes), *(("Warning", text) for text in warnings)],
    )


def _has_climate(cases: FileCases) -> np.ndarray:
    standard = cases.anomalies.standard
    if standard is None:
        return np.ones(cases.layout.sites, bool)
    return np.any([np.isfinite(own.means).any(axis=0) for own in standard.climatologies.values()], axis=0)
