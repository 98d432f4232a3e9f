"""Tunes p for anybody's ensemble and scores it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distheat.cases.files import FileCases
from distheat.commands.score_request import ScoreRequest
from distheat.core.errors import UserError
from distheat.core.redaction import redact
from distheat.core.storage import Folder, fingerprint, is_local
from distheat.core.text import labelled_lines, numbered
from distheat.data.ensemble_files.fitting import standardise, with_baselines
from distheat.data.ensemble_files.plausible import check_values, screen_files
from distheat.data.ensemble_files.scored import Origin, Scored
from distheat.data.ensemble_files.screening import Sample
from distheat.readers.conventions.dates import DAY, extent
from distheat.readers.conventions.options import ReadOptions
from distheat.readers.files.identity import Identify, sources_identity
from distheat.readers.forecasts.description import describe_leads, describe_series, describe_sites
from distheat.readers.forecasts.matching import Matched, match_files
from distheat.runs.migrations.readings import stamped_identity
from distheat.runs.scored import write_scored
from distheat.runtime.progress import Display
from distheat.settings.schema import Settings
from distheat.verify.results import Results


@dataclass(frozen=True, eq=False)
class Opened:
    """The cases of a request, ready to score, and how they were read."""

    cases: FileCases
    lead: float  # at which p is tuned
    notes: list[str]
    warnings: list[str]
    read: list[tuple[str, str]]  # a label and a line for the forecasts, the observations and so on
    sample: Sample  # of the ensemble

    def lines(self) -> Iterator[tuple[str, str]]:
        yield from self.read
        yield from (("Note", note) for note in self.notes)
        yield from (("Warning", warning) for warning in self.warnings)


def score(request: ScoreRequest, out: Folder) -> Results:
    """Every mistake in the files that can be seen early is reported before `out` is touched."""
    identity, stamped = _identity(request, sources_identity), _identity(request, stamped_identity)
    opened = open_cases(request)
    if opened.cases.ends_late and request.settings.tune.debias == "running":  # p is tuned on recent errors
        identity, stamped = (
            fingerprint(files, opened.cases.layout.complete_after) for files in (identity, stamped)
        )
    Display().say("\n".join(labelled_lines(opened.lines())))
    from distheat.stages.score_pipeline import score_cases

    files = opened.cases.anomalies.files
    fields = (files.forecast, files.obs, *files.references.values())
    locations = dict.fromkeys(one.variable.source.location for series in fields for one in series.files)
    results = score_cases(
        opened.cases,
        lead=opened.lead,
        settings=request.settings,
        out=out,
        identity=identity,
        stamped=stamped,
        about=_about(request, opened),
        local_paths=[location for location in locations if is_local(location)],
    )
    if not out.is_temporary:
        _keep_reading(request, opened, out)
    return results


def _keep_reading(request: ScoreRequest, opened: Opened, out: Folder) -> None:
    """Stores what `distheat forecast` needs to know of the files. Results do not depend on it."""

    def lasting(source: str) -> str:
        return Folder(source).url.removeprefix(f"{out.url}/") if is_local(source) else redact(source)

    data, sources = request.settings.data, [one for one in (request.forecast, request.obs) if one]
    origin = Origin(
        lasting(request.forecast),
        request.obs and lasting(request.obs),
        sources_identity(sources, data.anonymous),
        data.changed(),
    )
    try:
        write_scored(out, Scored.of(origin, opened.cases.anomalies, request.climatology, opened.sample))
    except UserError as error:  # a finished folder may be read only
        Display().say(f"Warning: what `distheat forecast` needs was not stored. {error}")


def open_cases(request: ScoreRequest) -> Opened:
    """Opens the files, examines their values, and fits the climatology."""
    settings = request.settings
    files = open_files(request)
    _check_regions(files, settings)
    _check_pairs(files.forecast.members, settings)
    lead, notes = _tuning_lead(files, request)
    screened = screen_files(files, request.periods, request.climatology)
    anomalies, warnings = standardise(screened.files, request.periods, request.climatology, settings)
    warnings = [*files.warnings, *screened.warnings, *warnings, *check_values(anomalies, screened, lead)]
    anomalies, lacking = with_baselines(
        replace(anomalies, watched=not screened.is_whole), request.climatology
    )
    read = what_was_read(files, screened.obs, screened.forecasts, screened.is_whole)
    cases = FileCases(anomalies, settings.infer.mirrored)
    return Opened(
        cases,
        lead / DAY if files.lead_known else np.nan,
        [*files.notes, *notes, *lacking],
        warnings,
        read,
        screened.forecasts[None],
    )


def open_files(request: ScoreRequest) -> Matched:
    references = request.settings.evaluate.references
    return match_files(request.forecast, request.obs, read_options(request), references, request.conversion)


def read_options(request: ScoreRequest) -> ReadOptions:
    lead = None if request.lead is None else round(request.lead * DAY / 60) * 60
    return ReadOptions(request.settings.data, lead=lead)


def what_was_read(
    files: Matched, obs: Sample, forecasts: dict[str | None, Sample], is_whole: bool
) -> list[tuple[str, str]]:
    """A label and a line for the forecasts, the observations, their sites and each reference."""
    lines = [
        ("Forecast", describe_series(files.forecast, forecasts[None].describe(is_whole))),
        ("Observed", describe_series(files.obs, obs.describe(is_whole))),
        ("Sites", describe_sites(files.forecast.sites, files.weights)),
    ]
    for name, series in files.references.items():
        lines.append(("Reference", f"{name}: {describe_series(series, forecasts[name].describe(is_whole))}"))
    return lines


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
    wanted = (settings.tune.lead if request.lead is None else request.lead) * DAY
    lead = int(possible[np.abs(possible - wanted).argmin()])
    # Leads are listed to six digits, so one that is copied from the list may be a few seconds out.
    if abs(lead - wanted) < 60 or (request.lead is None and len(leads) == 1):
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
    return describe_leads(files.leads)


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


def _identity(request: ScoreRequest, identify: Identify) -> str:
    """Changes with anything that changes a case."""
    settings = request.settings
    sources: list[tuple[Sequence[str], bool]] = [
        ([source], settings.data.anonymous) for source in (request.forecast, request.obs) if source
    ]
    sources += [(one.source, one.anonymous) for one in settings.evaluate.references.values()]
    return fingerprint(
        [identify(*source) for source in sources],
        request.described(),
        request.lead,
        [section.changed() for section in (settings.data, settings.climatology, settings.event)],
        {name: one.changed("source") for name, one in settings.evaluate.references.items()},
        *(["mirrored"] if settings.infer.mirrored else []),
        *(["daily"] if request.conversion.daily else []),
    )


def _about(request: ScoreRequest, opened: Opened) -> dict[str, Any]:
    files, layout = opened.cases.anomalies.files, opened.cases.layout
    forecast, obs, settings = files.forecast, files.obs, request.applied_settings()
    settings["tune"]["lead"] = opened.lead if files.lead_known else None
    anonymous = request.settings.data.anonymous
    data = {
        "forecast": request.forecast,
        "forecast_variable": forecast.first.key,
        "valid_times": extent(forecast.times, forecast.calendar),
        "obs": request.obs or request.forecast,
        "obs_variable": obs.first.key,
        "obs_times": extent(obs.times, obs.calendar),
        "calendar": forecast.calendar.name,
        "leads": _leads(files),
        "sites": str(forecast.sites),
        "weights": "equal" if layout.weights is None else "by area",
        "fingerprint": sources_identity([one for one in (request.forecast, request.obs) if one], anonymous),
        "read": numbered(opened.read),
    }
    return {
        "simulated": request.settings.data.simulated,
        "target": forecast.first.key,
        "units": layout.units,
        "settings": request.described() | settings,
        "data": data,
        "notes": opened.notes,
        "warnings": opened.warnings,
    }
