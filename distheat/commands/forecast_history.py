"""A run's forecast by a chosen method, with the earlier forecasts whose errors that method may use."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distheat.cases.batch import Batch
from distheat.cases.network import network_batch
from distheat.model.predictor import Predictor
from distheat.postprocess.postprocessor import Postprocessor
from distheat.readers.archive.archive import Archive
from distheat.readers.archive.problems import review
from distheat.settings.model import HISTORY
from distheat.settings.samples import TARGET_OFFSETS


class Prediction(NamedTuple):
    """One start's probabilities."""

    leads: tuple[float, ...]
    probability: np.ndarray
    score: np.ndarray
    threshold: np.ndarray
    mean: np.ndarray


def predict_by(
    post: Postprocessor, method: str, predictor: Predictor, archive: Archive, start: int, members: np.ndarray
) -> tuple[Prediction, list[str]]:
    """The prediction from `members` (leads, members, cells), and warnings. No day after `start` is read."""
    reach = int(np.ceil(post.history_days(method)))
    days = archive.days[(archive.days <= start) & (archive.days > start - reach - HISTORY)]
    used: list[int] = []

    def recent() -> Iterator[Batch]:
        for batch in _earlier(predictor, archive, days):
            used.append(batch.starts[0])
            yield batch

    unknown = np.full((len(members), members.shape[-1]), np.nan, np.float32)
    found = post.predict(method, _batch(predictor, start, members, unknown), recent())
    warnings = list(found.notes)
    if len(used) < reach / 2:
        warnings.append(
            f"The method {method} learns from the errors of the last {reach} days, and the source gives "
            f"{len(used)} earlier forecasts, so it may have less skill than in the test period. Give a "
            "--source with more days before --date."
        )
    fields = found.probability[:, 0], found.score[:, 0], found.threshold[:, 0], found.mean[0]
    return Prediction(found.leads, *fields), warnings


def _earlier(predictor: Predictor, archive: Archive, days: np.ndarray) -> Iterator[Batch]:
    """The forecast from each of the days before the last, with what the days show of its outcome."""
    pieces = [archive.read(some) for some in archive.pieces(days)]
    facts = {key: np.concatenate([piece.facts[key] for piece in pieces]) for key in pieces[0].facts}
    usable = np.asarray(review(archive, days, facts).usable)
    inputs = np.concatenate([piece.inputs for piece in pieces])[usable]
    target, days = np.concatenate([piece.target for piece in pieces])[usable], days[usable]
    anomalies = predictor.climatology.anomalies(target, days)
    for last in range(HISTORY - 1, len(days) - 1):
        start, seen = int(days[last]), slice(last + 1 - HISTORY, last + 1)
        if np.ptp(days[seen]) == HISTORY - 1:
            valid = start + TARGET_OFFSETS
            truth = anomalies[np.searchsorted(days, valid).clip(max=len(days) - 1)]
            truth[~np.isin(valid, days)] = np.nan
            yield _batch(predictor, start, predictor.members(start, inputs[seen], target[seen]), truth)


def _batch(predictor: Predictor, start: int, members: np.ndarray, truth: np.ndarray) -> Batch:
    return network_batch(predictor.climatology, np.array([start]), members[None], truth[None])
