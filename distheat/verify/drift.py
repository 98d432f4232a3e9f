"""Follows a period's errors as its batches are read, so that each batch can be given its recent history."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from distheat.cases.batch import Batch, Cases, Layout, find_lead
from distheat.postprocess.history import History, source_leads
from distheat.postprocess.study import Study
from distheat.verify.counting.digesting import errors_of, new_history
from distheat.verify.plan import Plan


def with_errors(
    plan: Plan, cases: Cases, starts: np.ndarray, leads: tuple[float, ...] | None, history: History
) -> Iterator[Batch]:
    """The batches of the plan's split. As each is given, `history` holds all errors up to its starts.

    The weeks before are read first. The test's reach back into validation, and validation's never into the
    test. A batch may hold more leads than were asked for.
    """
    every = plan.study.layout.leads
    sources = tuple(every[place] for place in source_leads(every)[0])
    for split in dict.fromkeys(("validation", plan.split)):
        earlier = cases.starts(split)
        earlier = earlier[(earlier >= starts[0] - history.days) & (earlier <= starts[-1])]
        earlier = np.setdiff1d(earlier, starts) if split == plan.split else earlier
        for batch in cases.batches(split, earlier, sources) if len(earlier) else ():
            history.add(errors_of(plan, batch))
    wanted = leads and tuple(day for day in every if find_lead((*leads, *sources), day) is not None)
    for batch in cases.batches(plan.split, starts, wanted):
        history.add(errors_of(plan, batch))
        yield batch


def with_drift(study: Study, batch: Batch, history: History) -> Batch:
    """With `tune.debias=running`, the batch with the slow mean of recent errors to add to its members."""
    if study.debias != "running":
        return batch
    leads = np.array([find_lead(study.layout.leads, day) for day in batch.leads])
    return replace(
        batch, running_bias=np.nan_to_num(history.recent(batch.starts, leads, study.layout.sites).slow_error)
    )


def drifting(cases: Cases, study: Study) -> Cases:
    """The cases, each with its drift if the study removes that. The constant bias must be fitted."""
    return _Drifting(cases, study) if study.debias == "running" else cases


@dataclass(frozen=True, eq=False)
class _Drifting:
    cases: Cases
    study: Study

    @property
    def layout(self) -> Layout:
        return self.cases.layout

    def starts(self, split: str, leads: tuple[float, ...] | None = None) -> np.ndarray:
        return self.cases.starts(split, leads)

    def batches(
        self, split: str, starts: np.ndarray, leads: tuple[float, ...] | None = None
    ) -> Iterator[Batch]:
        history = new_history(self.study)
        for batch in with_errors(Plan(self.study, split), self.cases, starts, leads, history):
            yield with_drift(self.study, batch, history)
