"""Stored members, with the truth that they are judged against. Both are standardised anomalies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distheat.core.storage import Folder
from distheat.data.cube import CubeStore
from distheat.data.day_store import DayStore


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
