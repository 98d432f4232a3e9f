"""A pass over one period: workers reduce its shards to arrays, and a ledger keeps those that are done."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from distheat.cases.batch import Batch
from distheat.core.calendars import Calendar
from distheat.core.errors import RunError
from distheat.core.storage import Arrays
from distheat.postprocess.summary import SummaryBatch
from distheat.runs.ledger import Ledger
from distheat.runtime.shards import ShardTask, year_shards

Tap = Callable[[Iterable[Batch]], Iterable[Batch]]  # sees the batches on their way, and passes them on
Read = Callable[[np.ndarray], Iterable[Any]]  # gives the batches of some starts, and holds no values itself
Reduce = Callable[[Iterable[Any]], Arrays]
Shards = Callable[[], Iterator[Arrays]]  # reads a finished pass's shards, in order of time
Dated = TypeVar("Dated", Batch, SummaryBatch)


@dataclass(frozen=True, eq=False)
class Passes:
    """A stage's workers, ready to pass over periods."""

    run: Callable[[str, ShardTask, Sequence[np.ndarray], int], None]  # of `Runtime.pool`
    workers: int
    calendar: Calendar

    def reduce(self, title: str, starts: np.ndarray, read: Read, reduce: Reduce, ledger: Ledger) -> Shards:
        """Reduce the batches of those `starts` that the ledger lacks, under a progress bar."""
        shards = year_shards(starts, ledger.cover(starts)[1], self.calendar, self.workers)
        self.run(title, _Shard(read, reduce, ledger), shards, len(starts))
        names, done = ledger.cover(starts)
        if not done.all():
            raise RunError(
                f"Some of {ledger.folder} went missing during the run. Run the same command again."
            )
        return lambda: map(ledger.read, names)


def advancing(batches: Iterable[Dated], advance: Callable[[int], None]) -> Iterator[Dated]:
    """The same batches. Each moves the progress bar once it has been used."""
    for batch in batches:
        yield batch
        advance(len(batch.starts))


@dataclass(frozen=True, eq=False)
class _Shard:
    read: Read
    reduce: Reduce
    ledger: Ledger

    def __call__(self, starts: np.ndarray, advance: Callable[[int], None]) -> None:
        self.ledger.write_shard(starts, self.reduce(advancing(self.read(starts), advance)))
