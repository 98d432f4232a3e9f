"""evaluate: actors reduce members to additive statistics, and the driver finishes the scores from them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from distheat.cases.batch import UNSCORED, Batch, Cases
from distheat.core.storage import Arrays, Folder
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
from distheat.stages.passes import Passes, Read, Reduction, Shards, Tap, advancing
from distheat.stages.summaries import (
    Counting,
    OnlyErrors,
    StoredSummaries,
    forget_unsummarised,
    summary_files,
)
from distheat.verify.accumulate import accumulate_fitted
from distheat.verify.finish import finish
from distheat.verify.paper.tuning import Tuning
from distheat.verify.plan import Plan
from distheat.verify.probability import calibrated
from distheat.verify.results import Results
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
    evaluation = Evaluation(cases, study, tuning, folder)
    if evaluation.is_counted:
        runtime = copy(runtime)
        runtime.inline = True  # no member is left to read, and the rest needs no workers
    with runtime.pool(workers) as run:
        passes = Passes(run, runtime.workers(workers), study.layout.calendar)
        evaluate_together(passes, [evaluation], partial(_alone, cases, evaluation.post.study, test_tap))
    results, by_site = evaluation.finish()
    (folder / "tables").remove("summary.json")  # so that an interruption cannot mix old and new tables
    Ledger(folder, "site_skill").write("site_skill", by_site)
    results.write(folder / "tables")


def evaluate_together(
    passes: Passes,
    evaluations: Sequence["Evaluation"],
    read: Callable[[str, np.ndarray], Iterable[tuple]],
    beside_test: Sequence[Reduction] = (),
) -> list[Shards]:
    """Take several studies of the same starts through both periods, so that members are read once for all.

    Args:
        passes: The workers.
        evaluations: The studies.
        read: For a split and some of its starts, gives tuples with a batch for each study. In the test, they
            go on with one for each of `beside_test`.
        beside_test: Further reductions of the test period, whose shards are returned.
    """
    title = "events" if evaluations[0].post.study.named else "evaluate"
    for evaluation in evaluations:
        evaluation.fit_on_members(passes)
    reducers = [evaluation.counting(passes, "validation") for evaluation in evaluations]
    starts = evaluations[0].post.study.validation_starts
    shards = passes.reduce_each(f"{title} (validation days)", starts, partial(read, "validation"), reducers)
    for its, (evaluation, own) in passes.each(
        f"{title} (fitting methods)", list(zip(evaluations, shards, strict=True))
    ):
        evaluation.fit_on_summaries(its, own)
    reducers = [*(evaluation.counting(passes, "test") for evaluation in evaluations), *beside_test]
    starts = evaluations[0].post.study.test_starts
    shards = passes.reduce_each(f"{title} (test days)", starts, partial(read, "test"), reducers)
    unscored = np.unique(np.concatenate([evaluation.unscored for evaluation in evaluations]))
    if len(unscored) and not all(evaluation.has_fitted_test for evaluation in evaluations):
        errors = [(partial(OnlyErrors, own.post.study), own.stored.sums(UNSCORED)) for own in evaluations]
        passes.reduce_each(f"{title} (days before the test)", unscored, partial(read, UNSCORED), errors)
    for its, (evaluation, own) in passes.each(
        f"{title} (scoring them)", list(zip(evaluations, shards, strict=False))
    ):
        evaluation.count_fitted(its, own, unscored)
    return shards[len(evaluations) :]


def _alone(
    cases: Cases, study: Study, tap: Tap | None, split: str, starts: np.ndarray
) -> Iterator[tuple[Batch]]:
    """The batches of one study, as `evaluate_together` reads them."""
    if split == UNSCORED:
        return zip(cases.batches(split, starts, error_leads(study)), strict=True)
    batches = debiased_batches(cases, study, split, starts)
    return zip(tap(batches) if tap and split == "test" else batches, strict=True)


def is_evaluated(folder: Folder, settings: EvaluateSettings) -> bool:
    """Whether the tables are there, and were made as this release and these settings would make them."""
    tables = folder / "tables"
    return tables.exists("summary.json") and tables.read_json("summary.json").get(
        "made_with"
    ) == table_recipe(settings)


@dataclass(frozen=True)
class Stored:
    """The stage's folder: a ledger for each pass, and in `methods` the states and bins that those gave."""

    folder: Folder

    @property
    def methods(self) -> Ledger:
        """The states and bins."""
        return Ledger(self.folder / "methods", "methods")

    def statistics(self, name: str) -> Ledger:
        """The ledger of a pass that counts."""
        return Ledger(self.folder / "ledger" / name, "statistics")

    def sums(self, name: str) -> Ledger:
        """The ledger of any other pass."""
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


class Evaluation:
    """One study's steps, in order. Each stores what it finds, so an interrupted run goes on with the same.

    Attributes:
        post: All that has been fitted so far.
        unscored: The starts of neither period whose errors the test's first forecasts use.
    """

    def __init__(self, cases: Cases, study: Study, tuning: Tuning, folder: Folder) -> None:
        study = replace(study, bias=tuning.bias)
        self.post, self.stored = Postprocessor(study, tuning.exponents(study)), Stored(folder)
        self.unscored = starts_in_reach(study, cases, UNSCORED, study.test_starts)
        self._cases = cases
        self._tuning = tuning
        self._title = study.named.label if study.named else "evaluate"
        self._on_summaries = [fitted.method for fitted in self.post.on_summaries() if fitted.fitting.passes]
        self._rankings: dict[str, Mapping[str, Ranking]] = {}
        self._shards: dict[str, Shards] = {}
        if not self.stored.needs_no_summaries(study, self._on_summaries):
            for split in _SPLITS:
                forget_unsummarised(self.stored.statistics(split), summary_files(folder, split))

    @property
    def is_counted(self) -> bool:
        """Whether no member is left to read."""
        study, stored = self.post.study, self.stored
        has_history = stored.sums(UNSCORED).cover(self.unscored)[1].all() or stored.covers(
            study, _ON_SUMMARIES
        )
        return stored.covers(study, "") and bool(has_history)

    @property
    def has_fitted_test(self) -> bool:
        """Whether the methods that read summaries are counted in the test period."""
        return self.stored.covers(self.post.study, _ON_SUMMARIES, ("test",))

    def fit_on_members(self, passes: Passes) -> None:
        """Fits a user's methods that learn from validation's members."""
        methods = [method for method in self.post.study.methods if method.fitting and method.is_calibrated]
        self.post = fitted(
            passes, self.stored, self.post, methods, self._members("validation"), self._title, ""
        )

    def counting(self, passes: Passes, split: str) -> Reduction:
        """What reduces a period's members to statistics, and where those are kept."""
        stored, starts, name = self.stored, Plan(self.post.study, split).starts, f"ranking-{split}"
        methods = [method for method in self.post.study.methods if method.any_scale]
        if methods and name not in dict(stored.methods.entries()):
            task = partial(_sample_rankings, self.post, self._members(split), stored.methods, name)
            passes.run(f"{self._title} (sampling {split} days)", task, [starts], len(starts))
        self._rankings[split] = {
            m.name: Ranking(arrays_of(m, stored.methods.read(name))["cuts"]) for m in methods
        }
        files = summary_files(stored.folder, split)
        return partial(Counting, self.post, split, self._rankings[split], files), stored.statistics(split)

    def fit_on_summaries(self, passes: Passes, shards: Shards) -> None:
        """Calibrates and fits all other methods from validation's shards, and stores the postprocessor."""
        stored, post = self.stored, calibrated(self.post, Totals.of(shards()), self._rankings["validation"])
        known = self._known = StoredSummaries.of(
            post.study, summary_files(stored.folder, "validation"), shards()
        )
        post = replace(post, design=design_of(known), site_cases=known.by_site)
        if CLIMATOLOGY.name not in dict(stored.methods.entries()):  # one worker reads the past observations
            task = partial(_fit_climatology, post, self._cases, stored.methods)
            passes.run(f"{self._title} (climatology)", task, [np.arange(1)], 1)
        post = replace(post, states={**post.states, CLIMATOLOGY.name: stored.methods.read(CLIMATOLOGY.name)})
        self.post = fitted(passes, stored, post, self._on_summaries, known.batches, self._title)
        self._count_summaries(passes, "validation", shards, known)
        Ledger(stored.folder, "postprocessor").write("postprocessor", self.post.to_arrays(), compress=True)

    def count_fitted(self, passes: Passes, shards: Shards, unscored: np.ndarray) -> None:
        """Counts the methods that read summaries in the test period, whose `shards` list those."""
        summaries = StoredSummaries.of(self.post.study, summary_files(self.stored.folder, "test"), shards())
        self._count_summaries(
            passes, "test", shards, summaries.after(self._known, self.stored.sums(UNSCORED), unscored)
        )

    def finish(self) -> tuple[Results, Arrays]:
        """The results, and the skill at each site. What only an unfinished evaluation needs is removed."""
        finished = finish(
            self.post, self._tuning, self._shards["validation"], self._shards["test"], self._rankings["test"]
        )
        self.stored.clear_summaries(self._on_summaries)
        return finished

    def _members(self, split: str) -> Read:
        return partial(debiased_batches, self._cases, self.post.study, split)

    def _count_summaries(
        self, passes: Passes, split: str, shards: Shards, summaries: StoredSummaries
    ) -> None:
        starts, ledger = Plan(self.post.study, split).starts, self.stored.statistics(_ON_SUMMARIES + split)
        title, reduce = f"{self._title} (EMOS on {split} days)", partial(accumulate_fitted, self.post, split)
        more = passes.reduce(title, starts, summaries.batches, reduce, ledger)
        self._shards[split] = lambda: chain(shards(), more())


def fitted(
    passes: Passes,
    stored: Stored,
    post: Postprocessor,
    methods: Sequence[Method],
    read: Read,
    title: str,
    kind: str = _ON_SUMMARIES,
) -> Postprocessor:
    """The postprocessor with these methods fitted to validation, whose batches `read` gives."""
    states, starts = dict(stored.methods.entries()), post.study.validation_starts
    names = [f"{kind}state{number}" for number in range(_passes(methods))]
    done = max((number + 1 for number, name in enumerate(names) if name in states), default=0)
    post = post.with_states(methods, states[names[done - 1]]) if done else post
    for number in range(done, len(names)):
        going = [method for method in methods if _passes([method]) > number]
        bar, ledger = f"{title} (fitting methods, pass {number + 1}, days)", stored.sums(f"{kind}fit{number}")
        shards = passes.reduce(bar, starts, read, partial(post.pass_sums, going), ledger)
        post = post.after_pass(going, shards())
        stored.methods.write(names[number], post.state_arrays(methods))
    return post


def _passes(methods: Sequence[Method]) -> int:
    return max((method.fitting.passes for method in methods if method.fitting), default=0)


def design_of(validation: StoredSummaries) -> Design:
    """The sample of validation to which the methods that read summaries are fitted."""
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
