"""A prepared cube with the climate and the usable days of one choice of splits."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from distheat.core.formats import check_version
from distheat.core.storage import Folder
from distheat.data.climate import Climate, stored_climate
from distheat.data.cube import CubeStore
from distheat.settings.model import ModelSettings


@dataclass(frozen=True, eq=False)
class Prepared:
    """The output of the prepare stage. It holds addresses and no fields, so it is cheap to send to workers.

    Attributes:
        cube: The daily fields.
        climate_url: The folder of the climate that was fitted on the training years.
        climate_name: The climate's file in that folder.
        days: The days that are usable and that some split needs.
        starts: The start (last input day) of every sample, by split.
        digests: For each split, a fingerprint of all the data that its samples depend on.
        warnings: What the user should know about the data.
        read: What was read from the source, in words, for the report.
        lead_in: Usable days before the test period that no split needs, for its first recent errors. None
            if an earlier release, which read no such days, made the selection.
        extra_inputs: The value of `model.extra_inputs` that `tensors` follows: see `for_model`.
    """

    cube: CubeStore
    climate_url: str
    climate_name: str
    days: np.ndarray
    starts: dict[str, np.ndarray]
    digests: dict[str, str]
    warnings: list[str]
    read: dict[str, str] = field(default_factory=dict)
    lead_in: np.ndarray | None = None
    extra_inputs: tuple[str, ...] = ()

    @classmethod
    def open(cls, out: Folder, address: dict[str, str]) -> "Prepared":
        """The prepared data of the run folder `out`. `address` has the cube's and the selection's IDs."""
        folder = out / "prepare" / address["cube"]
        selection: dict[str, Any] = folder.read_json(selection_file(address))
        check_version("cube", selection.get("format_version"), str(folder))
        return cls(
            CubeStore.open(folder),
            (out / "climate" / selection["climate"]).url,
            selection["climate_file"],
            from_spans(selection["days"]),
            {split: from_spans(spans) for split, spans in selection["starts"].items()},
            selection["digests"],
            selection["warnings"],
            selection.get("read", {}),
            from_spans(selection["lead_in"]) if "lead_in" in selection else None,
        )

    def for_model(self, model: ModelSettings) -> "Prepared":
        """The same data, with the inputs that `model` asks for. A search's trials each ask for their own."""
        return replace(self, extra_inputs=model.extra_inputs)

    @property
    def daily_channels(self) -> int:
        """The number of channels that `tensors` gives for each day."""
        return self.climate.daily_channels(self.extra_inputs)

    @property
    def climate(self) -> Climate:
        """What was fitted on the training years."""
        return stored_climate(self.climate_url, self.climate_name)

    @cached_property
    def held_days(self) -> np.ndarray:
        """All days that can be read: `days` and `lead_in`."""
        return self.days if self.lead_in is None else np.union1d(self.days, self.lead_in)

    @cached_property
    def land(self) -> np.ndarray | None:
        """The share of land in each cell, if the source has a mask."""
        return self.cube.static.get("land")

    def tensors(self, days: np.ndarray) -> np.ndarray:
        """The network's daily inputs, (days, daily_channels, cells): see `Climate.tensors`."""
        return self.climate.tensors(days, self.cube.inputs(days), self.cube.targets(days), self.extra_inputs)

    def anomalies(self, days: np.ndarray) -> np.ndarray:
        """The target's local anomalies (days, cells), NaN where missing."""
        return self.climate.climatology.anomalies(self.cube.targets(days), days)


def selection_file(address: dict[str, str]) -> str:
    """The name of the file that lists a selection's days, in its cube's folder."""
    return f"selection-{address['selection']}.json"


def to_spans(days: np.ndarray) -> list[list[int]]:
    """Ascending days as the first and last of each unbroken run."""
    runs = np.split(days, np.flatnonzero(np.diff(days) > 1) + 1)
    return [[int(run[0]), int(run[-1])] for run in runs if len(run)]


def from_spans(spans: list[list[int]]) -> np.ndarray:
    """The days that `to_spans` was given."""
    return np.array([day for first, last in spans for day in range(first, last + 1)], np.int64)
