"""Stored members, with the truth that they are judged against. Both are standardised anomalies.

Validation members at all leads, kept on disk from `infer` to `evaluate` so that the network runs once.

They are a cache and no stored format: a forecast that is absent or damaged is simply computed again.
"""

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
    """A local folder with a file for each start, whose members have the `shape` (leads, members, cells)."""

    folder: Path
    shape: tuple[int, int, int]
    end: float = -math.inf  # only starts before this are written

    def with_room(self, starts: np.ndarray, most_bytes: float) -> "SpareMembers":
        """One that keeps as many of `starts` as fit the limit and the disk."""
        existing = next(parent for parent in self.folder.parents if parent.exists())
        room = min(most_bytes, _SHARE_OF_FREE_DISK * shutil.disk_usage(existing).free)
        count = int(room // (4 * math.prod(self.shape)))
        return replace(self, end=starts[count] if count < len(starts) else math.inf)

    def members(self, starts: np.ndarray, forecasts: Callable[[np.ndarray], list[Any]]) -> list[Any]:
        """The members of each start: from the disk if they are there, and else from `forecasts`."""
        found = {start: self._read(start) for start in starts}
        if absent := [start for start in starts if found[start] is None]:
            found |= dict(zip(absent, forecasts(np.array(absent)), strict=True))
        for start in absent:
            if start < self.end:
                self._write(start, found[start])
        return list(found.values())

    def remove(self) -> None:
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
    """Its time axis is the start: the last day that the network saw."""

    store: DayStore

    @classmethod
    def create(
        cls, folder: Folder, cube: CubeStore, starts: np.ndarray, leads: Sequence[float], members: int
    ) -> "EnsembleStore":
        arrays = {"forecast": {"lead": len(leads), "member": members}, "obs": {"lead": len(leads)}}
        facts = {"leads": [int(lead) for lead in leads], "simulated": cube.simulated}
        return cls(DayStore.create(folder, "ensemble", cube.calendar, starts, cube.grid, arrays, facts))

    @classmethod
    def open(cls, folder: Folder) -> "EnsembleStore":
        return cls(DayStore.open(folder, "ensemble"))

    @property
    def leads(self) -> tuple[int, ...]:
        return tuple(self.store.attributes["leads"])

    def write(self, starts: np.ndarray, members: np.ndarray, truth: np.ndarray) -> None:
        self.store.write("forecast", starts, members)
        self.store.write("obs", starts, truth)

    def members(self, starts: np.ndarray, leads: Sequence[float]) -> np.ndarray:
        """(starts, leads, members, cells)"""
        stored = self.store.read("forecast", starts)
        if tuple(leads) == self.leads:
            return stored
        return stored[:, [self.leads.index(int(lead)) for lead in leads]]
