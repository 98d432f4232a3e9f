"""Several variables over some days, as the members, the truth or a baseline have them. Events read this."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from distheat.cases.batch import LocalClimate
from distheat.cases.bounds import Bounds, End
from distheat.core.calendars import Calendar
from distheat.core.storage import Arrays


@dataclass(frozen=True)
class Variable:
    """One variable of a study.

    Attributes:
        name: Its name in a forecast's Dataset.
        words: Its name in a sentence.
        kind: Its standard name, such as `maximum_2m_temperature`. Empty if that is unknown.
        units: Those of its values and its climatology. Empty if they are unknown.
        packing: The step between two values that its observations can take; 0 if they are not packed.
        is_standardised: Whether the files hold standardised anomalies, so that it has no values.
        is_daily: Whether it is observed at one time of day.
    """

    name: str
    words: str
    kind: str = ""
    units: str = ""
    packing: float = 0.0
    is_standardised: bool = False
    bounds: Bounds = field(default_factory=Bounds)
    is_daily: bool = True

    @classmethod
    def restored(cls, facts: dict) -> "Variable":
        """The variable whose `vars` were stored as JSON."""
        return replace(cls(**facts), bounds=Bounds(*(End(*end) for end in facts["bounds"])))


def minutes(days: np.ndarray | tuple[float, ...]) -> np.ndarray:
    """Leads or day numbers as whole minutes, in which they can be compared. An unstated lead is 0."""
    return np.rint(np.nan_to_num(np.asarray(days, float)) * 1440).astype(np.int64)


def minute_of_day(days: np.ndarray) -> np.ndarray:
    """The time of day of some leads or day numbers, in whole minutes."""
    return minutes(days) % 1440


def places_among(held: np.ndarray, wanted: np.ndarray) -> np.ndarray | slice:
    """The positions of `wanted` among the ascending `held`, as a slice if they follow each other.

    One that is absent gets −1.
    """
    ours, theirs = minutes(held), minutes(wanted)
    places = np.searchsorted(ours, theirs).clip(max=len(ours) - 1)
    places[ours[places] != theirs] = -1
    is_run = len(places) and places[0] >= 0 and (np.diff(places) == 1).all()
    return slice(places[0], places[-1] + 1) if is_run else places


@dataclass(frozen=True, eq=False)
class Weather:
    """The days that follow some starts. A lead of 0 or less is a day before the forecast.

    A record of observations is one start, of 0, whose leads are the day numbers.
    """

    calendar: Calendar
    starts: np.ndarray
    leads: np.ndarray  # ascending
    anomalies: Mapping[str, np.ndarray]  # by variable: (starts, leads, sites, members); NaN where missing
    climates: Mapping[str, LocalClimate]  # by variable: (starts, leads, sites)
    by_site: Arrays = field(default_factory=dict)  # (..., sites): the events' own thresholds and normals

    def at(self, variable: Variable, leads: np.ndarray) -> tuple[np.ndarray, LocalClimate]:
        """A variable's anomalies and climate at some leads. Both are NaN at a lead that is not held."""
        places = places_among(self.leads, leads)

        def pick(values: np.ndarray) -> np.ndarray:
            picked = values[:, places]
            if not isinstance(places, slice):
                picked[:, places < 0] = np.nan
            return picked

        return pick(self.anomalies[variable.name]), self.climates[variable.name].mapped(pick)

    def values(self, variable: Variable, leads: np.ndarray) -> np.ndarray:
        """A variable's values (starts, leads, sites, members), in its units."""
        anomalies, climate = self.at(variable, leads)
        return climate.mean[..., None] + climate.deviation[..., None] * anomalies

    def valid(self, leads: np.ndarray) -> np.ndarray:
        """The day numbers (starts, leads) on which these leads fall."""
        return self.starts[:, None] + np.nan_to_num(leads)

    def part(self, starts: slice, sites: slice) -> "Weather":
        """The same days at some of the starts and sites."""

        def cut(values: np.ndarray) -> np.ndarray:
            return values[starts, :, sites]

        return replace(
            self,
            starts=self.starts[starts],
            anomalies={name: cut(values) for name, values in self.anomalies.items()},
            climates={name: climate.mapped(cut) for name, climate in self.climates.items()},
            by_site={name: values[..., sites] for name, values in self.by_site.items()},
        )

    def after(self, earlier: "Weather | None", known_to: float = np.inf) -> "Weather":
        """The weather with the observed days before its first lead, which all members share.

        A forecast knows those only up to the lead `known_to`, and takes any that is missing for a normal day.
        From there, each member's anomaly runs in a straight line to its first lead.
        """
        if earlier is None:
            return self
        known = int(np.searchsorted(earlier.leads, known_to + 1e-6))
        anomalies, climates, count = {}, {}, len(earlier.leads)
        for name, own in self.anomalies.items():
            whole = anomalies[name] = np.empty(
                (len(own), count + len(self.leads), *own.shape[2:]), np.float32
            )
            seen = earlier.anomalies[name]
            whole[:, :count], whole[:, count:] = seen if np.isinf(known_to) else np.nan_to_num(seen), own
            last = whole[:, known - 1] if known else 0
            for place in range(known, count):
                whole[:, place] = last + (own[:, 0] - last) * np.float32(
                    (place + 1 - known) / (count + 1 - known)
                )
            climates[name] = earlier.climates[name].mapped(
                lambda *both: np.concatenate(both, 1), self.climates[name]
            )
        return replace(
            self, leads=np.append(earlier.leads, self.leads), anomalies=anomalies, climates=climates
        )
