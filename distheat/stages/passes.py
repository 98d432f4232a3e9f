"""A pass over one period: workers reduce its shards to arrays, and a ledger keeps those that are done."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from distheat.cases.batch import Batch, Layout
from distheat.core.errors import RunError
from distheat.core.storage import Arrays
from distheat.runs.ledger import Ledger
from distheat.runtime.shards import ShardTask, year_shards
from distheat.verify.counting.digesting import Digested

Tap = Callable[[Iterable[Batch]], Iterable[Batch]]  # sees the batches on their way, and passes them on
Reduce = Callable[[Iterable[Any]], Arrays]
Dated = TypeVar("Dated", Batch, Digested)


class Source(Protocol):
    """What a pass reads: the `Cases` of a study, or their stored digests."""

    @property
    def layout(self) -> Layout: ...

    def starts(self, split: str) -> np.ndarray: ...

    def batches(self, split: str, starts: np.ndarray) -> Iterator[Any]: ...


@dataclass(frozen=True, eq=False)
class Passes:
    cases: Source
    run: Callable[[str, ShardTask, Sequence[np.ndarray], int], None]  # of `Runtime.pool`
    workers: int

    def reduce(
        self, title: str, split: str, ledger: Ledger, reduce: Reduce, tap: Tap | None = None
    ) -> Callable[[], Iterator[Arrays]]:
        """Does the shards that the ledger lacks. Returns a function that reads all, in order of time."""
        starts = self.cases.starts(split)
        shards = year_shards(starts, ledger.cover(starts)[1], self.cases.layout.calendar, self.workers)
        self.run(title, _Shard(self.cases, split, ledger, reduce, tap), shards, len(starts))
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
    cases: Source
    split: str
    ledger: Ledger
    reduce: Reduce
    tap: Tap | None

    def __call__(self, starts: np.ndarray, advance: Callable[[int], None]) -> None:
        batches = self.cases.batches(self.split, starts)
        tapped = self.tap(batches) if self.tap else batches
        self.ledger.write_shard(starts, self.reduce(advancing(tapped, advance)))
