"""Records which shards of a stage are finished, so that a resumed stage skips them."""

import sys
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import Arrays, DamagedFile, Folder, fingerprint

_VERSION, _NODE, _STARTS = "ledger.version", "ledger.node", "ledger.starts"


@dataclass(frozen=True)
class Ledger:
    """A folder with one ``.npz`` file of arrays, called an entry, for each finished piece of work.

    A worker writes its entry atomically, as its last act. So an entry that exists is complete.
    """

    folder: Folder
    kind: str  # of the stored format, as core/formats.py names it

    def names(self) -> list[str]:
        """The names of the entries."""
        return [name.removesuffix(".npz") for name in self.folder.names() if name.endswith(".npz")]

    def write(self, name: str, arrays: Arrays, compress: bool = False) -> None:
        """Store an entry, with its format's version and the node that made it."""
        stamp = {_VERSION: VERSIONS[self.kind], _NODE: _this_node()}
        self.folder.write_arrays(f"{name}.npz", {**arrays, **stamp}, compress)

    def read(self, name: str) -> Arrays:
        """The arrays of an entry, as they were given to `write`."""
        return {key: array for key, array in self._entry(name).items() if not key.startswith("ledger.")}

    def entries(self) -> Iterator[tuple[str, Arrays]]:
        """The name and arrays of each entry. A damaged one is skipped, so that its shard is done again."""
        for name in self.names():
            try:
                yield name, self._entry(name)
            except DamagedFile:
                continue

    def clear(self) -> None:
        """Remove every entry."""
        for name in self.folder.names():
            self.folder.remove(name)

    def write_shard(self, starts: np.ndarray, arrays: Arrays) -> None:
        """Store the result for these start dates, under a name that is made from them."""
        name = f"{starts[0]:g}-{fingerprint(starts.tolist())[:8]}"
        self.write(name, arrays | {_STARTS: starts})

    def cover(self, starts: np.ndarray) -> tuple[list[str], np.ndarray]:
        """Find the finished shards that together cover `starts`, with no start counted twice.

        Returns their names in order of time, and for each start whether one of them holds it.
        """
        done, chosen = np.zeros(len(starts), bool), {}
        for name in self.names():
            try:
                own = self._entry(name, only=(_VERSION, _STARTS))[_STARTS]
            except DamagedFile:
                continue
            held = np.isin(starts, own)
            if held.sum() == len(own) and not (held & done).any():
                done |= held
                chosen[held.argmax()] = name
        return [chosen[place] for place in sorted(chosen)], done

    def _entry(self, name: str, only: Collection[str] | None = None) -> Arrays:
        arrays = self.folder.read_arrays(f"{name}.npz", only)
        check_version(self.kind, int(arrays[_VERSION]), f"{self.folder}/{name}.npz")
        return arrays


def _this_node() -> str:
    ray = sys.modules.get("ray")
    return ray.get_runtime_context().get_node_id() if ray and ray.is_initialized() else "driver"
