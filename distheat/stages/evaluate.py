"""evaluate: actors reduce members to additive statistics, and the driver finishes the scores from them."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from distheat.cases.batch import UNSCORED, Batch, Cases
from distheat.core.storage import Folder
from distheat.methods.method import Method
from distheat.postprocess.bias import debiased_batches
from distheat.postprocess.cross_validation import Design
from distheat.postprocess.fitting import Fits, arrays_of, sample_rankings
from distheat.postprocess.frequency import CLIMATOLOGY, fit_frequency
from distheat.postprocess.history import error_leads, starts_in_reach
from distheat.postprocess.postprocessor import Postprocessor
from distheat.postprocess.ranking import Ranking
from distheat.postprocess.study import Study
from distheat.runs.ledger import Ledger
from distheat.runtime.context import Runtime
from distheat.settings.verify import EvaluateSettings, table_recipe
from distheat.stages.passes import Passes, Read, Shards, Tap, advancing
from distheat.stages.summaries import (
    StoredSummaries,
    forget_unsummarised,
    keeping,
    only_errors,
    summary_files,
)
from distheat.verify.accumulate import accumulate, accumulate_fitted
from distheat.verify.finish import finish
from distheat.verify.paper.tuning import Tuning
from distheat.verify.plan import Plan
from distheat.verify.probability import calibrated
from distheat.verify.statistics import Totals

_SPLITS = ("validation", "test")
_ON_SUMMARIES = "fitted-"  # begins the names of what is stored for the methods that read summaries


def evaluate(
    runtime: Runtime,
    cases: Cases,
    study: Study,
    tuning: Tuning,
    workers: int | None,
    folder: Folder,
    test_tap: Tap | None = None,
) -> None:
    """Score both periods, and write the postprocessor and the tables. Finished work in `folder` is used.

    Validation comes first, at all leads: methods are fitted and probabilities are calibrated on it before
    the test period is read.

    Args:
        runtime: The command's resources.
        cases: The ensemble with its truth.
        study: What is asked of it.
        tuning: The output of the tune stage.
        workers: How many actors to use. None gives one to each device.
        folder: The stage's folder.
        test_tap: Sees the test period's members as they pass.
    """
    study = replace(study, bias=tuning.bias)
    post, stored = Postprocessor(study, tuning.exponents(study)), _Stored(folder)
    on_summaries = [fitted.method for fitted in post.on_summaries() if fitted.fitting.passes]
    if not stored.needs_no_summaries(study, on_summaries):
        for split in _SPLITS:
            forget_unsummarised(stored.statistics(split), summary_files(folder, split))
    unscored = starts_in_reach(study, cases, UNSCORED, study.test_starts)
    has_history = stored.sums(UNSCORED).cover(unscored)[1].all() or stored.covers(study, _ON_SUMMARIES)
    if stored.covers(study, "") and has_history:
        runtime = copy(runtime)
        runtime.inline = True  # no member is left to read, and the rest needs no workers
    with runtime.pool(workers) as run:
        work = _Evaluation(Passes(run, runtime.workers(workers), study.layout.calendar), cases, stored)
        on_members = [method for method in study.methods if method.fitting and method.is_calibrated]
        post = work.fitted(post, on_members, work.members(study, "validation"), "")
        validation, rankings = work.counted(post, "validation")
        post = calibrated(post, Totals.of(validation()), rankings)
        known = StoredSummaries.of(study, summary_files(folder, "validation"), validation())
        post = work.with_climatology(replace(post, design=_design(known), site_cases=known.by_site))
        post = work.fitted(post, on_summaries, known.batches, _ON_SUMMARIES)
        validation = work.with_fitted(post, "validation", validation, known)
        Ledger(folder, "postprocessor").write("postprocessor", post.to_arrays(), compress=True)
        test, rankings = work.counted(post, "test", test_tap)
        summaries = StoredSummaries.of(study, summary_files(folder, "test"), test())
        summaries = summaries.after(known, work.errors(study, unscored), unscored)
        test = work.with_fitted(post, "test", test, summaries)
    results, by_site = finish(post, tuning, validation, test, rankings)
    stored.clear_summaries(on_summaries)
    (folder / "tables").remove("summary.json")  # so that an interruption cannot mix old and new tables
    Ledger(folder, "site_skill").write("site_skill", by_site)
    results.write(folder / "tables")


def is_evaluated(folder: Folder, settings: EvaluateSettings) -> bool:
    """Whether the tables are there, and were made as this release and these settings would make them."""
    tables = folder / "tables"
    return tables.exists("summary.json") and tables.read_json("summary.json").get(
        "made_with"
    ) == table_recipe(settings)


@dataclass(frozen=True)
class _Stored:
    """The stage's folder: a ledger for each pass, and in `methods` the states and bins that those gave."""

    folder: Folder

    @property
    def methods(self) -> Ledger:
        return Ledger(self.folder / "methods", "methods")

    def statistics(self, name: str) -> Ledger:
        return Ledger(self.folder / "ledger" / name, "statistics")

    def sums(self, name: str) -> Ledger:
        return Ledger(self.folder / "ledger" / name, "methods")

    def covers(self, study: Study, kind: str, splits: tuple[str, ...] = _SPLITS) -> bool:
        """Whether these periods are wholly counted, for the methods whose ledgers begin with `kind`."""
        return all(
            self.statistics(kind + split).cover(Plan(study, split).starts)[1].all() for split in splits
        )

    def needs_no_summaries(self, study: Study, methods: list[Method]) -> bool:
        """Whether the methods that read summaries are fitted and counted."""
        last = f"{_ON_SUMMARIES}state{_passes(methods) - 1}"
        return (not methods or last in dict(self.methods.entries())) and self.covers(study, _ON_SUMMARIES)

    def clear_summaries(self, methods: list[Method]) -> None:
        """Free the room of all that only an unfinished evaluation needs."""
        fitting = [self.sums(f"{_ON_SUMMARIES}fit{number}") for number in range(_passes(methods))]
        for ledger in (
            *(summary_files(self.folder, split) for split in _SPLITS),
            self.sums(UNSCORED),
            *fitting,
        ):
            ledger.clear()
        for number in range(_passes(methods) - 1):
            self.methods.folder.remove(f"{_ON_SUMMARIES}state{number}.npz")


@dataclass(frozen=True, eq=False)
class _Evaluation:
    """The passes of an evaluation. Each stores what it finds, so an interrupted run goes on with the same."""

    passes: Passes
    cases: Cases
    stored: _Stored

    def members(self, study: Study, split: str) -> Read:
        return partial(debiased_batches, self.cases, study, split)

    def fitted(self, post: Postprocessor, methods: list[Method], read: Read, kind: str) -> Postprocessor:
        """The postprocessor with these methods fitted to validation, whose batches `read` gives."""
        states, starts = dict(self.stored.methods.entries()), post.study.validation_starts
        names = [f"{kind}state{number}" for number in range(_passes(methods))]
        done = max((number + 1 for number, name in enumerate(names) if name in states), default=0)
        post = post.with_states(methods, states[names[done - 1]]) if done else post
        for number in range(done, len(names)):
            going = [method for method in methods if _passes([method]) > number]
            title, ledger = (
                f"evaluate (fitting methods, pass {number + 1}, days)",
                self.stored.sums(f"{kind}fit{number}"),
            )
            shards = self.passes.reduce(title, starts, read, partial(post.pass_sums, going), ledger)
            post = post.after_pass(going, shards())
            self.stored.methods.write(names[number], post.state_arrays(methods))
        return post

    def with_climatology(self, post: Postprocessor) -> Postprocessor:
        """The postprocessor with the event's frequency, which one worker finds from past observations."""
        if CLIMATOLOGY.name not in dict(self.stored.methods.entries()):
            task = partial(_fit_climatology, post, self.cases, self.stored.methods)
            self.passes.run("evaluate (climatology)", task, [np.arange(1)], 1)
        return replace(
            post, states={**post.states, CLIMATOLOGY.name: self.stored.methods.read(CLIMATOLOGY.name)}
        )

    def counted(self, fits: Fits, split: str, tap: Tap | None = None) -> tuple[Shards, Mapping[str, Ranking]]:
        """A period's statistics from its members, and its bins for the methods on any scale."""
        starts, read = Plan(fits.study, split).starts, self.members(fits.study, split)
        rankings = self._rankings(fits, split, starts, read)
        counting = partial(accumulate, fits, split, rankings=rankings)
        reduce = partial(keeping, counting, summary_files(self.stored.folder, split))
        tapped = (lambda some: tap(read(some))) if tap else read
        return self.passes.reduce(
            f"evaluate ({split} days)", starts, tapped, reduce, self.stored.statistics(split)
        ), rankings

    def with_fitted(self, fits: Fits, split: str, shards: Shards, summaries: StoredSummaries) -> Shards:
        """A period's shards, followed by those of the methods that read its summaries."""
        starts, ledger = Plan(fits.study, split).starts, self.stored.statistics(_ON_SUMMARIES + split)
        reduce = partial(accumulate_fitted, fits, split)
        more = self.passes.reduce(
            f"evaluate (EMOS on {split} days)", starts, summaries.batches, reduce, ledger
        )
        return lambda: chain(shards(), more())

    def errors(self, study: Study, starts: np.ndarray) -> Ledger:
        """The errors of these unscored starts, which the test's history has from outside both periods."""
        ledger = self.stored.sums(UNSCORED)
        if len(starts) and not self.stored.covers(study, _ON_SUMMARIES, ("test",)):
            read = partial(self.cases.batches, UNSCORED, leads=error_leads(study))
            self.passes.reduce(
                "evaluate (days before the test)", starts, read, partial(only_errors, study), ledger
            )
        return ledger

    def _rankings(self, fits: Fits, split: str, starts: np.ndarray, read: Read) -> Mapping[str, Ranking]:
        methods, name = [method for method in fits.study.methods if method.any_scale], f"ranking-{split}"
        if methods and name not in dict(self.stored.methods.entries()):
            task = partial(_sample_rankings, fits, read, self.stored.methods, name)
            self.passes.run(f"evaluate (sampling {split} days)", task, [starts], len(starts))
        return {m.name: Ranking(arrays_of(m, self.stored.methods.read(name))["cuts"]) for m in methods}


def _passes(methods: list[Method]) -> int:
    return max((method.fitting.passes for method in methods if method.fitting), default=0)


def _design(validation: StoredSummaries) -> Design:
    plan = Plan(validation.study, "validation")
    weights = np.ones(plan.study.layout.sites) if plan.weights is None else plan.weights / plan.unit
    return Design.of(plan.study, validation.by_start, validation.by_site, weights, plan.blocks.edges)


def _fit_climatology(
    fits: Fits, cases: Cases, stored: Ledger, shard: np.ndarray, advance: Callable[[int], None]
) -> None:
    """A worker's task: store the state of `climatology`."""
    assert fits.design
    stored.write(CLIMATOLOGY.name, fit_frequency(fits.study, cases, fits.design))
    advance(len(shard))


def _sample_rankings(
    fits: Fits, read: Read, stored: Ledger, name: str, starts: np.ndarray, advance: Callable[[int], None]
) -> None:
    """A worker's task: store the bins that a sample of these starts gives."""
    unread = len(starts)

    def some_batches(some: np.ndarray) -> Iterator[Batch]:
        nonlocal unread
        unread -= len(some)
        return advancing(read(some), advance)

    stored.write(name, sample_rankings(fits, starts, some_batches), compress=True)
    advance(unread)
