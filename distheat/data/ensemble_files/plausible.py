"""Checks on a sample of the validation period, for mistakes that coordinates cannot show."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from distheat.core.errors import UserError
from distheat.data.ensemble_files.anomalies import Anomalies, present_mean
from distheat.readers.conventions.times import DAY
from distheat.readers.forecasts.field import BATCH_VALUES, Field

_SAMPLE_STARTS = (12, 400)
_STANDARD_SIZES = (0.4, 2.5)  # of the root mean square of standardised anomalies
_LARGEST_BIAS = 4.0  # standard deviations
_LONGEST_UNSTATED_LEAD = 15  # days
_SURE = 4.0  # standard errors


@dataclass(frozen=True, eq=False)
class _Sample:
    """Evenly spread starts at one lead. Values are (starts, sites)."""

    split: str
    lead: int
    starts: np.ndarray
    truth: np.ndarray
    forecasts: dict[str | None, np.ndarray]  # the ensemble mean under None, and the references


def check_values(anomalies: Anomalies, lead: int) -> list[str]:
    """Refuses empty fields, wrong units and times that are a lead out. `lead` is the tuning lead."""
    for split in anomalies.periods:
        _check_present(anomalies, split, lead)
    files = anomalies.files
    # The shortest lead of a day or more has the most skill, so it shows a shift in time best.
    shortest = int(files.leads[min(int(np.searchsorted(files.leads, DAY)), len(files.leads) - 1)])
    sample = _sample(anomalies, "validation", shortest)
    warnings = [] if anomalies.standard else _check_standardised(anomalies, sample)
    warnings += _check_bias(files.forecast, None, sample)
    _check_alignment(anomalies, files.forecast, None, sample)
    for name, field in files.references.items():
        # Nothing is tuned on a reference, so one that covers only the test period is checked there.
        covered = np.isfinite(sample.forecasts[name]).any()
        its = sample if covered else _sample(anomalies, "test", shortest)
        warnings += _check_bias(field, name, its)
        if field.parts[0].source.role == "reference":
            _check_alignment(anomalies, field, name, its)
    return warnings


def _check_present(anomalies: Anomalies, split: str, lead: int) -> None:
    leads = np.array([lead])
    has_forecast = has_truth = False
    for batch in anomalies.read(split, anomalies.starts(split, leads), leads):
        forecast, truth = np.isfinite(batch["members"]).any(axis=2), np.isfinite(batch["truth"])
        if (forecast & truth).any():
            return
        has_forecast, has_truth = has_forecast or forecast.any(), has_truth or truth.any()
    cause = "forecasts and observations do not overlap"
    if not (has_forecast and has_truth):
        cause = f"the {'observations' if has_forecast else 'forecasts'} are all missing (NaN)"
    at = f" at a lead of {lead / DAY:g} days" if anomalies.files.lead_known else ""
    raise UserError(
        f"In the {split} period, {anomalies.periods[split]}, {cause}{at}. "
        "Check the files, or choose another period or tune.lead."
    )


def _sample(anomalies: Anomalies, split: str, lead: int) -> _Sample:
    files, leads = anomalies.files, np.array([lead])
    sites = files.forecast.sites.count
    count = int(np.clip(2 * BATCH_VALUES // (files.forecast.members * sites), *_SAMPLE_STARTS))
    starts = anomalies.starts(split, leads)
    starts = starts[np.isin(starts + lead, files.obs.times)]
    starts = starts[:: -(-len(starts) // count) or 1]
    truths: list[np.ndarray] = []
    forecasts: dict[str | None, list[np.ndarray]] = defaultdict(list)
    for batch in anomalies.read(split, starts, leads):
        truths.append(batch["truth"][:, 0])
        for name, values in (batch["singles"] | {None: present_mean(batch["members"])}).items():
            forecasts[name].append(values[:, 0])

    def joined(parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.empty((0, sites)), *parts])

    named = {name: joined(forecasts[name]) for name in (None, *files.references)}
    return _Sample(split, lead, starts, joined(truths), named)


def _check_standardised(anomalies: Anomalies, sample: _Sample) -> list[str]:
    files, truth = anomalies.files, sample.truth[np.isfinite(sample.truth)]
    size = np.sqrt(np.mean(truth**2)) if truth.size else 1
    vouched = files.obs.parts[0].source.reading.units.get("obs") == "1"
    if not (vouched or _STANDARD_SIZES[0] < size < _STANDARD_SIZES[1]):
        raise UserError(
            "--anomalies takes standardised anomalies, whose root mean square is near 1, but that of the "
            f"observations is {size:.3g}. Give --climatology A:B to standardise them; or, if they are "
            "standardised already, say so with data.units.obs=1."
        )
    if files.units in ("", "1"):
        return []
    units = files.obs.units or files.forecast.units
    return [f"The files say {units!r}, but the values are taken as standardised anomalies."]


def _check_bias(field: Field, name: str | None, sample: _Sample) -> list[str]:
    errors = sample.forecasts[name] - sample.truth
    bias = np.median(errors[np.isfinite(errors)]) if np.isfinite(errors).any() else 0
    whose, side = f"forecasts of {name!r}" if name else "forecasts", "above" if bias > 0 else "below"
    apart = f"The {whose} lie {abs(bias):.1f} standard deviations {side} the observations"
    reading = field.parts[0].source.reading
    vouched = "forecast" in reading.units and ("obs" in reading.units or name is not None)
    if abs(bias) > _LARGEST_BIAS and not vouched:
        raise UserError(
            f"{apart}, so they seem to be in other units or of another quantity. "
            f"State both units, such as {reading.section}.units.forecast=K data.units.obs=degC."
        )
    return [f"{apart}. No bias is removed."] if abs(bias) > 1 else []


def _check_alignment(anomalies: Anomalies, field: Field, name: str | None, sample: _Sample) -> None:
    """Where `time` was only taken for a start or a valid time, the other reading must not fit far better."""
    part = next((part for part in field.parts if part.timing.assumed), None)
    if part is None:
        return
    taken, time, remedy = part.timing.meaning, part.timing.coordinate, part.source.reading.remedy
    if part.timing.lead_known:
        shifts = [-sample.lead if taken == "start" else sample.lead]
    else:
        shifts = [days * DAY for days in range(1, _LONGEST_UNSTATED_LEAD + 1)]
    if not any(_fits_better(anomalies, sample, sample.forecasts[name], shift) for shift in shifts if shift):
        return
    words, better = (
        {"start": "the start", "valid": "the valid time"},
        "valid" if taken == "start" else "start",
    )
    stated = "" if part.timing.lead_known else " with tune.lead=DAYS,"
    rows = " In a table, a row's observation must be that of its valid time." * anomalies.files.paired
    raise UserError(
        f"{time!r} was taken for {words[taken]}, but the forecasts fit the observations far better if it is "
        f"{words[better]}. Say which it is: {remedy(better, time)}{stated} or {remedy(taken, time)}.{rows}"
    )


def _fits_better(anomalies: Anomalies, sample: _Sample, forecast: np.ndarray, shift: int) -> bool:
    """Whether the squared error is surely smaller against the observations `shift` seconds later."""
    times = sample.starts + sample.lead + shift
    inside = anomalies.within(sample.split, times)
    if not inside.any():
        return False
    gains = (forecast - sample.truth)[inside] ** 2 - (
        forecast[inside] - anomalies.observed(times[inside])
    ) ** 2
    gains = np.nansum(gains[np.isfinite(gains).any(axis=1)], axis=1)
    return len(gains) >= 8 and gains.mean() > _SURE * gains.std(ddof=1) / np.sqrt(len(gains))
