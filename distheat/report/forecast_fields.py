"""One forecast on a latitude-longitude grid, ready to be saved and drawn."""

from dataclasses import dataclass

import numpy as np

from distheat.core.calendars import Calendar
from distheat.report.labels import event_label
from distheat.settings.verify import EventSettings


@dataclass(frozen=True, eq=False)
class Forecast:
    calendar: Calendar
    start: int  # the last input day
    quantiles: tuple[float, ...]
    leads: np.ndarray  # whole days
    latitude: np.ndarray  # ascending
    longitude: np.ndarray  # ascending without a jump
    probability: np.ndarray  # (quantiles, leads, latitude, longitude)
    score: np.ndarray  # like probability
    threshold: np.ndarray  # like probability, in `units`
    mean_anomaly: np.ndarray  # (leads, latitude, longitude), standardised
    brier_skill: np.ndarray  # (quantiles, leads), of the run's test period
    event_rate: np.ndarray  # likewise
    in_season: np.ndarray  # (leads,) whether the climatology covers the days of the event
    target: str
    units: str
    event: EventSettings
    members: int
    simulated: bool
    run: str
    source: str
    warnings: tuple[str, ...] = ()
    invented_land: np.ndarray | None = None  # (latitude, longitude), on a planet that is not the Earth

    @property
    def event_words(self) -> str:
        return event_label(self.event.model_dump())
