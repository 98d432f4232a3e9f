"""Tunes p for anybody's ensemble and scores it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distheat.commands.score_request import ScoreRequest
from distheat.core.errors import UserError
from distheat.core.storage import Folder, fingerprint, is_local
from distheat.data.ensemble_files.fitting import standardise, with_baselines
from distheat.data.ensemble_files.plausible import check_values
from distheat.readers.conventions.times import DAY
from distheat.readers.files.locations import sources_identity
from distheat.readers.forecasts.field import extent
from distheat.readers.forecasts.matching import Matched, match_files
from distheat.readers.forecasts.reading import Reading
from distheat.settings.schema import Settings
from distheat.verify.file_cases import FileCases
from distheat.verify.results import Results


@dataclass(frozen=True, eq=False)
class Opened:
    cases: FileCases
    lead: float  # at which p is tuned
    notes: list[str]
    warnings: list[str]


def score(request: ScoreRequest, out: Folder) -> Results:
    """Every mistake in the files that can be seen early is reported before `out` is touched."""
    identity = _identity(request)
    opened = open_cases(request)
    from distheat.stages.score_pipeline import score_cases

    files = opened.cases.anomalies.files
    fields = (files.forecast, files.obs, *files.references.values())
    locations = dict.fromkeys(part.source.location for field in fields for part in field.parts)
    return score_cases(
        opened.cases,
        lead=opened.lead,
        settings=request.settings,
        out=out,
        identity=identity,
        about=_about(request, opened),
        local_paths=[location for location in locations if is_local(location)],
    )


def open_cases(request: ScoreRequest) -> Opened:
    settings, data = request.settings, request.settings.data
    reading = Reading(data.names, data.units, data.select, data.anonymous, request.lead)
    files = match_files(request.forecast, request.obs, reading, settings.evaluate.references)
    _check_regions(files, settings)
    _check_pairs(files.forecast.members, settings)
    lead, notes = _tuning_lead(files, request)
    anomalies, warnings = standardise(files, request.periods, request.climatology, settings)
    warnings = [*files.warnings, *warnings, *check_values(anomalies, lead)]
    anomalies, lacking = with_baselines(anomalies, request.climatology)
    notes = [*_assumptions(files), *notes, *lacking]
    cases = FileCases(anomalies, settings.infer.mirrored)
    return Opened(cases, lead / DAY if files.lead_known else np.nan, notes, warnings)


def _tuning_lead(files: Matched, request: ScoreRequest) -> tuple[int, list[str]]:
    """In seconds: tune.lead, or if that is not given, the lead nearest to its default."""
    settings, leads = request.settings, files.leads
    spell = np.arange(settings.event.spell_days) * DAY
    possible = leads[np.isin(leads[:, None] + spell, leads).all(axis=1)]
    if not len(possible):
        raise UserError(
            f"A spell of {len(spell)} days needs as many leads a day apart, and the forecasts have "
            f"{_leads(files)}. Shorten event.spell_days."
        )
    lead = int(possible[np.abs(possible - settings.tune.lead * DAY).argmin()])
    if lead == settings.tune.lead * DAY or (request.lead is None and len(leads) == 1):
        return lead, []
    if request.lead is not None:
        spanning = f" with the {len(spell) - 1} days after it" if len(spell) > 1 else ""
        raise UserError(
            f"tune.lead is {request.lead}, but that lead{spanning} cannot be scored: the forecasts have "
            f"{_leads(files)}. Choose one of those, or leave tune.lead out."
        )
    return lead, [
        f"p is tuned at {lead / DAY:g} days, the nearest lead to {settings.tune.lead} that will do."
    ]


def _leads(files: Matched) -> str:
    if not files.lead_known:
        return "one lead, which is not stated"
    days = [f"{lead / DAY:g}" for lead in files.leads]
    shown = days if len(days) <= 12 else [*days[:3], "...", days[-1]]
    return f"the lead{'s' if len(days) > 1 else ''} {', '.join(shown)} (days)"


def _check_regions(files: Matched, settings: Settings) -> None:
    sites = files.forecast.sites
    for name, region in settings.evaluate.regions.items():
        if sites.points is None or (region.surface != "all" and sites.land is None):
            lacking = "latitudes and longitudes" if sites.points is None else "land_sea_mask"
            raise UserError(
                f"The region {name!r} needs {lacking}, which the files lack. Add that or drop it."
            )


def _check_pairs(members: int, settings: Settings) -> None:
    if settings.infer.mirrored and (members % 2 or members < 4):
        raise UserError(
            "infer.mirrored says that the members come in two or more pairs, the first with the second and "
            f"so on, but the forecasts have {members}. Take any control run out of the files, or drop the "
            "setting."
        )


def _assumptions(files: Matched) -> list[str]:
    notes = []
    apart = {name: one for name, one in files.references.items() if one.parts[0].source.role == "reference"}
    for name, field in {"each forecast": files.forecast, **apart}.items():
        for timing in (part.timing for part in field.parts):
            if timing.assumed:
                meaning = "start" if timing.meaning == "start" else "valid time"
                notes.append(f"{timing.coordinate!r} is taken for the {meaning} of {name}.")
            if timing.days_assumed:
                notes.append("The leads have no unit, and are taken for days.")
    if bool(files.forecast.units) != bool(files.obs.units):
        notes.append("Only forecasts or only observations state units. Both are taken to be in those.")
    return list(dict.fromkeys(notes))


def _identity(request: ScoreRequest) -> str:
    """Changes with anything that changes a case."""
    settings = request.settings
    sources: list[tuple[Sequence[str], bool]] = [
        ([source], settings.data.anonymous) for source in (request.forecast, request.obs) if source
    ]
    sources += [(one.source, one.anonymous) for one in settings.evaluate.references.values()]
    return fingerprint(
        [sources_identity(*source) for source in sources],
        request.described(),
        request.lead,
        [section.changed() for section in (settings.data, settings.climatology, settings.event)],
        {name: one.changed("source") for name, one in settings.evaluate.references.items()},
        *(["mirrored"] if settings.infer.mirrored else []),
    )


def _about(request: ScoreRequest, opened: Opened) -> dict[str, Any]:
    files, layout = opened.cases.anomalies.files, opened.cases.layout
    forecast, obs, settings = files.forecast, files.obs, request.applied_settings()
    settings["tune"]["lead"] = opened.lead if files.lead_known else None
    data = {
        "forecast": request.forecast,
        "forecast_variable": forecast.parts[0].variable,
        "valid_times": extent(forecast.times, forecast.calendar),
        "obs": request.obs or request.forecast,
        "obs_variable": obs.parts[0].variable,
        "obs_times": extent(obs.times, obs.calendar),
        "calendar": forecast.calendar.name,
        "leads": _leads(files),
        "sites": str(forecast.sites),
        "weights": "equal" if layout.weights is None else "by area",
    }
    return {
        "simulated": request.settings.data.simulated,
        "target": forecast.parts[0].variable,
        "units": layout.units,
        "settings": request.described() | settings,
        "data": data,
        "notes": opened.notes,
        "warnings": opened.warnings,
    }
