"""Fits what is learned from observations alone, and never from the test period: climatology and damping."""

from dataclasses import replace

import numpy as np

from distheat.core.errors import UserError
from distheat.core.periods import Period
from distheat.data.climatology import fit_damping
from distheat.data.ensemble_files.anomalies import (
    Anomalies,
    HourlyClimatology,
    fit_hourly_climatology,
    pieces,
)
from distheat.readers.conventions.dates import DAY, extent
from distheat.readers.forecasts.matching import Matched
from distheat.settings.schema import Settings

_LEAST_PERSISTENCE = 0.9  # the share of starts that must have an observation
_LEAST_DAMPING_DAYS = 60
_LEAST_SPAN = 0.8  # of the climatology period; observations that span less get a warning


def standardise(
    files: Matched, periods: dict[str, Period], climatology: Period | None, settings: Settings
) -> tuple[Anomalies, list[str]]:
    """The files as anomalies, and warnings about them.

    Args:
        files: The forecasts and their observations.
        periods: Those of "validation" and "test".
        climatology: The period to fit the climatology on; None if the files hold anomalies already.
        settings: Of these, `climatology` and `event.thresholds` are used.
    """
    anomalies = Anomalies(files, periods, None, empirical=settings.event.thresholds == "empirical")
    starts, leads = files.forecast.records
    valid = np.unique((starts + leads)[np.isin(leads, files.leads)])
    wanted = {split: valid[anomalies.within(split, valid)] for split in periods}
    warnings = [warning for split, times in wanted.items() for warning in _presence(anomalies, split, times)]
    if climatology is None:
        return anomalies, warnings

    obs, training = files.obs, _training_times(anomalies, climatology)
    training = training[np.isin(training % DAY, np.concatenate([*wanted.values(), starts]) % DAY)]
    if not len(training):
        raise UserError(
            f"The climatology period, {climatology}, is outside the observations, which run from "
            f"{extent(obs.times, obs.calendar)}. Choose years that they cover."
        )
    first, last = obs.calendar.span(climatology)
    if np.ptp(training) / DAY < _LEAST_SPAN * (last - first):
        warnings.append(
            f"The climatology period is {climatology}, but has observations only from "
            f"{extent(training, obs.calendar)}."
        )
    standard = fit_hourly_climatology(
        files.observed, training, obs.sites.count, obs.calendar, settings.climatology, anomalies.empirical
    )
    anomalies = replace(anomalies, standard=standard, climatology=climatology)
    return anomalies, warnings + _coverage(standard, files, wanted)


def with_baselines(anomalies: Anomalies, wait: int) -> tuple[Anomalies, list[str]]:
    """The anomalies with persistence and damped persistence where those can be made, and notes on them.

    `wait` is the time in seconds from a valid time until its observation may be used.
    """
    files = anomalies.files
    if not files.lead_known or not files.leads[0]:
        return anomalies, ["Persistence is left out, since it needs a lead."]
    starts = np.concatenate([anomalies.starts(split) for split in anomalies.periods])
    starts = starts[np.isin(starts[:, None] + files.leads, files.obs.times).any(axis=1)]
    clocks = np.unique(files.obs.times % DAY)
    lag = wait + int(((np.unique(starts % DAY)[:, None] - wait - clocks) % DAY).min(initial=DAY))
    anomalies, known = replace(anomalies, lag=lag), np.isin(starts - lag, files.obs.times)
    if anomalies.standard:  # a season that is not scored needs no persistence either
        known = known[anomalies.standard.covers(starts[:, None] + files.leads).any(axis=1)]
    if not known.size or known.mean() < _LEAST_PERSISTENCE:
        return anomalies, ["Persistence is left out: too few starts have an observation."]
    damping = _damping(anomalies, _training_times(anomalies, anomalies.climatology))
    notes = [f"Persistence is the last complete observation, stamped {lag / 3600:g} hours before the start."]
    if damping is None:
        notes.append("Damped persistence is left out: too few observations are there to fit it on.")
    return replace(anomalies, persistence=True, damping=damping), notes


def _training_times(anomalies: Anomalies, climatology: Period | None) -> np.ndarray:
    """The observed times of the climatology; without one, all that are neither tuned nor tested on."""
    obs = anomalies.files.obs
    if climatology is not None:
        return obs.times[anomalies.files.within(obs.times, climatology)]
    return obs.times[~(anomalies.within("validation", obs.times) | anomalies.within("test", obs.times))]


def _presence(anomalies: Anomalies, split: str, times: np.ndarray) -> list[str]:
    forecast, obs, period = anomalies.files.forecast, anomalies.files.obs, anomalies.periods[split]
    if not len(times):
        raise UserError(
            f"The {split} period, {period}, is outside the data: the forecasts are valid from "
            f"{extent(forecast.times, forecast.calendar)}. Choose a period within that."
        )
    unmet = ~np.isin(times, obs.times)
    if unmet.all():
        raise UserError(
            f"Forecasts and observations do not overlap in the {split} period, {period}: the observations "
            f"run from {extent(obs.times, obs.calendar)}. Choose a period that both cover."
        )
    if not unmet.any():
        return []
    return [f"In the {split} period, {unmet.sum():,} of {len(times):,} valid times have no observation."]


def _coverage(standard: HourlyClimatology, files: Matched, wanted: dict[str, np.ndarray]) -> list[str]:
    warnings = []
    for split, times in wanted.items():
        outside = ~standard.covers(times[np.isin(times, files.obs.times)])
        if outside.all():
            raise UserError(
                f"The climatology covers none of the times of year in the {split} period. "
                "Choose a climatology period that holds the same seasons."
            )
        if outside.any():
            warnings.append(
                f"In the {split} period, {outside.sum():,} of {len(outside):,} valid times are at times of "
                "year that the climatology does not cover. They count as missing."
            )
    lacking = np.all([np.isnan(fitted.means[0]) for fitted in standard.climatologies.values()], axis=0)
    if lacking.any():
        warnings.append(
            f"Too few observations for a climatology at {files.obs.sites.take(np.flatnonzero(lacking))}. "
            "Those cases count as missing."
        )
    return warnings


def _damping(anomalies: Anomalies, training: np.ndarray) -> np.ndarray | None:
    if len(np.unique(training // DAY)) < _LEAST_DAMPING_DAYS:
        return None
    runs = pieces(training, anomalies.files.obs.sites.count)
    slopes = fit_damping(
        lambda: ((times, anomalies.observed(times)) for times in runs),
        (anomalies.files.leads + anomalies.lag).tolist(),
    )
    return slopes if np.isfinite(slopes).any(axis=1).all() else None
