"""Probabilities at stations or grid points, ready to be saved and drawn. Times are in seconds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distheat.core.calendars import Calendar
from distheat.readers.conventions.dates import DAY, clock, moment
from distheat.report.labels import event_label
from distheat.settings.verify import EventSettings

_SPARSEST = 50  # a grid with gaps is filled only if that leaves at most so many lines for each one there


@dataclass(frozen=True, eq=False)
class Places:
    """The sites. Arrays have one entry for each."""

    count: int
    names: np.ndarray | None = None
    points: np.ndarray | None = None  # (sites, 2): latitude and longitude
    weights: np.ndarray | None = None  # None if all count alike
    on_axes: bool = False  # whether they lie on rows of latitude and columns of longitude
    has_dimension: bool = True  # false for one site that is to have none

    @cached_property
    def axes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Ascending latitudes and longitudes, and each site's place in a flattened field on them."""
        assert self.points is not None
        is_whole = np.prod([len(np.unique(axis)) for axis in self.points.T]) == self.count
        (latitude, row), (longitude, column) = (_axis(axis, not is_whole) for axis in self.points.T)
        return latitude, longitude, row * len(longitude) + column

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """Values (..., sites) over the dimensions that the sites span. Other points of a grid are NaN."""
        if not self.on_axes:
            return values if self.has_dimension else values[..., 0]
        latitude, longitude, places = self.axes
        field = np.full((*values.shape[:-1], len(latitude) * len(longitude)), np.nan, values.dtype)
        field[..., places] = values
        return field.reshape(*values.shape[:-1], len(latitude), len(longitude))


def _axis(values: np.ndarray, fill: bool) -> tuple[np.ndarray, np.ndarray]:
    """The lines of a grid and each value's line. With `fill`, even lines that hold no site are there too."""
    _, first, back = np.unique(values.round(4), return_index=True, return_inverse=True)
    lines = values[first]
    steps = np.diff(lines) / np.diff(lines).min(initial=np.inf)
    places = np.append(0, np.cumsum(steps.round())).astype(int)
    if not fill or (np.abs(steps - steps.round()) > 0.05).any() or places[-1] > _SPARSEST * len(lines):
        return lines, back
    return np.interp(np.arange(places[-1] + 1), places, lines), places[back]


@dataclass(frozen=True, eq=False)
class Product:
    """What the probabilities of every start share."""

    calendar: Calendar
    quantiles: tuple[float, ...]
    leads: np.ndarray  # days; NaN for the one lead of files that do not state it
    places: Places
    method: str
    brier_skill: np.ndarray  # (quantiles, leads), of the method in the test period
    event_rate: np.ndarray  # likewise
    target: str
    units: str  # of the thresholds; empty if unknown
    event: EventSettings
    members: int
    simulated: bool
    run: str
    source: str
    has_hours: bool = False  # whether any start or valid time is not at midnight
    late: int = 0  # how far a valid time lies after the beginning of the date that it stands for
    notes: tuple[str, ...] = ()  # on how the files were read
    warnings: tuple[str, ...] = ()

    @property
    def event_words(self) -> str:
        return event_label(self.event.model_dump())

    @property
    def lead_known(self) -> bool:
        return bool(np.isfinite(self.leads).all())

    def valid(self, starts: np.ndarray) -> np.ndarray:
        """(starts, leads)"""
        return starts[:, None] + np.rint(np.nan_to_num(self.leads) * DAY).astype(np.int64)

    def iso(self, time: int) -> str:
        return self.calendar.iso(time // DAY) + (f"T{clock(time)}" if self.has_hours else "")

    def date(self, valid: int) -> str:
        """The date that a valid time stands for."""
        return self.calendar.iso((valid - self.late) // DAY)

    def issue(self, start: int) -> str:
        """Such as "from 2020-07-01 12:00". Without a lead, only the valid time is known."""
        return f"{'from' if self.lead_known else 'for'} {moment(start, self.calendar)}"


@dataclass(frozen=True, eq=False)
class Fields:
    """The probabilities of a few starts. Arrays are (quantiles, starts, leads, sites)."""

    starts: np.ndarray
    probability: np.ndarray
    score: np.ndarray  # the method's own, between 0 and 1
    threshold: np.ndarray  # in the product's units
    mean_anomaly: np.ndarray  # (starts, leads, sites), standardised
    event: np.ndarray | None = (
        None  # 1 or 0, and NaN for what is no case of the test period; None if not known
    )
