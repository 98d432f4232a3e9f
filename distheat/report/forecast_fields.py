"""One forecast on a latitude-longitude grid, ready to be saved and drawn."""

from dataclasses import dataclass, fields

import numpy as np

from distheat.core.calendars import Calendar
from distheat.readers.conventions.dates import DAY
from distheat.report.labels import event_label
from distheat.report.site_forecast.fields import Fields, Places, Product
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
    method: str = "power"

    @property
    def event_words(self) -> str:
        return event_label(self.event.model_dump())

    def at_sites(self) -> tuple[Product, Fields]:
        """The same forecast, with the points of the grid as a list of sites."""
        points = np.stack(np.meshgrid(self.latitude, self.longitude, indexing="ij"), axis=-1).reshape(-1, 2)
        shared = {one.name: getattr(self, one.name) for one in fields(Product) if hasattr(self, one.name)}
        listed = [
            one.reshape(*one.shape[:-3], 1, len(self.leads), len(points))
            for one in (self.probability, self.score, self.threshold, self.mean_anomaly)
        ]
        product = Product(places=Places(len(points), points=points, on_axes=True), **shared)
        return product, Fields(np.array([self.start * DAY]), listed[0], listed[1], listed[2], listed[3])
