"""evaluate: actors reduce members to additive statistics, and the driver finishes the scores from them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from distheat.core.errors import RunError
from distheat.core.storage import Arrays, Folder
from distheat.runs.ledger import Ledger
from distheat.runtime.context import Runtime
from distheat.runtime.shards import year_shards
from distheat.verify.calibration import Calibration, fit_calibration
from distheat.verify.cases import Batch, Cases, Study
from distheat.verify.counting.tally import tally
from distheat.verify.tables.finish import finish
from distheat.verify.tuning import Tuning

Tap = Callable[[Iterable[Batch]], Iterable[Batch]]  # sees the batches on their way, and passes them on


@dataclass(frozen=True, eq=False)
class _Tally:
    cases: Cases
    study: Study
    tuning: Tuning
    split: str
    calibration: Calibration | None
    ledger: Ledger
    tap: Tap | None

    def __call__(self, starts: np.ndarray, advance: Callable[[int], None]) -> None:
        def batches() -> Iterator[Batch]:
            source = self.cases.batches(self.split, starts)
            for batch in self.tap(source) if self.tap else source:
                yield batch
                advance(len(batch.starts))

        self.ledger.write_shard(
            starts, tally(self.study, self.tuning, self.split, batches(), self.calibration)
        )


def evaluate(
    runtime: Runtime,
    cases: Cases,
    study: Study,
    tuning: Tuning,
    workers: int | None,
    folder: Folder,
    test_tap: Tap | None = None,
) -> None:
    """Validation comes first, at all leads: probabilities are calibrated on it before the test is read."""
    with runtime.pool(workers) as run:

        def tallied(
            split: str, calibration: Calibration | None, tap: Tap | None
        ) -> Callable[[], Iterator[Arrays]]:
            starts, ledger = cases.starts(split), Ledger(folder / "ledger" / split, "statistics")
            shards = year_shards(
                starts, ledger.cover(starts)[1], study.layout.calendar, runtime.workers(workers)
            )
            task = _Tally(cases, study, tuning, split, calibration, ledger, tap)
            run(f"evaluate ({split} days)", task, shards, len(starts))
            names, done = ledger.cover(starts)
            if not done.all():
                raise RunError(
                    f"Some of {ledger.folder} went missing during the run. Run the same command again."
                )
            return lambda: map(ledger.read, names)

        validation = tallied("validation", None, None)
        calibration = fit_calibration(study, tuning, validation())
        Ledger(folder, "calibration").write("calibration", calibration.to_arrays())
        test = tallied("test", calibration, test_tap)
    finish(study, tuning, calibration, validation, test).write(folder / "tables")


def is_evaluated(folder: Folder) -> bool:
    return (folder / "tables").exists("summary.json")
