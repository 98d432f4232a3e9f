"""Pairs forecasts with observations by their coordinates: time, site and units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distheat.core.errors import UserError
from distheat.readers.conventions.coordinates import attribute
from distheat.readers.conventions.times import DAY
from distheat.readers.conventions.units import canonical_units
from distheat.readers.forecasts.assembly import assemble, in_units
from distheat.readers.forecasts.field import Field, clock, extent
from distheat.readers.forecasts.reading import Reading, listing, plain
from distheat.readers.forecasts.references import beside, open_reference, single_runs
from distheat.readers.forecasts.sites import locate
from distheat.readers.forecasts.sources import Sources, check_named, open_sources, variable_names
from distheat.readers.forecasts.timing import observed_timing, read_timing
from distheat.settings.verify import Reference


@dataclass(frozen=True, eq=False)
class Matched:
    """Forecasts and observations on the same sites and in the same units. Times are in seconds."""

    forecast: Field
    obs: Field
    paired: bool  # whether the observations lie beside the forecasts, by start and lead
    leads: np.ndarray  # those that are scored
    weights: np.ndarray | None
    references: dict[str, Field]
    warnings: list[str]

    @property
    def lead_known(self) -> bool:
        return self.forecast.parts[0].timing.lead_known

    @property
    def units(self) -> str:
        """In which errors are reported: kelvin for any temperature. Empty if unknown."""
        return canonical_units(self.obs.units or self.forecast.units)

    def observed(self, times: np.ndarray) -> np.ndarray:
        return self.obs.at(times, strict=not self.paired)

    def truth(self, starts: np.ndarray, leads: np.ndarray) -> np.ndarray:
        return self.obs.read(starts, leads)[:, :, 0] if self.paired else self.obs.at(starts[:, None] + leads)


def match_files(
    forecasts: str,
    observations: str | None,
    reading: Reading,
    references: Mapping[str, Reference] | None = None,
) -> Matched:
    """Without `observations`, they are looked for in the files of the forecasts."""
    ours = open_sources([forecasts], reading, "forecast")
    theirs = open_sources([observations], reading, "obs") if observations else ours
    check_named(reading, [*ours.values(), *theirs.values()])
    names = variable_names(list(ours.values()), reading, "forecast")
    like = next(filter(None, names))
    obs_names = variable_names(list(theirs.values()), reading, "obs", like if observations else "")
    if not any(obs_names) or (not observations and like in obs_names):
        raise UserError(
            f"{_name(theirs)} holds no observations that could be recognised. Give their file with --obs, "
            f"or name their variable or column with {reading.remedy('obs')}."
        )
    timer = partial(read_timing, reading=reading, beside_obs=not observations)
    forecast = assemble(ours, names, timer, reading.units.get("forecast"))
    if forecast.members < 2:
        raise UserError(
            f"{like!r} in {_name(ours)} has only one member, and an ensemble needs two. If it has more, say "
            f"where with {reading.remedy('member')}."
        )
    paired = not observations and _lie_in_pairs(forecast, ours, obs_names)
    if paired and _same_at_every_lead(assemble(ours, obs_names, timer, reading.units.get("obs"))):
        if not forecast.parts[0].timing.assumed:
            raise UserError(
                f"In {_name(ours)}, each start has the same observation at every lead. It must be the one "
                "at the valid time, start plus lead. Correct it, or give a plain series with --obs."
            )
        timer = partial(timer, custom="valid")
        forecast = assemble(ours, names, timer, reading.units.get("forecast"))
    series = partial(observed_timing, reading=reading, meaning=forecast.parts[0].timing.meaning)
    obs = assemble(theirs, obs_names, timer if paired else series, reading.units.get("obs"))
    if obs.members > 1:
        raise UserError(f"The observations in {_name(theirs)} have {obs.members} members. Keep one of them.")

    warnings = _unused_columns({**ours, **theirs}) + _statistics(forecast, obs)
    obs = _on_the_same_clock(forecast, obs, reading)
    leads = _scored_leads(forecast, obs, warnings)
    forecast, obs, weights = _on_the_same_sites(forecast, obs, paired or not observations, warnings)
    others = single_runs(ours, names, reading, timer, forecast.units)
    for name, reference in (references or {}).items():
        others[name] = open_reference(name, reference, reading, like)
    units = obs.units or forecast.units
    others = {name: beside(name, in_units(other, units), forecast, leads) for name, other in others.items()}
    return Matched(in_units(forecast, units), obs, paired, leads, weights, others, warnings)


def _name(sources: Sources) -> str:
    return next(iter(sources.values())).encoding["source"]


def _lie_in_pairs(forecast: Field, sources: Sources, obs_names: Sequence[str]) -> bool:
    """Whether each forecast has its observation beside it, as on a row of a table."""
    beside = {source: name for source, name in zip(sources, obs_names, strict=True) if name}
    for part in forecast.parts:
        dataset, timing = sources[part.source], part.timing
        if part.source not in beside or not set(timing.dims) <= set(dataset[beside[part.source]].dims):
            return False
        is_series = timing.meaning == "start" and plain(timing.coordinate) in ("time", "date")
        if (
            is_series
            and len(timing.dims) == 1
            and not np.ptp(timing.leads)
            and "columns" not in dataset.encoding
        ):
            return False
    return True


def _same_at_every_lead(obs: Field) -> bool:
    """Whether what was read as starts are plainly valid times."""
    starts, leads = (np.unique(values) for values in obs.records)
    if obs.parts[0].timing.meaning != "start" or len(leads) < 2:
        return False
    compared = []
    for start in starts[:: max(1, len(starts) // 12)]:
        values = obs.read(start[None], leads)[0, :, 0]
        several = values[:, np.isfinite(values).sum(axis=0) > 1]
        compared += [(np.nanmax(several, axis=0) == np.nanmin(several, axis=0)).all()] if several.size else []
    return len(compared) > 2 and all(compared)


def _on_the_same_clock(forecast: Field, obs: Field, reading: Reading) -> Field:
    if forecast.calendar != obs.calendar:
        raise UserError(
            f"The forecasts use the {forecast.calendar.name} calendar and the observations "
            f"{obs.calendar.name}, so their dates are not the same days. Convert one of them."
        )
    ours, theirs = np.unique(forecast.times % DAY), np.unique(obs.times % DAY)
    if len(ours) + len(theirs) > 2:
        if any(part.timing.days_assumed for part in forecast.parts):
            raise UserError("The leads have no unit. Give it with data.units.lead=hours, or days.")
        if reading.units.get("time"):
            raise UserError("data.units.time=day is for one value a day, and the files have more. Remove it.")
    elif reading.units.get("time"):
        return obs.later(int(ours[0] - theirs[0]))
    if not np.isin(ours, theirs).any():
        raise UserError(
            f"Forecasts and observations do not overlap: the forecasts are valid at {_clocks(ours)} and the "
            f"observations at {_clocks(theirs)}. If both hold one value for each day and the hour means "
            "nothing, match them by date with data.units.time=day."
        )
    return obs


def _clocks(seconds: np.ndarray) -> str:
    return ", ".join(map(clock, seconds[:4])) + (" and more" if len(seconds) > 4 else "")


def _scored_leads(forecast: Field, obs: Field, warnings: list[str]) -> np.ndarray:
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
        warnings.append("Lead 0 is no forecast, and is left out.")
        return scored[1:]
    return scored


def _on_the_same_sites(
    forecast: Field, obs: Field, same_file: bool, warnings: list[str]
) -> tuple[Field, Field, np.ndarray | None]:
    ours, theirs = forecast.sites, obs.sites
    if same_file and ours.count == theirs.count and not ours.labelled:
        places = np.arange(ours.count)  # they share the dimension itself
    else:
        places = locate(ours, theirs, ("the forecasts", "the observations"))
    kept = np.flatnonzero(places >= 0)
    if not len(kept):
        raise UserError(
            f"Forecasts and observations do not overlap in space: the forecasts are for {ours} and the "
            f"observations for {theirs}. Nothing is interpolated: use one grid, or the same names."
        )
    if len(kept) < ours.count:
        warnings.append(
            f"{ours.count - len(kept):,} of {ours.count:,} sites have no observations, and are left out: "
            f"{ours.take(np.flatnonzero(places < 0))}."
        )
    weights = ours.weights()
    known: dict = theirs.take(places[kept]).arrays() | ours.take(kept).arrays()
    sites = replace(ours, count=len(kept), **known)
    return forecast.on(sites, kept), obs.on(sites, places[kept]), None if weights is None else weights[kept]


def _unused_columns(sources: Sources) -> list[str]:
    unused = dict.fromkeys(name for one in sources.values() for name in one.encoding.get("unused", ()))
    return [f"The columns {listing(unused)} are not used."] if unused else []


def _statistics(forecast: Field, obs: Field) -> list[str]:
    """Warns where the files declare different things, such as a daily mean and a value at noon."""
    methods = []
    for field in (forecast, obs):
        part = field.parts[0]
        declared = attribute(part.source.open()[part.variable], "cell_methods")
        methods.append(
            next((word for word in ("maximum", "minimum", "mean") if f"time: {word}" in declared), "")
        )
    several_a_day = len(np.unique(forecast.times % DAY)) > 1
    if methods[0] == methods[1] or not (all(methods) or (methods[1] and several_a_day)):
        return []
    return [
        f"The observations are a {methods[1]} over time, and the forecasts "
        f"{'a ' + methods[0] if methods[0] else 'come several times a day'}. They are compared as they are."
    ]
