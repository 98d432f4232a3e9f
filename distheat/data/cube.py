"""The daily cube: an archive's inputs and targets on the run's domain, in physical units."""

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
    from distheat.readers.archive.archive import Archive, Piece

ChannelLabel = tuple[str, int | None, str]  # name, pressure level and units
_FURTHER = "further_targets"  # the array, and the attribute, of all targets but the first


def cube_bytes(days: int, fields: int, cells: int) -> int:
    """The size before compression of a cube with this many days, inputs and targets, and cells."""
    return days * fields * cells * 4


@dataclass(frozen=True, eq=False)
class CubeStore:
    """The stored daily inputs and targets of a run.

    Its time axis lists all days of the source, but only those that a split has needed are filled.
    """

    folder: Folder
    store: DayStore

    @classmethod
    def create(cls, folder: Folder, archive: "Archive", compressed: bool = False) -> "CubeStore":
        """The cube of an archive in `folder`, with its land mask. Days that are there already stay."""
        land = archive.land_mask()
        grid = {"source_latitude": archive.latitude, "source_longitude": archive.longitude}
        folder.write_arrays("static.npz", grid if land is None else grid | {"land": land})
        attributes = {
            "channels": [_plain(channel) for channel in archive.channels],
            "target": _plain(archive.targets[0]),
            "simulated": bool(archive.simulated),
            "notes": list(archive.notes),
        }
        arrays = {"inputs": {"channel": len(archive.channels)}, "target": {}}
        if further := archive.targets[1:]:
            attributes[_FURTHER], arrays[_FURTHER] = list(map(_plain, further)), {"further": len(further)}
        where = archive.calendar, archive.days, archive.domain
        return cls(
            folder,
            DayStore.create(folder / "cube.zarr", "cube", *where, arrays, attributes, compressed),
        )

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
    def target_labels(self) -> tuple[ChannelLabel, ...]:
        """The name, level and units of each target."""
        attributes = self.store.attributes
        return tuple(map(tuple, (attributes["target"], *attributes.get(_FURTHER, ()))))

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
        """The targets (days, targets, cells) in physical units."""
        first = self.store.read("target", days)[:, None]
        return (
            np.hstack([first, self.store.read(_FURTHER, days)]) if _FURTHER in self.store.leading else first
        )

    def write(self, piece: "Piece") -> None:
        """Store the days of a piece of the archive."""
        self.store.write("inputs", piece.days, piece.inputs)
        self.store.write("target", piece.days, piece.targets[:, 0])
        if _FURTHER in self.store.leading:
            self.store.write(_FURTHER, piece.days, piece.targets[:, 1:])


def _plain(field: ChannelLabel) -> ChannelLabel:
    name, level, units = field
    return name, None if level is None else int(level), units
