"""The four input days of a forecast, checked against what the run was trained on."""

import numpy as np

from distheat.core.calendars import describe_days
from distheat.core.errors import UserError
from distheat.model.predictor import Predictor
from distheat.readers.archive.archive import Archive
from distheat.readers.archive.problems import review
from distheat.settings.model import HISTORY

# Of the target, in standard deviations. Over half the domain this far from normal is no weather.
LARGEST_MEDIAN_ANOMALY = 8.0


def channel_name(channel: tuple) -> str:
    name, level, _ = channel
    return name if level is None else f"{name} at {level:g} hPa"


def target_words(predictor: Predictor) -> str:
    daily = predictor.settings.data.daily
    return ("" if daily == "mean" else f"daily {daily} ") + channel_name(predictor.target)


def check_fit(archive: Archive, predictor: Predictor) -> None:
    """Refuse a source that the network would misread."""
    if archive.calendar != predictor.calendar:
        raise UserError(
            f"The source has the {archive.calendar.name} calendar, and the run was trained on the "
            f"{predictor.calendar.name} one. Give a --source with the run's calendar."
        )
    found = [tuple(channel) for channel in (*archive.channels, archive.target)]
    wanted = [tuple(channel) for channel in (*predictor.channels, predictor.target)]
    if found != wanted:
        has, needs = (
            ", ".join(dict.fromkeys(f"{channel_name(c)} in {c[2] or 'no units'}" for c in listed))
            for listed in (
                [channel for channel in found if channel not in wanted] or found,
                [channel for channel in wanted if channel not in found] or wanted,
            )
        )
        raise UserError(
            f"The source has {has}, where the run was trained on {needs}. Give a --source that matches."
        )


def read_inputs(
    archive: Archive, predictor: Predictor, start: int
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Inputs (4, channels, cells) and target (4, cells) up to `start`, and the warnings about them."""
    days, calendar = np.arange(start - HISTORY + 1, start + 1), archive.calendar
    needs = f"A forecast from {calendar.iso(start)} needs the {HISTORY} days {describe_days(days, calendar)}"
    if len(missing := np.setdiff1d(days, archive.days)):
        raise UserError(
            f"{needs}, but the source has no complete data for {', '.join(map(calendar.iso, missing))}. "
            f"It holds {describe_days(archive.days, calendar)}. Choose another --date, or give a --source."
        )
    piece = archive.read(days)
    reviewed = review(archive, days, piece.facts)
    if len(faulty := days[~np.asarray(reviewed.usable)]):
        raise UserError(
            f"{needs}, but the source's fields are unusable on {', '.join(map(calendar.iso, faulty))}. "
            f"{' '.join(reviewed.warnings)} Choose another --date, or give a --source."
        )
    _check_climate(predictor, days, piece.target)
    warnings = [*reviewed.warnings, *_holes(predictor, start, piece.target), *_other_grid(archive, predictor)]
    return piece.inputs, piece.target, warnings


def _check_climate(predictor: Predictor, days: np.ndarray, target: np.ndarray) -> None:
    anomalies = np.abs(predictor.climatology.anomalies(target, days))
    defined = anomalies[np.isfinite(anomalies)]
    typical = np.median(defined) if defined.size else np.inf
    if typical > LARGEST_MEDIAN_ANOMALY:
        raise UserError(
            f"The source's {channel_name(predictor.target)} is typically {typical:.0f} standard deviations "
            "from the run's climatology, which no weather is. Check its units and that it is the same "
            "quantity; the run's data.units and data.names apply to it too."
        )


def _holes(predictor: Predictor, start: int, target: np.ndarray) -> list[str]:
    expected = np.isfinite(predictor.climatology.mean(start))
    if not (count := np.isnan(target[:, expected]).any(axis=0).sum()):
        return []
    return [
        f"{channel_name(predictor.target)} is missing in {count:,} of the run's {expected.sum():,} cells on "
        "an input day. Average values stand in for it, so the forecast near them is unreliable."
    ]


def _other_grid(archive: Archive, predictor: Predictor) -> list[str]:
    found = (len(archive.longitude), len(archive.latitude))
    trained = (len(predictor.source_longitude), len(predictor.source_latitude))
    if found == trained:
        return []
    return [
        "The source's grid is {} × {}, and the run was trained on {} × {}. ".format(*found, *trained)
        + "Differences between the two data sets will be read as anomalies."
    ]
