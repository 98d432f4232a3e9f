"""A stage's finished shards. An entry is written last, in one piece, by the worker that did the shard."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import Arrays, DamagedFile, Folder, fingerprint

_VERSION, _NODE, _STARTS = "ledger.version", "ledger.node", "ledger.starts"


@dataclass(frozen=True)
class Ledger:
    folder: Folder
    kind: str  # of the stored format

    def names(self) -> list[str]:
        return [name.removesuffix(".npz") for name in self.folder.names() if name.endswith(".npz")]

    def write(self, name: str, arrays: Arrays, compress: bool = False) -> None:
        stamp = {_VERSION: VERSIONS[self.kind], _NODE: _this_node()}
        self.folder.write_arrays(f"{name}.npz", {**arrays, **stamp}, compress)

    def read(self, name: str) -> Arrays:
        return {key: array for key, array in self._entry(name).items() if not key.startswith("ledger.")}

    def entries(self) -> Iterator[tuple[str, Arrays]]:
        """All that can be read. A damaged entry counts as unfinished, so that its shard is done again."""
        for name in self.names():
            try:
                yield name, self._entry(name)
            except DamagedFile:
                continue

    def write_shard(self, starts: np.ndarray, arrays: Arrays) -> None:
        name = f"{starts[0]:g}-{fingerprint(starts.tolist())[:8]}"
        self.write(name, arrays | {_STARTS: starts})

    def cover(self, starts: np.ndarray) -> tuple[list[str], np.ndarray]:
        """Entries that do not overlap, in order of time, and whether they hold each start."""
        done, chosen = np.zeros(len(starts), bool), {}
        for name, entry in self.entries():
            held = np.isin(starts, entry[_STARTS])
            if held.sum() == len(entry[_STARTS]) and not (held & done).any():
                done |= held
                chosen[held.argmax()] = name
        return [chosen[place] for place in sorted(chosen)], done

    def _entry(self, name: str) -> Arrays:
        arrays = self.folder.read_arrays(f"{name}.npz")
        check_version(self.kind, int(arrays[_VERSION]), f"{self.folder}/{name}.npz")
        return arrays


def _this_node() -> str:
    ray = sys.modules.get("ray")
    return ray.get_runtime_context().get_node_id() if ray and ray.is_initialized() else "driver"
