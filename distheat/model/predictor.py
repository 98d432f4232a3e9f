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
from distheat.data.climate import Climate
from distheat.data.climatology import Climatology
from distheat.data.cube import ChannelLabel
from distheat.grids.cube import Cube
from distheat.grids.domain import Domain
from distheat.grids.region import Region
from distheat.model.checkpoints import read_weights, write_weights
from distheat.settings.model import HISTORY
from distheat.settings.samples import INPUT_OFFSETS
from distheat.settings.schema import Settings

if TYPE_CHECKING:
    from distheat.model.forecaster import Forecaster


@dataclass(frozen=True, eq=False)
class Predictor:
    """A trained network with the climate that standardises its inputs: what a logged model holds."""

    settings: Settings
    channels: tuple[ChannelLabel, ...]  # the name, level and units of each input field
    target: ChannelLabel
    climate: Climate
    static: Arrays  # source_latitude, source_longitude and perhaps land
    weights: Arrays  # as from `read_weights`
    region: Region | None = None  # None for the cube of `data.face_size`

    @property
    def domain(self) -> Domain:
        """The cube or the region that it forecasts on."""
        return self.region or Cube(self.settings.data.face_size)

    @property
    def climatology(self) -> Climatology:
        """The target's climatology, which relates anomalies to physical values."""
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

    def members(
        self, start: int, inputs: np.ndarray, target: np.ndarray, members: int | None = None
    ) -> np.ndarray:
        """Standardised anomalies (leads, members, cells), forecast from four days of physical fields.

        Args:
            start: The day number of the last of the four days.
            inputs: The fields of `channels`, (days, channels, cells).
            target: The target's field, (days, cells).
            members: The size of the ensemble; by default `infer.members`.
        """
        shape = (HISTORY, len(self.channels), self.domain.cells)
        if np.shape(inputs) != shape or np.shape(target) != shape[::2]:
            raise UserError(
                f"The forecaster takes inputs of shape {shape} (days, channels, cells) and a target of shape "
                f"{shape[::2]}, not {np.shape(inputs)} and {np.shape(target)}."
            )
        window = self.climate.tensors(start + INPUT_OFFSETS, inputs, target, self.settings.model.extra_inputs)
        return np.asarray(self._forecaster.members(window, start, members or self.settings.infer.members))

    def save(self, folder: Folder) -> None:
        """Write the files of a logged model. A user's network goes with them as source code."""
        if code := self.settings.network_code:
            write_code(folder, "network.json", code)
        write_weights(folder, self.weights)
        folder.write_arrays("climate.npz", self.climate.to_arrays())
        folder.write_arrays("static.npz", self.static)
        facts = {
            "settings": redact(self.settings.changed()),
            "channels": self.channels,
            "target": self.target,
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
            tuple(facts["target"]),
            Climate.read(folder, "climate.npz"),
            folder.read_arrays("static.npz"),
            read_weights(folder),
            Region.from_json(facts["region"], str(folder)) if "region" in facts else None,
        )

    @cached_property
    def _forecaster(self) -> "Forecaster":
        from distheat.model.forecaster import Forecaster, static_fields

        static = static_fields(self.domain, self.static.get("land"), self.settings.model)
        return Forecaster.load(self.settings, self.domain, self.weights, static)
