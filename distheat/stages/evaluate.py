"""evaluate: actors reduce members to additive statistics, and the driver finishes the scores from them."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import partial

from distheat.core.storage import Arrays, Folder
from distheat.runs.ledger import Ledger
from distheat.runtime.context import Runtime
from distheat.settings.verify import EvaluateSettings, table_recipe
from distheat.stages.evaluation.methods import fitted, rankings
from distheat.stages.evaluation.passes import Passes, Tap
from distheat.verify.calibration import Calibration, fit_calibration
from distheat.verify.cases import Cases, Study
from distheat.verify.counting.statistics import as_counted
from distheat.verify.counting.tally import tally
from distheat.verify.tables.finish import finish
from distheat.verify.tuning import Tuning


def evaluate(
    runtime: Runtime,
    cases: Cases,
    study: Study,
    tuning: Tuning,
    workers: int | None,
    folder: Folder,
    test_tap: Tap | None = None,
) -> None:
    """Scores both periods, and writes the tables.

    Validation comes first, at all leads: methods are fitted and probabilities are calibrated on it before
    the test period is read.
    """
    ledgers = {split: Ledger(folder / "ledger" / split, "statistics") for split in ("validation", "test")}
    if begun := next((shard for ledger in ledgers.values() for _, shard in ledger.entries()), None):
        study = as_counted(study, begun)
    del begun
    if all(ledger.cover(cases.starts(split))[1].all() for split, ledger in ledgers.items()):
        runtime = copy(runtime)
        runtime.inline = True  # only the tables are left to make, and that needs no workers
    with runtime.pool(workers) as run:
        passes = Passes(cases, run, runtime.workers(workers))
        study = fitted(passes, study, folder)

        def tallied(
            split: str, calibration: Calibration | None, tap: Tap | None
        ) -> Callable[[], Iterator[Arrays]]:
            bins = rankings(passes, study, split, folder)
            reduce = partial(tally, study, tuning, split, calibration=calibration, rankings=bins)
            return passes.reduce(f"evaluate ({split} days)", split, ledgers[split], reduce, tap)

        validation = tallied("validation", None, None)
        calibration = fit_calibration(study, tuning, validation())
        Ledger(folder, "calibration").write("calibration", calibration.to_arrays())
        test = tallied("test", calibration, test_tap)
    results = finish(study, tuning, calibration, validation, test)
    (folder / "tables").remove("summary.json")  # so that an interruption cannot mix old and new tables
    results.write(folder / "tables")


def is_evaluated(folder: Folder, settings: EvaluateSettings) -> bool:
    """Whether the tables are there, and were made as this release and these settings would make them."""
    tables = folder / "tables"
    return tables.exists("summary.json") and tables.read_json("summary.json").get(
        "made_with"
    ) == table_recipe(settings)
