"""infer: actors run the ensemble on the validation years, and store the members that tuning needs."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from distheat.core.storage import Folder
from distheat.data.ensemble import EnsembleStore
from distheat.runs.ledger import Ledger
from distheat.runtime.context import Runtime
from distheat.runtime.shards import year_shards
from distheat.verify.cases import Batch
from distheat.verify.network_cases import RunCases


def storing(batches: Iterable[Batch], store: EnsembleStore) -> Iterator[Batch]:
    for batch in batches:
        store.write(batch.starts, np.asarray(batch.members), batch.truth)
        yield batch


@dataclass(frozen=True, eq=False)
class InferTask:
    cases: RunCases
    store: EnsembleStore
    ledger: Ledger

    def __call__(self, starts: np.ndarray, advance: Callable[[int], None]) -> None:
        leads = tuple(map(float, self.store.leads))
        for batch in storing(self.cases.batches("validation", starts, leads), self.store):
            advance(len(batch.starts))
        self.ledger.write_shard(starts, {})


def infer(runtime: Runtime, cases: RunCases, leads: tuple[float, ...], folder: Folder) -> None:
    starts, cube, wanted = cases.starts("validation"), cases.prepared.cube, cases.settings.infer.workers
    store = EnsembleStore.create(folder / "validation.zarr", cube, starts, leads, cases.layout.members)
    ledger = Ledger(folder / "ledger", "ensemble")
    shards = year_shards(starts, ledger.cover(starts)[1], cube.calendar, runtime.workers(wanted))
    with runtime.pool(wanted, needed_again=True) as run:
        run("infer (days)", InferTask(cases, store, ledger), shards, len(starts))
