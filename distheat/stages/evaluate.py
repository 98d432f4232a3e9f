"""evaluate: actors reduce members to additive statistics, and the driver finishes the scores from them."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import partial

from distheat.cases.batch import Cases
from distheat.core.storage import Folder
from distheat.methods.forecasts import Exponents
from distheat.postprocess.postprocessor import Postprocessor
from distheat.postprocess.ranking import Ranking
from distheat.postprocess.study import Study
from distheat.runs.ledger import Ledger
from distheat.runtime.context import Runtime
from distheat.settings.verify import EvaluateSettings, table_recipe
from distheat.stages.evaluation.methods import fitted, rankings
from distheat.stages.evaluation.postprocessing import Postprocessing, Shards
from distheat.stages.passes import Passes, Tap
from distheat.verify.accumulate import tally
from distheat.verify.calibration import Calibration, calibration_of
from distheat.verify.drift import drifting
from distheat.verify.finish import finish
from distheat.verify.paper.tuning import Tuning
from distheat.verify.plan import Plan
from distheat.verify.postprocessing.curves import fit_curves
from distheat.verify.statistics import Totals, as_counted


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
    study = replace(study, bias=tuning.bias)
    ledgers = {split: Ledger(folder / "ledger" / split, "statistics") for split in ("validation", "test")}
    if begun := next((shard for ledger in ledgers.values() for _, shard in ledger.entries()), None):
        study = as_counted(study, begun)
    del begun
    Postprocessing(study, folder).resume(ledgers)
    if all(ledger.cover(cases.starts(split))[1].all() for split, ledger in ledgers.items()):
        runtime = copy(runtime)
        runtime.inline = True  # no member is left to read, and the rest needs no workers
    with runtime.pool(workers) as run:
        passes = Passes(drifting(cases, study), run, runtime.workers(workers))
        study = fitted(passes, study, folder)
        postprocessing = Postprocessing(study, folder)

        def tallied(
            split: str, calibration: Calibration | None, tap: Tap | None
        ) -> tuple[Shards, Mapping[str, Ranking]]:
            bins = rankings(passes, study, split, folder)
            reduce = partial(tally, study, tuning, split, calibration=calibration, rankings=bins)
            title, keeping = f"evaluate ({split} days)", postprocessing.keeping_digests(split, reduce)
            return passes.reduce(title, split, ledgers[split], keeping, tap), bins

        validation, bins = tallied("validation", None, None)
        plan, totals = Plan(study, "validation"), Totals.of(validation())
        calibration = calibration_of(plan, tuning, totals)
        exponents = Exponents(tuning.p_opt, tuning.p_fit, calibration.lead_powers)
        curves, counts = (
            fit_curves(plan, tuning, exponents, totals, bins),
            totals.cases(len(plan.study.leads)),
        )
        del totals
        postprocessor = Postprocessor(
            study, exponents, curves, postprocessing.fit(passes, validation, counts)
        )
        Ledger(folder, "calibration").write("calibration", calibration.to_arrays())
        Ledger(folder, "postprocessor").write("postprocessor", postprocessor.to_arrays(), compress=True)
        validation = postprocessing.count(passes, "validation", validation, curves, postprocessor.fits)
        test, bins = tallied("test", calibration, test_tap)
        test = postprocessing.count(passes, "test", test, curves, postprocessor.fits)
    results = finish(study, tuning, calibration, validation, test, postprocessor, bins)
    postprocessing.clear()
    (folder / "tables").remove("summary.json")  # so that an interruption cannot mix old and new tables
    results.write(folder / "tables")


def is_evaluated(folder: Folder, settings: EvaluateSettings) -> bool:
    """Whether the tables are there, and were made as this release and these settings would make them."""
    tables = folder / "tables"
    return tables.exists("summary.json") and tables.read_json("summary.json").get(
        "made_with"
    ) == table_recipe(settings)
