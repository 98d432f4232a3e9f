"""infer: actors run the ensemble on the validation years, and store the members that tuning needs.

Test members are stored as they pass through `evaluate`: one forecast for the figures, and all of them with
infer.store=all.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from distheat.cases.batch import Batch
from distheat.cases.network import ALL_LEADS, RunCases
from distheat.core.storage import Folder
from distheat.data.ensemble import EnsembleStore
from distheat.data.prepared import Prepared
from distheat.report.example import Example
from distheat.runs.ledger import Ledger
from distheat.runtime.context import Runtime
from distheat.runtime.shards import year_shards
from distheat.settings.schema import Settings


def storing(batches: Iterable[Batch], store: EnsembleStore) -> Iterator[Batch]:
    """The same batches, each written to `store` on its way."""
    for batch in batches:
        store.write(batch.starts, np.asarray(batch.members), batch.truth)
        yield batch


@dataclass(frozen=True, eq=False)
class InferTask:
    """A worker's task: to forecast a shard of validation starts, and store its members."""

    cases: RunCases
    store: EnsembleStore
    ledger: Ledger

    def __call__(self, starts: np.ndarray, advance: Callable[[int], None]) -> None:
        """Forecast and store these starts, and report each batch to `advance`."""
        leads = tuple(map(float, self.store.leads))
        for batch in storing(self.cases.batches("validation", starts, leads), self.store):
            advance(len(batch.starts))
        self.ledger.write_shard(starts, {})


def infer(runtime: Runtime, cases: RunCases, leads: tuple[float, ...], folder: Folder) -> None:
    """Store the validation members at these `leads` in `folder`. Finished shards are skipped."""
    starts, cube, wanted = cases.starts("validation"), cases.prepared.cube, cases.settings.infer.workers
    store = EnsembleStore.create(folder / "validation.zarr", cube, starts, leads, cases.layout.members)
    ledger = Ledger(folder / "ledger", "ensemble")
    shards = year_shards(starts, ledger.cover(starts)[1], cube.calendar, runtime.workers(wanted))
    with runtime.pool(wanted, needed_again=True) as run:
        run("infer (days)", InferTask(cases, store, ledger), shards, len(starts))


def example_start(prepared: Prepared) -> int:
    """The start that the figures show: the middle of the test period, whatever its weather."""
    return int(prepared.starts["test"][len(prepared.starts["test"]) // 2])


@dataclass(frozen=True, eq=False)
class KeptMembers:
    """A tap on the test batches, which keeps the forecast of `start`, and all of them in any `store`."""

    cases: RunCases
    start: int
    folder: Folder
    store: EnsembleStore | None

    @classmethod
    def create(cls, cases: RunCases, folder: Folder) -> "KeptMembers":
        """The tap that the settings ask for, which writes into the evaluation's `folder`."""
        settings, prepared = cases.settings, cases.prepared
        starts, store = prepared.starts["test"], None
        if settings.infer.store == "all":
            store = EnsembleStore.create(
                folder / "test.zarr", prepared.cube, starts, ALL_LEADS, settings.infer.members
            )
        return cls(cases, example_start(prepared), folder, store)

    def __call__(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The same batches, whose members are stored as they pass."""
        for batch in storing(batches, self.store) if self.store else batches:
            if self.start in batch.starts:
                self._keep(batch)
            yield batch

    def _keep(self, batch: Batch) -> None:
        frequencies, noise = self.cases.first_noise(self.start)
        place = int(np.searchsorted(batch.starts, self.start)), int(self.cases.settings.tune.lead) - 1
        arrays = {
            "start": np.array(self.start),
            "truth": batch.truth[place],
            "members": np.asarray(batch.members[place]),
            "noise": noise,
            "frequencies": np.array(frequencies, int),
        }
        Ledger(self.folder, "statistics").write("example", arrays)


def read_example(settings: Settings, prepared: Prepared, folder: Folder) -> Example:
    """The forecast that `KeptMembers` kept in `folder` for the figures."""
    kept = Ledger(folder, "statistics").read("example")
    return Example(
        prepared.cube.grid,
        prepared.cube.calendar.iso(int(kept["start"])),
        int(settings.tune.lead),
        kept["truth"],
        kept["members"],
        kept["noise"],
        tuple(map(int, kept.get("frequencies", settings.model.noise_frequencies))),
    )
