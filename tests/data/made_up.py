"""A prepared cube in memory, with weather whose predictable parts are known."""

from dataclasses import dataclass

import numpy as np

from distheat.core.calendars import Calendar
from distheat.core.storage import Folder
from distheat.data.climate import daily_moments, fit_climate, with_input_climatologies
from distheat.data.memory import Marks, write_marks
from distheat.data.prepared import Prepared
from distheat.grids.cube import Cube
from distheat.settings.data import ClimatologySettings

DAYS = 2400
STARTS = {"train": np.arange(3, 1488), "validation": np.arange(1499, 1988), "test": np.arange(1999, 2388)}
TRAINING_DAYS = np.arange(1500)


@dataclass
class MadeUpCube:
    values: np.ndarray  # (days, channels, cells); the first channels are also the targets
    count: int = 1
    calendar = Calendar()
    grid = Cube(4)
    channels = tuple(
        (name, None, "1") for name in ("temperature", "sea", "orography", "toa_incident_solar_radiation")
    )

    @property
    def target_labels(self):
        return self.channels[: self.count]

    def inputs(self, days):
        return self.values[days]

    def targets(self, days):
        return self.values[days, : len(self.target_labels)]


def weather():
    """The temperature remembers itself, and follows a pattern of the sea two days later."""
    random = np.random.default_rng(0)
    season = np.cos(2 * np.pi * MadeUpCube.calendar.phase(np.arange(DAYS)))[:, None]
    index, (pattern, response) = random.normal(size=(DAYS, 1)), random.normal(size=(2, 96))
    temperature = random.normal(size=(DAYS, 96))
    for day in range(2, DAYS):
        temperature[day] += 0.6 * temperature[day - 1] + index[day - 2] * response
    sea = 290 + 5 * season + (2 + season) * (index * pattern + 0.3 * random.normal(size=(DAYS, 96)))
    sea[:, :10] = np.nan  # land
    fields = np.broadcast_arrays(280 + 10 * season + temperature, sea, 100 * pattern, 300 + 100 * season)
    return np.stack(fields, axis=1).astype(np.float32)


def prepare(values, path, targets=1, leads=12):
    cube, settings, folder = MadeUpCube(values, targets), ClimatologySettings(), Folder(path) / "climate/a"
    climate = fit_climate(cube, TRAINING_DAYS, daily_moments(values[TRAINING_DAYS]), settings, False, leads)
    climate = with_input_climatologies(climate, cube, TRAINING_DAYS, settings)
    folder.write_arrays("climate.npz", climate.to_arrays())
    digests = {key: key for split in STARTS for key in (split, f"{split} memory")}
    prepared = Prepared(
        cube, folder.url, "climate.npz", np.arange(DAYS), STARTS, digests, [], memory_name="memory.npz"
    )
    marks = {split: Marks.of(own, prepared.days, prepared.anomalies) for split, own in STARTS.items()}
    write_marks(folder, "memory.npz", marks)
    return prepared
