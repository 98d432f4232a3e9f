"""Reads an ensemble in order of time, as a forecaster gets it, and keeps each fit's recent errors up to date.

The evaluation of events, `forecast`, `export` and `compare` all read through it, so their numbers agree.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from distheat.cases.batch import Batch
from distheat.cases.weather import Weather
from distheat.postprocess.history import History, earlier_starts, error_leads, errors_of
from distheat.postprocess.joint import EventCases, JointBatch, JointCases
from distheat.postprocess.members import CalibratedMembers, Distribution
from distheat.postprocess.study import Study


@dataclass(frozen=True, eq=False)
class Followed:
    """One batch with its calibrated forecasts.

    Attributes:
        by_method: Each variable's distribution by each of EMOS's forms. The last is the one in use.
        events: The batch of each event's margins, with the share of the calibrated members that have it.
    """

    joint: JointBatch
    members: CalibratedMembers
    by_method: Mapping[str, Mapping[str, Distribution]]
    events: Mapping[str, Batch] = field(default_factory=dict)

    @property
    def starts(self) -> np.ndarray:
        """The day numbers of its starts."""
        return self.joint.starts

    @property
    def distributions(self) -> dict[str, Distribution]:
        """Each variable's calibrated forecast."""
        return {name: list(own.values())[-1] for name, own in self.by_method.items()}

    def drawn(self) -> Iterator[tuple[slice, slice, Weather]]:
        """The weather of the calibrated members in which events are counted, by some starts and sites."""
        return self.joint.drawn(self.members, self.distributions)


class Follower:
    """The histories of one pass over some starts.

    Args:
        cases: The ensemble and its events.
        members: Its calibration.
        studies: Those studies whose histories are wanted too: the target's under None, and an event's under
            its name.
        with_history: Whether the calibration may use recent errors.
    """

    def __init__(
        self,
        cases: JointCases,
        members: CalibratedMembers,
        studies: Mapping[str | None, Study] | None = None,
        with_history: bool = True,
    ) -> None:
        self._cases, self._members, self._studies = cases, members, dict(studies or {})
        self._followed = dict(members.marginals) if with_history else {}
        self._of_variables = {name: History.of(own.post.study) for name, own in members.marginals.items()}
        self._layouts = [EventCases(cases, event).layout for event in cases.events]
        self.histories = {name: History.of(study) for name, study in self._studies.items()}

    def read(self, split: str, starts: np.ndarray) -> Iterator[Followed]:
        """The batches of some starts. As each is given, every history holds all errors up to its starts."""
        studies = [*self._studies.values(), *(own.post.study for own in self._followed.values())]
        of_events = any(name is not None for name in self._studies)
        cases = self._cases if of_events else replace(self._cases, events=())
        for source, earlier in earlier_starts(studies, cases.target, split, starts) if len(starts) else ():
            for joint in cases.batches(source, earlier, None if of_events else error_leads(studies[0])):
                self._add(joint, self._event_batches(joint) if of_events else {})
        for joint in self._cases.batches(split, starts):
            self._add(joint, events := self._event_batches(joint))
            marginals = self._members.marginals.items()
            by_method = {
                name: own.distributions(joint.batches[name], self._of_variables[name])
                for name, own in marginals
            }
            followed = Followed(joint, self._members, by_method)
            yield replace(followed, events=self._counted(followed, events)) if events else followed

    def _event_batches(self, joint: JointBatch) -> dict[str, Batch]:
        events = self._cases.events
        batches = joint.event_batches(events, self._layouts) if events else ()
        return {event.name: batch for event, batch in zip(events, batches, strict=True)}

    def _add(self, joint: JointBatch, events: Mapping[str, Batch]) -> None:
        for name, marginal in self._followed.items():
            self._of_variables[name].add(marginal.errors(joint.batches[name]))
        for key, study in self._studies.items():
            self.histories[key].add(errors_of(study, joint.target if key is None else events[key]))

    def _counted(self, followed: Followed, batches: Mapping[str, Batch]) -> dict[str, Batch]:
        shares = {name: np.empty(batch.truth.shape, np.float32) for name, batch in batches.items()}
        for starts, sites, weather in followed.drawn():
            for event in self._cases.events:
                margins = event.condition.margins(weather, np.array(event.leads))
                shares[event.name][starts, :, sites] = (margins >= 0).sum(
                    axis=-1, dtype=np.uint16
                ) / margins.shape[-1]
        return {name: replace(batch, counted=shares[name]) for name, batch in batches.items()}
