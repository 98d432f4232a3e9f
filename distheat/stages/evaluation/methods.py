"""The part of `evaluate` that fits methods on validation, and finds bins for scores of any scale.

Workers do the reading. What they find is stored as plain arrays in the stage's `methods` folder, so an
interrupted run goes on with the same fits and bins.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from distheat.cases.batch import Batch
from distheat.core.storage import Arrays, Folder
from distheat.postprocess.ranking import Ranking
from distheat.postprocess.study import Study
from distheat.runs.ledger import Ledger
from distheat.stages.passes import Passes, Source, advancing
from distheat.verify import preparation


def fitted(passes: Passes, study: Study, folder: Folder) -> Study:
    """The study with each method that needs it fitted. Only the validation period is read."""
    stored = Ledger(folder / "methods", "methods")
    states: Arrays = {}
    for number in range(preparation.fitting_passes(study)):
        if (name := f"state{number}") not in stored.names():
            ledger = Ledger(folder / "ledger" / f"fit{number}", "methods")
            reduce = partial(preparation.fitting_sums, study, number, states)
            shards = passes.reduce("evaluate (fitting methods, days)", "validation", ledger, reduce)
            stored.write(name, preparation.fitted_states(study, number, states, shards()))
        states = stored.read(name)
    return preparation.with_states(study, states)


def rankings(passes: Passes, study: Study, split: str, folder: Folder) -> Mapping[str, Ranking]:
    """The bins in this split for each method whose scores may have any scale."""
    if not any(method.any_scale for method in study.methods):
        return {}
    task = _Sample(passes.cases, study, split, Ledger(folder / "methods", "methods"))
    if task.name not in task.stored.names():
        starts = passes.cases.starts(split)
        passes.run(f"evaluate (sampling {split} days)", task, [starts], len(starts))
    return preparation.rankings_of(study, task.stored.read(task.name))


@dataclass(frozen=True, eq=False)
class _Sample:
    cases: Source
    study: Study
    split: str
    stored: Ledger

    @property
    def name(self) -> str:
        return f"ranking-{self.split}"

    def __call__(self, starts: np.ndarray, advance: Callable[[int], None]) -> None:
        unread = len(starts)

        def read(some: np.ndarray) -> Iterator[Batch]:
            nonlocal unread
            unread -= len(some)
            return advancing(self.cases.batches(self.split, some), advance)

        self.stored.write(self.name, preparation.sample_rankings(self.study, self.split, read), compress=True)
        advance(unread)
