"""The daily cube: an archive's inputs and target on the run's domain, in physical units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from distheat.core.calendars import Calendar
from distheat.core.storage import Folder
from distheat.data.day_store import DayStore
from distheat.grids.domain import Domain
from distheat.grids.region import Region

if TYPE_CHECKING:
    from distheat.readers.archive.archive import Archive

ChannelLabel = tuple[str, int | None, str]  # name, pressure level and units


def cube_bytes(days: int, channels: int, cells: int) -> int:
    """The size of a cube with this many days, input channels and cells."""
    return days * (channels + 1) * cells * 4


@dataclass(frozen=True, eq=False)
class CubeStore:
    """The stored daily inputs and target of a run.

    Its time axis lists all days of the source, but only those that a split has needed are filled.
    """

    folder: Folder
    store: DayStore

    @classmethod
    def create(cls, folder: Folder, archive: "Archive") -> "CubeStore":
        """The cube of an archive in `folder`, with its land mask. Days that are there already stay."""
        land = archive.land_mask()
        grid = {"source_latitude": archive.latitude, "source_longitude": archive.longitude}
        folder.write_arrays("static.npz", grid if land is None else grid | {"land": land})
        attributes = {
            "channels": [_plain(channel) for channel in archive.channels],
            "target": _plain(archive.target),
            "simulated": bool(archive.simulated),
            "notes": list(archive.notes),
        }
        arrays = {"inputs": {"channel": len(archive.channels)}, "target": {}}
        store = DayStore.create(
            folder / "cube.zarr", "cube", archive.calendar, archive.days, archive.domain, arrays, attributes
        )
        return cls(folder, store)

    @classmethod
    def open(cls, folder: Folder) -> "CubeStore":
        """The cube that is stored in `folder`."""
        return cls(folder, DayStore.open(folder / "cube.zarr", "cube"))

    @property
    def calendar(self) -> Calendar:
        """The calendar of the source."""
        return self.store.calendar

    @property
    def grid(self) -> Domain:
        """The run's domain: the cubed sphere or a region."""
        return self.store.domain

    @property
    def region(self) -> Region | None:
        """The domain if it is a region; None if it is the cubed sphere."""
        return self.grid if isinstance(self.grid, Region) else None

    @property
    def channels(self) -> tuple[ChannelLabel, ...]:
        """The name, level and units of each input."""
        return tuple(tuple(channel) for channel in self.store.attributes["channels"])

    @property
    def target(self) -> ChannelLabel:
        """The name, level and units of the target."""
        return tuple(self.store.attributes["target"])

    @property
    def simulated(self) -> bool:
        """Whether the source is simulated weather."""
        return self.store.attributes["simulated"]

    @cached_property
    def static(self) -> dict[str, np.ndarray]:
        """The arrays source_latitude, source_longitude and, if the source has a mask, land (cells,)."""
        return self.folder.read_arrays("static.npz")

    def inputs(self, days: Sequence[int] | np.ndarray) -> np.ndarray:
        """The input fields (days, channels, cells) in physical units."""
        return self.store.read("inputs", days)

    def targets(self, days: Sequence[int] | np.ndarray) -> np.ndarray:
        """The target (days, cells) in physical units."""
        return self.store.read("target", days)


def _plain(field: ChannelLabel) -> ChannelLabel:
    name, level, units = field
    return name, None if level is None else int(level), units
