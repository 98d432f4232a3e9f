"""Warns when the input of a public function can be scored, but is unlikely to be what its caller meant."""

import numpy as np

from distheat.core.errors import warn

_SAMPLED_CASES = 4096
_ENOUGH_CASES = 100  # to judge a distribution by; a few cases may all be extremes
_USUAL_SIZES = (0.1, 2.5)  # of the root mean square of standardised anomalies
_LARGEST_MEDIAN = 6
_LARGEST_ANOMALY = 50
_HIGHEST_MISSING_CODE = -99


def warn_unless_anomalies(values: np.ndarray, name: str) -> None:
    """Warns if `values`, (cases, n) or (cases,), look like raw values, not standardised anomalies."""
    sample = _sample(values)
    if not len(sample):
        return
    low, high = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
    size = np.sqrt(np.mean(np.clip(sample, -_LARGEST_ANOMALY, _LARGEST_ANOMALY) ** 2))
    odd_spread = not _USUAL_SIZES[0] <= size <= _USUAL_SIZES[1] or low >= 0
    if (
        np.median(np.abs(sample)) > _LARGEST_MEDIAN
        or max(-low, high) > _LARGEST_ANOMALY
        or (len(values) >= _ENOUGH_CASES and odd_spread)
    ):
        warn(
            f"The values of the {name} run from {low:.4g} to {high:.4g}, so they do not look like "
            "standardised anomalies (mean 0, standard deviation 1), and the result may mean nothing. For raw "
            "values such as K or °C, subtract the climatological mean and divide by the standard deviation, "
            "or use distheat.score. Mark missing values with NaN."
        )


def warn_unless_comparable(members: np.ndarray, truth: np.ndarray, lowest_member: float) -> None:
    """Warns if members (cases, n) and their truth seem to be in different units, or hold missing codes."""
    ours, theirs = _sample(members), _sample(truth)
    if not (len(ours) and len(theirs)):
        return
    centres = np.median(ours), np.median(theirs)
    spread = max(np.subtract(*np.percentile(sample, [84, 16])) / 2 for sample in (ours, theirs))
    lowest = min(lowest_member, np.fmin.reduce(truth))
    if len(truth) >= _ENOUGH_CASES and abs(centres[0] - centres[1]) > 4 * spread > 0:
        warn(
            f"The members lie around {centres[0]:.4g} and the truth around {centres[1]:.4g}. "
            "Give both in the same units."
        )
    elif lowest <= _HIGHEST_MISSING_CODE and lowest < min(centres) - 10 * spread:
        warn(f"The value {lowest:g} is scored as it is. If it is a code for missing data, replace it by NaN.")


def warn_of_hidden_gap(scores: np.ndarray, labels: np.ndarray) -> None:
    """Warns of a long run of false labels in which the scores foretell many events.

    That is what `truth >= threshold` makes of a gap in the truth, since NaN compares as false.
    """
    events = np.flatnonzero(labels)
    if not len(events):
        return
    edges = np.concatenate([[-1], events, [len(labels)]])
    longest = np.diff(edges).argmax()
    first, end = edges[longest] + 1, edges[longest + 1]
    if end - first < max(_ENOUGH_CASES, len(labels) / 20):
        return
    alarms = scores >= np.partition(scores, -len(events))[-len(events)]
    inside, hits = alarms[first:end].sum(), alarms[events].sum()
    outside = alarms.sum() - inside
    sorted_by_label = events[-1] - events[0] + 1 == len(events)
    if outside and not sorted_by_label and inside * hits / outside >= 20:  # the hits to expect in the run
        warn(
            f"{end - first:,} labels in a row are false, although the scores foretell events among them. "
            "If the truth is NaN there, `truth >= threshold` has counted those cases as non-events: "
            "call auc(scores, truth, threshold=...) to leave them out."
        )


def _sample(values: np.ndarray) -> np.ndarray:
    """The finite values of some cases, spread evenly over all of them."""
    some = values[np.linspace(0, len(values) - 1, min(len(values), _SAMPLED_CASES)).astype(int)]
    some = some[np.isfinite(some)].astype(float)
    return some[:: 1 + 2 * (len(some) // (8 * _SAMPLED_CASES))]
