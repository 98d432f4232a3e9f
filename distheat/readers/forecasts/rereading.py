"""Opens new files as the scored ones were opened. A difference is refused, or named in a warning."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distheat.core.errors import UserError
from distheat.readers.contents.sites import locate
from distheat.readers.contents.timing import Timing, date_coordinates, forecast_timing, series_timing
from distheat.readers.conventions.choosing import check_alike
from distheat.readers.conventions.coordinates import Labelled
from distheat.readers.conventions.dates import describe_step
from distheat.readers.conventions.options import ReadOptions
from distheat.readers.conventions.units import conversion
from distheat.readers.forecasts.assembly import Variables, assemble, open_variables, select_variables
from distheat.readers.forecasts.clocks import dated_like, on_the_same_clock
from distheat.readers.forecasts.conversion import WORDS, to_days, to_stations
from distheat.readers.forecasts.days import PERIODS
from distheat.readers.forecasts.description import assumptions, describe_leads
from distheat.readers.forecasts.matching import Matched, lie_in_pairs, require_members, require_one_member
from distheat.readers.forecasts.reading import Reading, ScoredVariable, declared_units
from distheat.readers.forecasts.series import Series


def read_again(
    reading: Reading,
    sources: Sequence[str],
    observations: Sequence[str],
    options: ReadOptions,
    with_obs: bool,
) -> Matched:
    """The forecasts at the scored sites and leads, in the scored units.

    Observations are opened only `with_obs`. If there are none, their series has no files and is all NaN.
    """
    options.check_keys(["forecast", "obs"])

    def timer(data: Labelled, _: Labelled) -> Timing:
        is_same = date_coordinates(data).get("time") == reading.coordinate
        return forecast_timing(data, reading.beside, reading.meaning if is_same else None)

    ours = open_variables(sources, options, "forecast")
    chosen = select_variables(_as_before(ours, reading.forecast), "forecast")
    stored = assemble(chosen, "forecast", timer)
    require_members(stored)
    _check_times(stored, reading)
    is_dated = not reading.conversion.daily and stored.first.times.offsets.any()
    forecast = _like_scored(dated_like(stored, reading.stamping) if is_dated else stored, reading, "forecast")
    obs, paired, theirs = replace(forecast, files=(), labels=("",), days=None, stencil=None), False, []
    if with_obs and observations:
        like = reading.conversion.described(reading.forecast.about)
        theirs = open_variables(observations, options, "obs", like)
        observed = select_variables(_as_before(theirs, reading.obs), "obs", like)
    else:
        observed = [pair for pair in ours if with_obs and reading.beside and pair[1].key in reading.obs.keys]
    if observed:
        paired = not observations and reading.paired and lie_in_pairs(stored, observed)
        meaning = stored.first.times.meaning
        obs = assemble(observed, "obs", timer if paired else lambda a, b: series_timing(a, b, meaning))
        require_one_member(obs)
        if not paired and (observations or obs.first.times.offsets.any()):
            obs = obs if reading.conversion.daily else dated_like(obs, reading.stamping)
        obs = on_the_same_clock(forecast, _like_scored(obs, reading, "obs"), options)
    files = [data.file for _, data in (*ours, *theirs)]
    notes = [*assumptions(forecast, "each forecast"), *obs.notes]
    warnings = [*forecast.warnings, *obs.warnings, *options.unmatched(files)]
    notes, warnings = list(dict.fromkeys(notes)), list(dict.fromkeys(warnings))
    leads = np.array(reading.leads, np.int64)
    return Matched(
        forecast, obs, paired, leads, reading.weights, {}, notes, warnings, reading.late, reading.conversion
    )


def _as_before(variables: Variables, scored: ScoredVariable) -> Variables:
    """The variables of the scored names, if there are any, so that a new one is not chosen in their place."""
    return [pair for pair in variables if pair[1].key in scored.keys] or variables


def _check_times(series: Series, reading: Reading) -> None:
    first = series.first
    if first.times.lead_known != reading.lead_known:
        scored = (
            describe_leads(np.array(reading.leads)) if reading.lead_known else "a lead that is not stated"
        )
        raise UserError(
            f"{first} states {'a' if first.times.lead_known else 'no'} lead, and the scored ensemble had "
            f"{scored}. Give files of the same form, or score files of this one."
        )
    length, scored_length = first.times.length, reading.stamping.length
    if not reading.conversion.daily and min(length, scored_length) > 0 and length != scored_length:
        raise UserError(
            f"Each value of {first} stands for {describe_step(length)}, and each of the scored ensemble for "
            f"{describe_step(scored_length)}. Give files of the same quantity."
        )


def _like_scored(series: Series, reading: Reading, role: str) -> Series:
    """The "forecast" or the "obs" as the same quantity, in the same units and at the same sites."""
    scored, first = getattr(reading, role), series.first
    whose = "the observations" if role == "obs" else "the forecasts"
    if series.calendar != reading.calendar:
        raise UserError(
            f"{first} has the {series.calendar.name} calendar, and the scored ensemble had "
            f"{reading.calendar.name}. Give files of the same ensemble."
        )
    warnings = _check_quantity(series, scored, reading, role)
    series, more = _in_scored_units(series, scored, reading.units)
    series = replace(series, limits=first.stated("limits") or scored.limits)
    if role == "forecast" and (method := reading.conversion.interpolate):
        if str(first.sites) != reading.grid:
            more.append(
                f"The forecasts are on another grid ({first.sites}) than the scored ones ({reading.grid}). "
                "The calibration holds only if they are the same product."
            )
        series = to_stations(series, reading.sites, method, whose)
    else:
        series, extra = _on_scored_sites(series, reading, role)
        more += extra
    series = to_days(series, reading.conversion, whose, scored.step if role == "forecast" else None)
    if series.days and series.days.step != scored.step:
        text = f"{first} has {_sampling(series.days.step)}, and what was scored had {_sampling(scored.step)}"
        if role == "forecast":
            raise UserError(f"{text}, so their days differ. Give files of the same form.")
        more.append(f"{text}. If their days differ, that passes for an error of the forecasts.")
    return replace(series, warnings=(*series.warnings, *warnings, *more))


def _sampling(step: int) -> str:
    return "values of periods" if step == PERIODS else f"a value every {describe_step(step)}"


def _check_quantity(series: Series, scored: ScoredVariable, reading: Reading, role: str) -> list[str]:
    first, described = series.first, reading.conversion.described
    options = first.source.options
    if first.name != scored.about.name and options.names.get(role) == first.name:
        return []  # the user has named it
    remedy = options.remedy(role, first.name)
    warnings = check_alike(described(scored.about), described(first.about), "the new values", remedy)
    statistics = first.about.statistic, scored.about.statistic
    if all(statistics) and len(set(statistics)) > 1 and not first.stated("statistic"):
        ours, theirs = (WORDS.get(statistic, statistic) for statistic in statistics)
        if not (role == "obs" and reading.conversion.daily):
            raise UserError(
                f"{first} is a {ours} over time, and what was scored is a {theirs}. Give files of the same "
                f"quantity; or, if they are, set {first.setting('statistic')}={statistics[1]}."
            )
    if first.key not in scored.keys:
        warnings.append(f"{first} is taken for what was scored under the name {scored.about.name!r}.")
    return warnings


def _in_scored_units(series: Series, scored: ScoredVariable, units: str) -> tuple[Series, list[str]]:
    first, before, warnings = series.first, scored.units or units, []
    declared, stated = declared_units(first), first.stated("units")
    overruled = stated == scored.units and declared and conversion(declared, stated) != (1, 0)
    if overruled and conversion(declared, scored.declared_units) != (1, 0):
        raise UserError(
            f"{first} says that it is in {declared!r}, but the scored files were stated to be in {stated!r}, "
            f"and that setting applies here too. Give its true units in {first.setting('units')}."
        )
    if before and not series.units:
        series = replace(series, units=before)
        if scored.declared_units:
            warnings.append(f"{first} has no units, and is taken to be in {before!r}, as what was scored is.")
    elif series.units and not before:
        warnings.append(
            f"{first} is in {series.units!r}, and what was scored had no units. It is used as it is."
        )
    elif series.units and conversion(series.units, before) != (1, 0):
        warnings.append(
            f"{first} is in {series.units!r}, and what was scored in {before!r}. It is converted."
        )
    return series.in_units(units, "the scored ensemble"), warnings


def _on_scored_sites(series: Series, reading: Reading, role: str) -> tuple[Series, list[str]]:
    ours, theirs = reading.sites, series.sites
    whose = "the new observations" if role == "obs" else "the new forecasts"
    if ours.count == theirs.count and not (ours.labelled or theirs.labelled):
        places = np.arange(ours.count)  # as when they were scored, only their order tells them apart
    else:
        places = locate(ours, theirs, ("the scored ensemble", whose))
    if (places < 0).all():
        raise UserError(
            f"{whose.capitalize()} are for {theirs}, and the scored ensemble was for {ours}. They have no "
            "site in common. Give files of the same sites, or score these."
        )
    extra = np.setdiff1d(np.arange(theirs.count), places)
    is_as_before = theirs.count == reading.stored_sites and (places >= 0).all()
    warnings = []
    if role == "forecast" and len(extra) and not is_as_before:
        warnings.append(f"Left out, since nothing was scored there: {theirs.take(extra)}.")
    return series.on(ours, places), warnings
