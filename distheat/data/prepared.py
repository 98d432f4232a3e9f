"""A prepared cube with the climate and the usable days of one choice of splits."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from distheat.core.formats import check_version
from distheat.core.storage import Folder
from distheat.data.climate import Climate, stored_climate
from distheat.data.cube import CubeStore
from distheat.data.memory import stored_marks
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
        memory_name: The file of the memory's marks, beside the climate. Empty if nothing uses the memory.
        remembered: The usable days that the memory reaches.
        model: The network that `tensors` and a sample are made for: see `for_model`.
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
    memory_name: str = ""
    remembered: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    model: ModelSettings = field(default_factory=ModelSettings)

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
            selection.get("memory_file", ""),
            from_spans(selection.get("remembered", [])),
        )

    def for_model(self, model: ModelSettings) -> "Prepared":
        """The same data, with the inputs that `model` asks for. A search's trials each ask for their own."""
        return replace(self, model=model)

    @property
    def daily_channels(self) -> int:
        """The number of channels that `tensors` gives for each day."""
        return self.climate.daily_channels(self.model.extra_inputs)

    @property
    def climate(self) -> Climate:
        """What was fitted on the training years."""
        return stored_climate(self.climate_url, self.climate_name)

    @property
    def out(self) -> Folder:
        """The run folder."""
        return Folder(self.climate_url.rsplit("/", 2)[0])

    @property
    def leads(self) -> int:
        """The number of days that each sample forecasts."""
        return self.climate.damping.shape[1]

    @cached_property
    def kept(self) -> np.ndarray | None:
        """A mask of a region's cells in which a target has a climatology. None if all cells are scored."""
        kept = np.any([own.has_values for own in self.climate.climatologies], axis=0)
        return None if kept.all() or not self.cube.region else kept

    @cached_property
    def held_days(self) -> np.ndarray:
        """All days that give inputs or truth: `days` and `lead_in`."""
        return self.days if self.lead_in is None else np.union1d(self.days, self.lead_in)

    @cached_property
    def land(self) -> np.ndarray | None:
        """The share of land in each cell, if the source has a mask."""
        return self.cube.static.get("land")

    def tensors(self, days: np.ndarray) -> np.ndarray:
        """The network's daily inputs, (days, daily_channels, cells): see `Climate.tensors`."""
        return self.climate.tensors(
            days, self.cube.inputs(days), self.cube.targets(days), self.model.extra_inputs
        )

    def anomalies(self, days: np.ndarray) -> np.ndarray:
        """The targets' local anomalies (days, targets, cells), NaN where missing."""
        return self.climate.anomalies(days, self.cube.targets(days))

    def memory(self, starts: np.ndarray) -> np.ndarray:
        """The running means (starts, targets, half-lives, cells) for some starts of one split, or of none."""
        split = next((split for split, own in self.starts.items() if np.isin(starts, own).all()), "test")
        return stored_marks(self.climate_url, self.memory_name, split).running_means(starts, self.anomalies)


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
