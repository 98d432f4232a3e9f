"""tune: the exponent p for each quantile, from the validation years alone."""

from distheat.core.storage import Folder
from distheat.runs.ledger import Ledger
from distheat.runtime.context import Runtime
from distheat.stages.sweeps import Sweeps
from distheat.verify import tuning
from distheat.verify.cases import Cases, Study


def tune(runtime: Runtime, cases: Cases, study: Study, workers: int | None, folder: Folder) -> None:
    sweeps = Sweeps(cases, study, Ledger(folder / "ledger", "tuning"))
    if runtime.inline:
        for trials in (sweeps.coarse, sweeps.fine):
            for powers in sweeps.missing(trials()):
                sweeps.run(powers)
    else:
        cluster = runtime.cluster
        from distheat.stages.sweep_trials import run_sweeps

        run_sweeps(cluster, sweeps, workers, runtime.display)
    tuned = tuning.finish_tuning(study, sweeps.results(sweeps.coarse() + sweeps.fine()))
    Ledger(folder, "tuning").write("tuning", tuned.to_arrays())
