"""The passes over the validation members from which the exponent p is chosen."""

from collections.abc import Iterator
from dataclasses import dataclass

from distheat.cases.batch import Cases
from distheat.core.storage import Arrays, fingerprint
from distheat.postprocess.bias import debiased_batches
from distheat.postprocess.study import Study
from distheat.runs.ledger import Ledger
from distheat.verify.paper import tuning

Powers = tuple[float, ...]
_POWERS_A_TRIAL = 8


@dataclass(frozen=True, eq=False)
class Sweeps:
    """The trials of the p grid. Each is one pass over the members for a few powers, at every quantile."""

    cases: Cases
    study: Study
    ledger: Ledger

    def coarse(self) -> list[Powers]:
        """The trials that cover the coarse grid of powers."""
        powers = tuning.coarse_powers(self.study)
        return [powers[first : first + _POWERS_A_TRIAL] for first in range(0, len(powers), _POWERS_A_TRIAL)]

    def fine(self) -> list[Powers]:
        """The trials around each quantile's best coarse power. The coarse trials must be done."""
        return tuning.fine_powers(self.study, self.results(self.coarse()))

    def missing(self, trials: list[Powers]) -> list[Powers]:
        """Those of the trials that the ledger does not hold."""
        done = {name for name, _ in self.ledger.entries()}
        return [powers for powers in trials if fingerprint(powers) not in done]

    def results(self, trials: list[Powers]) -> Iterator[Arrays]:
        """The stored counts of each trial."""
        return (self.ledger.read(fingerprint(powers)) for powers in trials)

    def run(self, powers: Powers) -> dict[str, float]:
        """Does one trial and stores it. Returns the best AUC of its powers for each quantile."""
        study = self.study
        batches = debiased_batches(
            self.cases, study, "validation", study.validation_starts, study.tuning_leads
        )
        swept = tuning.sweep(study, batches, powers)
        self.ledger.write(fingerprint(powers), swept, compress=True)
        aucs = tuning.sweep_aucs(swept)
        return {f"auc_q{q}": float(row.max()) for q, row in zip(study.quantiles, aucs, strict=True)}
