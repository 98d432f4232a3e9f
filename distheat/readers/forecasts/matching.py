"""Pairs forecasts with observations by their coordinates: time, site and units."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from distheat.core.errors import UserError
from distheat.core.periods import Period
from distheat.readers.contents.sites import locate
from distheat.readers.contents.sources import check_named, names_in
from distheat.readers.contents.timing import forecast_timing, series_timing
from distheat.readers.contents.variable import Timer
from distheat.readers.conventions.choosing import check_alike
from distheat.readers.conventions.coordinates import loosely
from distheat.readers.conventions.dates import DAY, extent
from distheat.readers.conventions.names import KNOWN, MASK, plain
from distheat.readers.conventions.options import ReadOptions, listing
from distheat.readers.conventions.units import canonical_units
from distheat.readers.forecasts.assembly import (
    COORDINATE_ROLES,
    Variables,
    assemble,
    open_variables,
    select_variables,
)
from distheat.readers.forecasts.clocks import Stamping, dated_like, on_the_same_clock
from distheat.readers.forecasts.competitors import beside_ensemble, deterministic_runs, open_competitor
from distheat.readers.forecasts.conversion import AS_STORED, WORDS, Conversion, convert_pair
from distheat.readers.forecasts.description import assumptions
from distheat.readers.forecasts.series import Series
from distheat.settings.verify import Reference


@dataclass(frozen=True, eq=False)
class Matched:
    """Forecasts and observations on the same sites and in the same units. Times are in seconds."""

    forecast: Series
    obs: Series
    paired: bool  # whether the observations lie beside the forecasts, by start and lead
    leads: np.ndarray  # those that are scored
    weights: np.ndarray | None
    references: dict[str, Series]
    notes: list[str]
    warnings: list[str]
    late: int = 0  # how far valid times lie after their date, as when a day is stamped at its end
    conversion: Conversion = AS_STORED

    @property
    def lead_known(self) -> bool:
        """Whether the files or the user state the leads."""
        return self.forecast.first.times.lead_known

    @property
    def units(self) -> str:
        """The units in which errors are reported: kelvin for any temperature. Empty if unknown."""
        return canonical_units(self.obs.units or self.forecast.units)

    def within(self, times: np.ndarray, period: Period) -> np.ndarray:
        """Whether each valid time stands for a date of the period."""
        return self.forecast.calendar.within((times - self.late) // DAY, period)

    def observed(self, times: np.ndarray) -> np.ndarray:
        """The observations (*times.shape, sites) at these valid times."""
        return self.obs.at(times, strict=not self.paired)

    def truth(self, starts: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """The observations (starts, leads, sites) that these forecasts are judged against."""
        return self.obs.read(starts, leads)[:, :, 0] if self.paired else self.obs.at(starts[:, None] + leads)


class NoObservations(UserError):
    """The error for forecasts whose files hold no observations, when no --obs was given."""


def match_files(
    forecasts: str,
    observations: str | None,
    options: ReadOptions,
    references: Mapping[str, Reference] | None = None,
    conversion: Conversion = AS_STORED,
) -> Matched:
    """Forecasts, observations and references on common times, sites and units.

    Args:
        forecasts: A path, folder, glob or URL.
        observations: Likewise; None to look for them in the files of the forecasts.
        options: What the user has stated about both.
        references: Competing forecasts in files of their own, by name.
        conversion: Whether to make days, and whether to interpolate to stations.
    """
    options.check_keys(["forecast", "obs"])
    if misplaced := [key for key in options.names if key in KNOWN and key != MASK]:
        raise UserError(
            f"data.names.{misplaced[0]} means nothing to `score`. Use data.names.forecast or obs."
        )
    ours = open_variables([forecasts], options, "forecast")
    chosen = select_variables(ours, "forecast")
    like = conversion.described(chosen[0][1].description)
    theirs = open_variables([observations], options, "obs", like) if observations else ours
    everything = [data for _, data in (*ours, *theirs)]
    check_named(
        options, set().union(*(names_in(data.dataset) for data in everything)), (*COORDINATE_ROLES, "obs")
    )
    observed = select_variables(theirs, "obs", like if observations else None)
    if not observed or (not observations and observed[0][1].key == chosen[0][1].key):
        raise NoObservations(
            f"{theirs[0][1].file} holds no observations that could be recognised. Give their file with "
            f"--obs, or name their variable or column with {options.remedy('obs')}."
        )
    forecast, obs, paired, timer = _timed(chosen, observed, beside=not observations)
    if paired and (conversion.daily or conversion.interpolate):
        obs, paired = _as_series(observed, forecast), False
    forecast, obs = convert_pair(forecast, obs, conversion)
    warnings = [*forecast.warnings, *obs.warnings, *options.unmatched([data.file for data in everything])]
    if options.given.timezone and not any("columns" in data.dataset.encoding for data in everything):
        raise UserError(
            "data.timezone is for tables. Move the times of other files as in data.shift.obs=-2h."
        )
    if "obs" not in options.names:
        warnings += check_alike(
            like,
            conversion.described(obs.first.about),
            "the observations",
            options.remedy("obs", obs.first.name),
        )
    notes = [*assumptions(forecast, "each forecast"), *obs.notes, *_exclusions(options, everything)]
    late = conversion.day_start
    if not conversion.daily:
        warnings += _statistics(forecast, obs)
        stamping = Stamping.of(forecast.first.times)
        forecast, late = dated_like(forecast, stamping), stamping.late
        if not paired and (observations or obs.first.times.offsets.any()):
            obs = dated_like(obs, stamping)
    obs = on_the_same_clock(forecast, obs, options)
    leads = _scored_leads(forecast, obs, warnings)
    forecast, obs, weights = _on_the_same_sites(forecast, obs, paired or not observations, warnings)

    others = deterministic_runs(ours, chosen, observed[0][1].key, timer, forecast.units)
    for name, reference in (references or {}).items():
        others[name] = other = open_competitor(name, reference, forecast, conversion)
        notes += assumptions(other, name)
        warnings += other.warnings
    units = obs.units or forecast.units
    if bool(forecast.units) != bool(obs.units):
        notes.append("Only forecasts or only observations state units. Both are taken to be in those.")
    others = {
        n: beside_ensemble(n, series.in_units(units, "the observations"), forecast, leads, conversion)
        for n, series in others.items()
    }
    for other in (series for series in others.values() if series.days or series.stencil):
        notes += other.notes
        warnings += other.warnings
    forecast = forecast.in_units(units, "the observations")
    notes, warnings = list(dict.fromkeys(notes)), list(dict.fromkeys(warnings))
    return Matched(forecast, obs, paired, leads, weights, others, notes, warnings, late, conversion)


def _timed(chosen: Variables, observed: Variables, beside: bool) -> tuple[Series, Series, bool, Timer]:
    """The forecasts, the observations, whether they lie in pairs, and how the forecasts' times were read."""

    def timer_for(custom: str | None) -> Timer:
        return lambda data, _: forecast_timing(data, beside, custom)

    forecast = assemble(chosen, "forecast", timer := timer_for(None))
    require_members(forecast)
    paired = beside and lie_in_pairs(forecast, observed)
    obs = assemble(observed, "obs", timer) if paired else None
    if obs and _same_at_every_lead(obs):
        if not forecast.first.times.assumed:
            raise UserError(
                f"In {obs.first.file}, each start has the same observation at every lead. It must be the one "
                "at the valid time, start plus lead. Correct it, or give a plain series with --obs."
            )
        forecast = assemble(chosen, "forecast", timer := timer_for("valid"))
        obs = assemble(observed, "obs", timer)
    if obs and obs.first.stated("shift") != forecast.first.stated("shift"):
        obs, paired = None, False  # each forecast is then judged against the observation of another row
    obs = obs or _as_series(observed, forecast)
    require_one_member(obs)
    return forecast, obs, paired, timer


def require_one_member(obs: Series) -> None:
    """Refuses observations with several members."""
    if obs.members > 1:
        raise UserError(
            f"The observations in {obs.first.file} have {obs.members} members. Keep one of them, as with "
            f"data.select.{obs.first.axes.get('member', 'number')}={obs.labels[0]}."
        )


def _as_series(observed: Variables, forecast: Series) -> Series:
    """The observations by valid time alone."""
    meaning = forecast.first.times.meaning
    return assemble(observed, "obs", lambda data, whole: series_timing(data, whole, meaning))


def require_members(forecast: Series) -> None:
    """Refuses forecasts with fewer than two members."""
    if forecast.members < 2:
        options = forecast.first.source.options
        by_file = ""
        if len(forecast.files) > 1:
            by_file = f" If each file holds one, set {options.remedy('member', 'file')}."
        raise UserError(
            f"{forecast.first} has only one member, and an ensemble needs two.{by_file} If the members are "
            f"in another variable, or in several, name it or a pattern with {options.remedy('forecast')}."
        )


def _exclusions(options: ReadOptions, everything: list) -> list[str]:
    """A note on what the user left out. A station that no file has is a mistake."""
    if stations := options.given.exclude.get("stations"):
        named = {station for data in everything for station in data.dataset.encoding.get("stations", ())}
        named |= {
            station for data in everything if (name := data.find("station")) for station in data.labels(name)
        }
        if absent := [station for station in stations if loosely(station) not in set(map(loosely, named))]:
            raise UserError(
                f"data.exclude.stations names {listing(absent)}, but the stations are "
                f"{listing(sorted(named))}."
            )
    return [
        f"The {kind} {listing(names)} are left out, as asked."
        for kind, names in options.given.exclude.items()
    ]


def lie_in_pairs(forecast: Series, observed: Variables) -> bool:
    """Whether each forecast has its observation beside it, as on a row of a table."""
    beside = dict(observed)
    for variable in (placed.variable for placed in forecast.files):
        timing, obs = variable.times, beside.get(variable.source)
        if obs is None or not set(timing.sizes) <= set(obs.dims):
            return False
        is_series = timing.meaning == "start" and plain(timing.coordinate) in ("time", "date")
        is_table = "columns" in obs.dataset.encoding
        if is_series and len(timing.sizes) == 1 and not np.ptp(timing.leads[timing.usable]) and not is_table:
            return False
    return True


def _same_at_every_lead(obs: Series) -> bool:
    """Whether what was read as starts are plainly valid times."""
    starts, leads = (np.unique(values) for values in obs.records)
    if obs.first.times.meaning != "start" or len(leads) < 2:
        return False
    compared = []
    for start in starts[:: max(1, len(starts) // 12)]:
        values = obs.read(start[None], leads)[0, :, 0]
        several = values[:, np.isfinite(values).sum(axis=0) > 1]
        compared += [(np.nanmax(several, axis=0) == np.nanmin(several, axis=0)).all()] if several.size else []
    return len(compared) > 2 and all(compared)


def _scored_leads(forecast: Series, obs: Series, warnings: list[str]) -> np.ndarray:
    starts, leads = forecast.records
    scored = np.unique(leads[np.isin(starts + leads, obs.times)])
    if not len(scored):
        raise UserError(
            f"Forecasts and observations do not overlap: the forecasts are valid from "
            f"{extent(forecast.times, forecast.calendar)}, and the observations run from "
            f"{extent(obs.times, obs.calendar)}. Give observations of the same times."
        )
    if len(unmet := np.setdiff1d(leads, scored)):
        hours = listing([f"{lead / 3600:g} h" for lead in unmet], 4).replace("'", "")
        warnings.append(f"The leads {hours} meet no observation, and are left out.")
    if scored[0] == 0 and len(scored) > 1:
        cause = "The day that begins at the start has lead 0" if forecast.days else "Lead 0 is no forecast"
        warnings.append(f"{cause}, and is left out.")
        return scored[1:]
    return scored


def _on_the_same_sites(
    forecast: Series, obs: Series, same_file: bool, warnings: list[str]
) -> tuple[Series, Series, np.ndarray | None]:
    ours, theirs = forecast.sites, obs.sites
    if forecast.stencil:
        places = np.where(forecast.stencil.inside, np.arange(ours.count), -1)
    elif same_file and ours.count == theirs.count and not ours.labelled:
        places = np.arange(ours.count)  # they share the dimension itself
    else:
        places = locate(ours, theirs, ("the forecasts", "the observations"))
    kept = np.flatnonzero(places >= 0)
    if not len(kept):
        raise UserError(
            f"Forecasts and observations do not overlap in space: the forecasts are for {ours} and the "
            f"observations for {theirs}. Use one grid, or the same names; or take forecasts on a "
            "grid to the observed sites with data.interpolate=bilinear."
        )
    if len(kept) < ours.count:
        cause = "lie outside the grid or have no position" if forecast.stencil else "have no observations"
        warnings.append(
            f"{ours.count - len(kept):,} of {ours.count:,} sites {cause}, and are left out: "
            f"{ours.take(np.flatnonzero(places < 0))}."
        )
    weights = ours.weights()
    known: dict = theirs.take(places[kept]).arrays() | ours.take(kept).arrays()
    sites = replace(ours, count=len(kept), grid=ours.grid if len(kept) == ours.count else None, **known)
    return forecast.on(sites, kept), obs.on(sites, places[kept]), None if weights is None else weights[kept]


def _statistics(forecast: Series, obs: Series) -> list[str]:
    """A warning if the files declare different things, such as a daily mean and a value at noon."""
    methods = [WORDS.get(series.first.statistic, "") for series in (forecast, obs)]
    several_a_day = len(np.unique(forecast.times % DAY)) > 1
    if methods[0] == methods[1] or not (all(methods) or (methods[1] and several_a_day)):
        return []
    return [
        f"The observations are a {methods[1]} over time, and the forecasts "
        f"{'a ' + methods[0] if methods[0] else 'come several times a day'}. They are compared as they are."
        + (" To make days of the steps, set data.daily." if several_a_day else "")
    ]
