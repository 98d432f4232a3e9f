"""Ray Data reads the cube a round ahead of the trainers, and hands each the slots that are its own."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import ray

from distheat.data.prepared import Prepared
from distheat.data.time_chunks import ROUND, SEGMENT, SEGMENTS, TimeChunk, training_starts
from distheat.settings.model import HISTORY, LEADS

Shares = list[list[ray.ObjectRef]]  # for each trainer, its tables of slots
_TABLE_BYTES = 64 << 20
_SPAN_BYTES = 256 << 20  # the rounds of one Ray Data pass, which bounds the object store's use
_MOST_ROUNDS_A_SPAN = 16


@dataclass(frozen=True, eq=False)
class _Loader:
    prepared: Prepared
    tables: Sequence[np.ndarray]  # the starts (slots, samples) of each

    def __call__(self, number: int) -> pa.Table:
        arrays = [TimeChunk.load(self.prepared, starts).arrays() for starts in self.tables[number]]
        layout = [json.dumps({name: [a.dtype.str, a.shape] for name, a in slot.items()}) for slot in arrays]
        columns = {name: _binary([slot[name] for slot in arrays]) for name in arrays[0]}
        return pa.table(columns | {"layout": layout})


def _binary(arrays: list[np.ndarray]) -> pa.ChunkedArray:
    """One row for each array, without a copy."""
    rows = [[None, pa.py_buffer(np.array([0, a.nbytes])), pa.py_buffer(a)] for a in arrays]
    return pa.chunked_array([pa.Array.from_buffers(pa.large_binary(), 1, buffers) for buffers in rows])


def time_chunks_of(tables: Sequence[pa.Table]) -> list[TimeChunk]:
    """Views of the tables' memory."""
    return [
        TimeChunk(
            **{
                name: np.frombuffer(table[name][row].as_buffer(), kind).reshape(shape)
                for name, (kind, shape) in json.loads(table["layout"][row].as_py()).items()
            }
        )
        for table in tables
        for row in range(len(table))
    ]


@dataclass(frozen=True, eq=False)
class Feed:
    prepared: Prepared
    slots: int
    workers: int
    retries: int

    def rounds(self, seed: int, first: int, end: int) -> Iterator[Shares]:
        span = int(np.clip(_SPAN_BYTES // (self.slots * self._chunk_bytes), 2, _MOST_ROUNDS_A_SPAN))
        for begin in range(first, end, span):
            numbers = range(begin, min(begin + span, end))
            yield from self._load(
                [training_starts(self.prepared.starts["train"], seed, self.slots, n) for n in numbers]
            )

    def validation(self, starts: np.ndarray) -> Shares:
        """Each slot of the batch takes an equal run of `starts`; the last ones are filled up with repeats."""
        padded = np.pad(starts, (0, -len(starts) % self.slots), mode="edge")
        return next(iter(list(self._load([padded.reshape(self.slots, -1)]))))

    def _load(self, rounds: list[np.ndarray]) -> Iterator[Shares]:
        from distheat.runtime.streams import stream

        own = self.slots // self.workers
        each = min(own, -(-own * self._chunk_bytes // _TABLE_BYTES))
        tables = [
            table
            for starts in rounds
            for share in np.split(starts, self.workers)
            for table in np.array_split(share, each)
        ]
        loader = _Loader(self.prepared, tables)
        references = stream(loader, len(tables), cpus=0.5, retries=self.retries, ordered=True)
        for _ in rounds:
            yield [list(islice(references, each)) for _ in range(self.workers)]
        next(references, None)  # lets Ray Data see that the pass has ended

    @property
    def _chunk_bytes(self) -> int:
        fields = (ROUND + SEGMENTS * (HISTORY - 1)) * self.prepared.daily_channels
        return 4 * self.prepared.cube.grid.cells * (fields + SEGMENTS * (SEGMENT + LEADS - 1))
