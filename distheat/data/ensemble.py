"""The network's members on disk, as standardised anomalies: a lasting store, and a cache between stages."""

import math
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from distheat.core.storage import Folder
from distheat.data.cube import CubeStore
from distheat.data.day_store import DayStore, checksum

_SHARE_OF_FREE_DISK = 0.25


@dataclass(frozen=True)
class SpareMembers:
    """A local cache of validation members (outputs, members, sites), with a file for each start.

    It lasts from `infer` to the end of the run, so that the network runs once. It is no stored format: a
    forecast that is absent or damaged is computed again.
    """

    folder: Path
    shape: tuple[int, int, int]
    end: float = -math.inf  # only starts before this are written

    def with_room(self, starts: np.ndarray, most_bytes: float) -> "SpareMembers":
        """The cache, limited to as many of `starts` as fit in `most_bytes` and on the disk."""
        existing = next(parent for parent in self.folder.parents if parent.exists())
        room = min(most_bytes, _SHARE_OF_FREE_DISK * shutil.disk_usage(existing).free)
        count = int(room // (4 * math.prod(self.shape)))
        return replace(self, end=starts[count] if count < len(starts) else math.inf)

    def members(self, starts: np.ndarray, forecasts: Callable[[np.ndarray], list[Any]]) -> list[Any]:
        """The members of each start: from the disk if they are there, and else from `forecasts`."""
        by_start = {start: self._read(start) for start in starts}
        if absent := [start for start in starts if by_start[start] is None]:
            by_start |= dict(zip(absent, forecasts(np.array(absent)), strict=True))
        for start in absent:
            if start < self.end:
                self._write(start, by_start[start])
        return list(by_start.values())

    def remove(self) -> None:
        """Deletes the cache."""
        shutil.rmtree(self.folder, ignore_errors=True)

    def _read(self, start: int) -> np.ndarray | None:
        try:
            with (self.folder / str(start)).open("rb", buffering=0) as file:
                stored, content = file.read(4), file.read()
        except OSError:
            return None
        is_whole = len(content) == 4 * math.prod(self.shape) and stored == checksum(content)
        return np.frombuffer(content, "<f4").reshape(self.shape) if is_whole else None

    def _write(self, start: int, members: Any) -> None:
        content = np.asarray(members, "<f4").tobytes()
        with suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
            with (self.folder / str(start)).open("wb") as file:
                file.writelines([checksum(content), content])


@dataclass(frozen=True, eq=False)
class EnsembleStore:
    """Stored members with their truth, by start: the last day that the network saw."""

    store: DayStore

    @staticmethod
    def name(split: str, target: int = 0) -> str:
        """The name of the store of a split's members, for the target at that position."""
        return f"{split}_{target}.zarr" if target else f"{split}.zarr"

    @classmethod
    def create(
        cls,
        folder: Folder,
        cube: CubeStore,
        starts: np.ndarray,
        leads: Sequence[float],
        members: int,
        is_sparse: bool = False,
    ) -> "EnsembleStore":
        """A store in `folder` for these starts, leads and members, on the cube's domain.

        `is_sparse` says that some cells will always be NaN.
        """
        arrays = {"forecast": {"lead": len(leads), "member": members}, "obs": {"lead": len(leads)}}
        facts = {"leads": [int(lead) for lead in leads], "simulated": cube.simulated}
        return cls(
            DayStore.create(folder, "ensemble", cube.calendar, starts, cube.grid, arrays, facts, is_sparse)
        )

    @classmethod
    def open(cls, folder: Folder) -> "EnsembleStore":
        """The members that are stored in `folder`."""
        return cls(DayStore.open(folder, "ensemble"))

    @property
    def leads(self) -> tuple[int, ...]:
        """The stored leads, in days."""
        return tuple(self.store.attributes["leads"])

    def write(self, starts: np.ndarray, members: np.ndarray, truth: np.ndarray) -> None:
        """Stores members (starts, leads, members, cells) and their truth (starts, leads, cells)."""
        self.store.write("forecast", starts, members)
        self.store.write("obs", starts, truth)

    def members(self, starts: np.ndarray, leads: Sequence[float]) -> np.ndarray:
        """The members (starts, leads, members, cells) at some of the stored leads."""
        stored = self.store.read("forecast", starts)
        if tuple(leads) == self.leads:
            return stored
        return stored[:, [self.leads.index(int(lead)) for lead in leads]]
