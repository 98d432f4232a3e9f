"""A trained forecaster with all that it needs to start from physical fields. It needs no Ray."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from distheat.core.calendars import Calendar
from distheat.core.errors import UserError
from distheat.core.formats import VERSIONS, check_version
from distheat.core.plugins.trusted import read_code, write_code
from distheat.core.redaction import redact
from distheat.core.storage import Arrays, Folder
from distheat.data.background import Background
from distheat.data.climate import Climate
from distheat.data.climatology import Climatology
from distheat.data.cube import ChannelLabel
from distheat.data.linear import LinearBaseline, Predictors
from distheat.data.memory import running_means
from distheat.grids.cube import Cube
from distheat.grids.domain import Domain
from distheat.grids.region import Region
from distheat.model.checkpoints import read_weights, write_weights
from distheat.settings.model import HISTORY, MEMORY_DAYS
from distheat.settings.samples import INPUT_OFFSETS
from distheat.settings.schema import Settings

if TYPE_CHECKING:
    from distheat.model.forecaster import Forecaster


@dataclass(frozen=True, eq=False)
class Predictor:
    """A trained network with the climate that standardises its inputs: what a logged model holds."""

    settings: Settings
    channels: tuple[ChannelLabel, ...]  # the name, level and units of each input field
    targets: tuple[ChannelLabel, ...]
    climate: Climate
    static: Arrays  # source_latitude, source_longitude and perhaps land
    weights: Arrays  # as from `read_weights`
    region: Region | None = None  # None for the cube of `data.face_size`
    linear: LinearBaseline | None = None  # the regression of `model.baseline`

    @property
    def domain(self) -> Domain:
        """The cube or the region that it forecasts on."""
        return self.region or Cube(self.settings.data.face_size)

    @property
    def climatology(self) -> Climatology:
        """The first target's climatology, which relates anomalies to physical values."""
        return self.climate.climatology

    @property
    def calendar(self) -> Calendar:
        """The calendar of the training data, in which day numbers count."""
        return self.climatology.calendar

    @property
    def source_latitude(self) -> np.ndarray:
        """The latitudes of the archive that it was trained on."""
        return self.static["source_latitude"]

    @property
    def source_longitude(self) -> np.ndarray:
        """The longitudes of the archive that it was trained on."""
        return self.static["source_longitude"]

    @property
    def target_days(self) -> int:
        """How many days of the targets a forecast uses."""
        return MEMORY_DAYS if self.settings.model.remembers else HISTORY

    def members(
        self, start: int, inputs: np.ndarray, targets: np.ndarray, members: int | None = None
    ) -> np.ndarray:
        """Standardised anomalies (outputs, members, cells), forecast from physical fields.

        Args:
            start: The day number of the last day that is given.
            inputs: Four days of the fields of `channels`, (days, channels, cells).
            targets: The targets (days, targets, cells) on `target_days` or more; NaN where missing.
            members: The size of the ensemble; by default `infer.members`.
        """
        cells, model = self.domain.cells, self.settings.model
        shapes = (HISTORY, len(self.channels), cells), (self.target_days, len(self.targets), cells)
        if (np.shape(inputs), np.shape(targets[-self.target_days :])) != shapes:
            raise UserError(
                f"The forecaster takes inputs of shape {shapes[0]} (days, channels, cells) and targets of "
                f"shape {shapes[1]}, not {np.shape(inputs)} and {np.shape(targets)}."
            )
        window = self.climate.tensors(start + INPUT_OFFSETS, inputs, targets[-HISTORY:], model.extra_inputs)
        background = Background()
        if model.remembers:
            background = Background.of(model, self.predictors(start, inputs, targets), self.linear).at(0)
        count = members or self.settings.infer.members
        return np.asarray(self._forecaster.members(window, start, count, background))

    def predictors(self, start: int, inputs: np.ndarray, targets: np.ndarray) -> Predictors:
        """What a regression takes from the arguments of `members`. The memory is of all the days given."""
        days = start + np.arange(1 - len(targets), 1)
        anomalies = self.climate.anomalies(days, targets)
        known = days[self.climatology.covers(days)]
        memory = running_means(days[-1:], known, lambda some: anomalies[some - days[0]])
        others = self.climate.input_anomalies(days[-HISTORY:], inputs)
        own, phase = anomalies[None, -HISTORY:], self.calendar.phase(days[-1:])
        return Predictors(np.nan_to_num(own), np.nan_to_num(others[None]), memory, phase)

    def save(self, folder: Folder) -> None:
        """Write the files of a logged model. A user's network goes with them as source code."""
        if code := self.settings.network_code:
            write_code(folder, "network.json", code)
        write_weights(folder, self.weights)
        folder.write_arrays("climate.npz", self.climate.to_arrays())
        folder.write_arrays("static.npz", self.static)
        if self.linear:
            self.linear.write(folder)
        facts = {
            "settings": redact(self.settings.changed()),
            "channels": self.channels,
            "target": self.targets[0],
            **({"further_targets": self.targets[1:]} if self.targets[1:] else {}),
            **(self.region.to_json() if self.region else {}),
        }
        folder.write_json("forecaster.json", {"format_version": VERSIONS["forecaster"]} | facts)

    @classmethod
    def load(cls, folder: Folder) -> "Predictor":
        """The predictor that `save` wrote. It trusts the code there, as MLflow does with any model."""
        facts = folder.read_json("forecaster.json")
        check_version("forecaster", facts.get("format_version"), str(folder))
        settings = Settings.model_validate(facts["settings"])
        if folder.exists("network.json"):
            settings = settings.with_code({settings.model.network: read_code(folder, "network.json")})
        return cls(
            settings,
            tuple(map(tuple, facts["channels"])),
            tuple(map(tuple, (facts["target"], *facts.get("further_targets", ())))),
            Climate.read(folder, "climate.npz"),
            folder.read_arrays("static.npz"),
            read_weights(folder),
            Region.from_json(facts["region"], str(folder)) if "region" in facts else None,
            LinearBaseline.read(folder) if settings.model.baseline == "linear" else None,
        )

    @cached_property
    def _forecaster(self) -> "Forecaster":
        from distheat.model.forecaster import Forecaster, static_fields

        static = static_fields(self.domain, self.static.get("land"), self.settings.model)
        return Forecaster.load(self.settings, self.domain, self.weights, static)
