"""A prepared cube with the climate and the usable days of one choice of splits."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from distheat.core.formats import check_version
from distheat.core.storage import Folder
from distheat.data.climate import Climate, stored_climate
from distheat.data.cube import CubeStore


@dataclass(frozen=True, eq=False)
class Prepared:
    """It holds little but addresses, so it can be sent to a worker."""

    cube: CubeStore
    climate_url: str
    climate_name: str
    days: np.ndarray  # usable, and needed by a split
    starts: dict[str, np.ndarray]  # of each split
    digests: dict[str, str]  # for each split, of all the data that its samples depend on
    warnings: list[str]
    read: dict[str, str] = field(default_factory=dict)  # what was read from the source, in words

    @classmethod
    def open(cls, out: Folder, address: dict[str, str]) -> "Prepared":
        """`address` holds the fingerprints of the cube and of the selection."""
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
        )

    @property
    def climate(self) -> Climate:
        return stored_climate(self.climate_url, self.climate_name)

    @cached_property
    def land(self) -> np.ndarray | None:
        return self.cube.static.get("land")

    def tensors(self, days: np.ndarray) -> np.ndarray:
        """The network's daily inputs, (days, channels + 1, cells)."""
        return self.climate.tensors(days, self.cube.inputs(days), self.cube.targets(days))

    def anomalies(self, days: np.ndarray) -> np.ndarray:
        """The target's local anomalies (days, cells), NaN where missing."""
        return self.climate.climatology.anomalies(self.cube.targets(days), days)


def selection_file(address: dict[str, str]) -> str:
    return f"selection-{address['selection']}.json"


def to_spans(days: np.ndarray) -> list[list[int]]:
    """Ascending days as the first and last of each unbroken run."""
    runs = np.split(days, np.flatnonzero(np.diff(days) > 1) + 1)
    return [[int(run[0]), int(run[-1])] for run in runs if len(run)]


def from_spans(spans: list[list[int]]) -> np.ndarray:
    return np.array([day for first, last in spans for day in range(first, last + 1)], np.int64)
