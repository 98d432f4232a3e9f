"""Forecasts and observations in words: what was read, and every assumption that was made."""

import numpy as np

from distheat.readers.contents.sites import Sites
from distheat.readers.contents.variable import in_files
from distheat.readers.conventions.dates import DAY, extent
from distheat.readers.conventions.options import listing
from distheat.readers.forecasts.series import Series


def describe_series(series: Series, values: str = "") -> str:
    """One line: the variable, its files and units, the range of its `values`, members, leads and dates."""
    first, (starts, leads) = series.first, series.records
    converted = f", converted from {first.units}" if first.conversion != (1, 0) and first.units else ""
    files = in_files([placed.variable for placed in series.files])
    words = [f"{first.name!r} {files} [{series.units or 'no units'}{converted}]", values]
    if series.members > 1:
        words.append(f"{series.members} members ({listing(series.labels, 3)})")
    if first.keys[0] == "obs":
        return "; ".join(
            filter(None, [*words, f"{len(series.times):,} times, {extent(series.times, series.calendar)}"])
        )
    words.append(
        describe_leads(np.unique(leads)) if first.times.lead_known else "one lead, which is not stated"
    )
    words.append(f"{len(np.unique(starts)):,} starts, valid {extent(series.times, series.calendar)}")
    return "; ".join(filter(None, words))


def describe_leads(leads: np.ndarray) -> str:
    """Leads in seconds as a list of days, in words."""
    days = [f"{lead / DAY:g}" for lead in leads]
    shown = days if len(days) <= 12 else [*days[:3], "...", days[-1]]
    return f"the lead{'s' if len(days) > 1 else ''} {', '.join(shown)} (days)"


def describe_sites(sites: Sites, weights: np.ndarray | None) -> str:
    """One line on the sites, their weights and their share of land."""
    land = "no land-sea mask" if sites.land is None else f"{np.average(sites.land, weights=weights):.0%} land"
    return f"{sites}; {'equal weights' if weights is None else 'weighted by area'}; {land}"


def assumptions(series: Series, whose: str) -> list[str]:
    """Notes on how the series was read. `whose` completes "the start of ..."."""
    notes = list(series.notes)
    for timing in series.timings:
        if timing.assumed:
            meaning = "start" if timing.meaning == "start" else "valid time"
            notes.append(f"{timing.coordinate!r} is taken for the {meaning} of {whose}.")
        if timing.assumed_unit:
            notes.append(f"The leads have no unit, and are taken for {timing.assumed_unit}.")
            notes.append(
                "If they are in another, such as weeks, set "
                f"{series.first.source.options.section}.units.lead."
            )
    return list(dict.fromkeys(notes))
