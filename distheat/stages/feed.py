"""Ray Data reads the cube a few rounds ahead of the trainers, and hands each the slots that are its own."""

import json
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import ray

from distheat.data.prepared import Prepared
from distheat.data.time_chunks import ROUND, SEGMENT, SEGMENTS, TimeChunk, training_starts
from distheat.settings.compute import ComputeSettings
from distheat.settings.model import HALF_LIVES, HISTORY

Shares = list[list[ray.ObjectRef]]  # for each trainer, its tables of slots
_TABLE_BYTES = 64 << 20
_ROUNDS_HELD = 8  # in the object store: three are with the trainers, and the others are loaded ahead
_SMALL_ROUNDS_HELD = 32  # if they fit in four tables' bytes: such rounds are over soon
_TABLES_A_PASS = 512  # Ray Data lays out every task of a pass before it runs the first


@dataclass(frozen=True, eq=False)
class _Loader:
    """Makes the tables of some rounds. They are numbered by round, then by trainer."""

    prepared: Prepared
    starts: Callable[[int], np.ndarray]  # (slots, samples) of the round with a given number
    first: int  # round
    workers: int
    each: int  # tables for one trainer in one round

    def __call__(self, number: int) -> pa.Table:
        share, part = divmod(number, self.each)
        later, worker = divmod(share, self.workers)
        own = np.array_split(np.split(self.starts(self.first + later), self.workers)[worker], self.each)[part]
        arrays = [TimeChunk.load(self.prepared, starts).arrays() for starts in own]
        layout = [json.dumps({name: [a.dtype.str, a.shape] for name, a in slot.items()}) for slot in arrays]
        columns = {name: _binary([slot[name] for slot in arrays]) for name in arrays[0]}
        return pa.table(columns | {"layout": layout})


def _binary(arrays: list[np.ndarray]) -> pa.ChunkedArray:
    """One row for each array, without a copy."""
    rows = [[None, pa.py_buffer(np.array([0, a.nbytes])), pa.py_buffer(a)] for a in arrays]
    return pa.chunked_array([pa.Array.from_buffers(pa.large_binary(), 1, buffers) for buffers in rows])


def _bytes_of(column: pa.ChunkedArray, row: int) -> pa.Buffer:
    """One row of a `_binary` column. Asking Arrow for the row would copy it."""
    (part,) = (chunk for chunk in column.slice(row, 1).chunks if len(chunk))
    _, offsets, content = part.buffers()
    first, end = np.frombuffer(offsets, np.int64)[part.offset : part.offset + 2].tolist()
    return content.slice(first, end - first)


def time_chunks_of(tables: Sequence[pa.Table]) -> list[TimeChunk]:
    """The chunks that the feed's tables hold, as views of their memory."""
    return [
        TimeChunk(
            **{
                name: np.frombuffer(_bytes_of(table[name], row), kind).reshape(shape)
                for name, (kind, shape) in json.loads(table["layout"][row].as_py()).items()
            }
        )
        for table in tables
        for row in range(len(table))
    ]


@dataclass(frozen=True, eq=False)
class Feed:
    """The samples of a batch with `slots` slots, shared out among `workers` trainers."""

    prepared: Prepared
    slots: int
    workers: int
    compute: ComputeSettings

    def rounds(self, seed: int, first: int, end: int) -> Generator[Shares]:
        """The training rounds from number `first` up to `end`."""
        starts = partial(training_starts, self.prepared.starts["train"], seed, self.slots)
        length = max(1, _TABLES_A_PASS // (self.workers * self._each))
        size = self.slots * self._chunk_bytes
        held = np.clip(4 * _TABLE_BYTES, _ROUNDS_HELD * size, _SMALL_ROUNDS_HELD * size).item()
        for begin in range(first, end, length):
            yield from self._load(starts, range(begin, min(begin + length, end)), held)

    def validation(self, starts: np.ndarray) -> Shares:
        """The validation samples. Each slot takes an equal run of `starts`, filled up with repeats."""
        padded = np.pad(starts, (0, -len(starts) % self.slots), mode="edge").reshape(self.slots, -1)
        (shares,) = self._load(lambda _: padded, range(1), np.inf)
        return shares

    def _load(self, starts: Callable[[int], np.ndarray], rounds: range, held: float) -> Generator[Shares]:
        """One pass of Ray Data, which keeps about `held` bytes at most."""
        from distheat.runtime.streams import stream

        references = stream(
            _Loader(self.prepared, starts, rounds.start, self.workers, self._each),
            len(rounds) * self.workers * self._each,
            cpus=0.5,
            retries=self.compute.retries,
            stall_seconds=self.compute.stall_seconds,
            ordered=True,
            held_bytes=held,
        )
        with closing(references):
            for _ in rounds:
                yield [list(islice(references, self._each)) for _ in range(self.workers)]
            next(references, None)  # lets Ray Data see that the pass has ended

    @property
    def _each(self) -> int:
        """The number of tables that hold one trainer's share of a round."""
        own = self.slots // self.workers
        return min(own, -(-own * self._chunk_bytes // _TABLE_BYTES))

    @property
    def _chunk_bytes(self) -> int:
        prepared, model = self.prepared, self.prepared.model
        fields = (ROUND + SEGMENTS * (HISTORY - 1)) * prepared.daily_channels
        background = len(HALF_LIVES) * ("memory" in model.extra_inputs) + model.leads * (
            model.baseline != "none"
        )
        of_each_target = SEGMENTS * (SEGMENT + model.leads - 1) + ROUND * background
        return 4 * prepared.cube.grid.cells * (fields + len(prepared.cube.target_labels) * of_each_target)
