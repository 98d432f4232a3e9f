"""One forecast's named events: their probabilities, in order with each other, and their episodes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from distheat.events.combined import Within
from distheat.events.episodes import EpisodeChances, MemberWaves
from distheat.events.named import NamedEvent
from distheat.events.nesting import in_order
from distheat.postprocess.counted import CALIBRATED_MEMBERS
from distheat.postprocess.follower import Followed
from distheat.postprocess.history import History
from distheat.postprocess.members import PERCENTILES
from distheat.postprocess.postprocessor import Postprocessor, Probabilities


@dataclass(frozen=True, eq=False)
class Issuing:
    """An event with its postprocessor, and the name of the method to apply."""

    event: NamedEvent
    post: Postprocessor
    method: str


@dataclass(frozen=True, eq=False)
class EventOutlook:
    """What one start says of one event."""

    event: NamedEvent
    probabilities: Probabilities
    episodes: EpisodeChances | None


def event_outlooks(
    events: list[Issuing], followed: Followed, histories: Mapping[str | None, History]
) -> list[EventOutlook]:
    """Each event's outlook for a batch of one start. `histories` are of the events that use one."""
    if not events:
        return []
    given = [
        _probabilities(own, followed, histories.get(own.event.name) or History.of(own.post.study))
        for own in events
    ]
    ordered = in_order(
        [own.event for own in events], [own.probability[0, 0] for own in given], followed.joint.truth
    )
    return [
        EventOutlook(
            own.event,
            replace(probabilities, probability=chance[None, None]),
            _episodes(own.event, followed, chance[0]),
        )
        for own, probabilities, chance in zip(events, given, ordered, strict=True)
    ]


def _probabilities(issuing: Issuing, followed: Followed, history: History) -> Probabilities:
    """Those of the method. Where validation could not calibrate it, the calibrated members stand in."""
    post, batch, method = (
        issuing.post,
        followed.events[issuing.event.name],
        issuing.post.require(issuing.method),
    )
    given = post.apply(method, batch, history)
    if not method.is_calibrated or not (constant := post.curves.is_constant(method.name)).any():
        return given
    counted, constant = post.apply(CALIBRATED_MEMBERS, batch, history), constant.T[:, None, :, None]
    return replace(
        given,
        probability=np.where(constant, counted.probability, given.probability),
        labels=(*given.labels, CALIBRATED_MEMBERS.name),
        made_by=np.where(constant, len(given.labels), given.made_by),
        notes=(),
    )


def _episodes(event: NamedEvent, followed: Followed, probability: np.ndarray) -> EpisodeChances | None:
    """The chances of the event's first episode. For a window, they add up to its `probability` (sites,)."""
    if not event.wave:
        return None
    condition, first = event.condition, event.leads[0]
    latest = first + condition.steps[-1] if isinstance(condition, Within) else event.leads[-1]
    parts = [
        MemberWaves.of(event.wave, weather, first).chances(first, latest, PERCENTILES)
        for _, _, weather in followed.drawn()
    ]
    *chances, peak = (np.concatenate(own, axis=-1) for own in zip(*parts, strict=True))
    if isinstance(condition, Within):
        total = np.nansum(chances[0], axis=0)
        chances = [own * probability / np.where(total > 0, total, 1) for own in chances]
    onset, length, under_way, unfinished = chances
    if not event.wave.earlier_days:  # it counts no day before its first lead
        under_way = np.full_like(under_way, np.nan)
    return EpisodeChances(onset, length, under_way, unfinished, peak)
