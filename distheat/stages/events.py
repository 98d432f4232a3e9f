"""events: calibrates each variable's members, then tunes and judges every event of `evaluate.events`.

Members are read three times, however many events there are: validation's to fit and to tune, and those of
both periods to count. All but the finished files lie in `scratch`, from which an interrupted run goes on.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distheat.cases.batch import UNSCORED, Batch
from distheat.core.storage import Arrays, Folder, fingerprint
from distheat.events.named import AT_ZERO, Margin
from distheat.methods.method import Method
from distheat.postprocess.follower import Follower
from distheat.postprocess.joint import EventCases, JointCases
from distheat.postprocess.members import CalibratedMembers, Marginal
from distheat.postprocess.study import Study
from distheat.runs.events import Defined, write_events
from distheat.runs.ledger import Ledger
from distheat.runs.outputs import read_tuning
from distheat.runtime.context import Runtime
from distheat.settings.verify import EventSettings
from distheat.stages.evaluate import Evaluation, Stored, design_of, evaluate_together, fitted
from distheat.stages.passes import Passes, Reducer, Reduction, Shards
from distheat.stages.summaries import StoredSummaries, Summarising, forget_unsummarised, summary_files
from distheat.stages.tune import is_tuned, tune_each
from distheat.verify.coherence import Variograms, coherence_table
from distheat.verify.episodes import SIGNAL, Signals, episode_tables
from distheat.verify.named import of_events
from distheat.verify.plan import Plan
from distheat.verify.variables import VariableErrors, variable_table


def judge_events(
    runtime: Runtime,
    defined: Defined,
    cases: JointCases,
    study: Study,
    own_methods: Sequence[Method],
    workers: int | None,
    folder: Folder,
) -> None:
    """Write the calibration of the members, each event's postprocessor, and their tables into `folder`.

    Args:
        runtime: The command's resources.
        defined: The variables and the events.
        cases: Their forecasts and observations.
        study: The study of the quantiles, whose periods and settings the events share.
        own_methods: The user's methods, which score the events too.
        workers: How many actors to use. None gives one to each device.
        folder: The stage's folder.
    """
    cases, scratch, calendar = cases.learned(), folder / "scratch", study.layout.calendar
    sources = [EventCases(cases, event) for event in cases.events]
    studies = [_event_study(study, source, own_methods) for source in sources]
    folders = [scratch / f"event{place}" for place in range(len(sources))]
    with runtime.pool(workers, needed_again=True) as run:
        passes = Passes(run, runtime.workers(workers), calendar, runtime.display)
        members, margins = _calibrate(passes, defined, cases, study, studies, scratch)
    tuned = zip(
        margins, (replace(own, test_starts=own.test_starts[:0]) for own in studies), folders, strict=True
    )
    tune_each(runtime, [job for job in tuned if not is_tuned(job[2])], workers)
    evaluations = [
        Evaluation(source, own, read_tuning(place), place / "evaluate")
        for source, own, place in zip(sources, studies, folders, strict=True)
    ]
    beside: list[Reduction] = [
        (partial(VariableErrors, members), Ledger(scratch / "errors", "events")),
        (
            partial(Signals, cases.events, study.evaluate.cost_loss or SIGNAL),
            Ledger(scratch / "signals", "events"),
        ),
        (partial(Variograms, members), Ledger(scratch / "variograms", "events")),
    ]
    read, shards = partial(_followed, cases, members, len(beside)), list[Shards]()
    if (
        evaluations or study.layout.bounds.has_ties or len(defined.variables) > 1
    ):  # else percentiles are all that is wanted
        with runtime.pool(workers) as run:
            passes = Passes(run, runtime.workers(workers), calendar, runtime.display)
            if evaluations:
                shards = evaluate_together(passes, evaluations, read, beside)
            else:
                shards = passes.reduce_each(
                    "events (test days)", study.test_starts, partial(read, "test"), beside
                )
    finished = {event.name: own.finish() for event, own in zip(cases.events, evaluations, strict=True)}
    results = of_events(
        {name: own[0] for name, own in finished.items()}, {own.name: own.words for own in cases.events}
    )
    if shards:
        results.tables.update(
            variables=variable_table(members, shards[0]()), **episode_tables(cases, study, shards[1])
        )
        if (coherence := coherence_table(members, shards[2]())) is not None:
            results.tables["coherence"] = coherence
    posts, by_site = [own.post for own in evaluations], [own[1] for own in finished.values()]
    write_events(folder, replace(defined, by_site=cases.by_site), members, posts, by_site)
    results.write(folder / "tables")
    scratch.remove_all()


def _event_study(study: Study, cases: EventCases, own_methods: Sequence[Method]) -> Study:
    """The study of one event, with the same blocks. Its p is tuned at its nearest lead to the study's."""
    event, blocks = cases.event, {"block_days": Plan(study, "test").least_block_days}
    own = replace(
        study,
        layout=cases.layout,
        lead=min(event.leads, key=lambda lead: abs(np.nan_to_num(lead - study.lead))),
        quantiles=(AT_ZERO,),
        tied=(),
        event_settings=EventSettings(),
        evaluate=study.evaluate.model_copy(update=blocks),
        debias=bool(study.debias),
        named=Margin(event.name, event.words),
    )
    return own.with_methods(own_methods)


def _calibrate(
    passes: Passes, defined: Defined, cases: JointCases, study: Study, studies: list[Study], scratch: Folder
) -> tuple[CalibratedMembers, list["_StoredMargins"]]:
    """The members' calibration, and each event's cases with its margins at the tuning lead stored."""
    marginals = [
        Marginal.unfitted(own, study, cases.variables[name].layout) for name, own in defined.variables.items()
    ]
    places = [Stored(scratch / f"variable{place}") for place in range(len(marginals))]
    summaries = [summary_files(place.folder, "validation") for place in places]
    margins = [Ledger(scratch / f"margins{place}", "events") for place in range(len(studies))]
    begins: list[Callable[[], Reducer]] = [
        *(partial(Summarising, *pair) for pair in zip(marginals, summaries, strict=True)),
        *(partial(_MarginWriter, own) for own in margins),
    ]
    ledgers = [Ledger(scratch / "read" / str(place), "events") for place in range(len(begins))]
    for ledger, files in zip(ledgers, summaries, strict=False):
        forget_unsummarised(ledger, files)
    for ledger, files in zip(ledgers[len(summaries) :], margins, strict=True):
        _MarginWriter.forget_lost(ledger, files)
    read, reducers = partial(_for_fitting, cases, studies), list(zip(begins, ledgers, strict=True))
    shards = passes.reduce_each("events (calibrating members, days)", study.validation_starts, read, reducers)
    known = [
        StoredSummaries.of(own.post.study, files, shard())
        for own, files, shard in zip(marginals, summaries, shards, strict=False)
    ]
    design, done = design_of(known[0]), {}  # one sample for all, so that their errors can be paired
    for its, (marginal, place, own) in passes.each(
        "events (fitting variables)", list(zip(marginals, places, known, strict=True))
    ):
        name, post = marginal.variable.name, replace(marginal.post, design=design)
        done[name] = replace(marginal, post=fitted(its, place, post, post.study.methods, own.batches, name))
    members = CalibratedMembers(done, study.seed)
    stored = [
        _StoredMargins(cases, event, files, [name for part in shard() for name in part["names"].tolist()])
        for event, files, shard in zip(cases.events, margins, shards[len(summaries) :], strict=True)
    ]
    return members.with_draws() if studies else members, stored


def _for_fitting(cases: JointCases, studies: list[Study], starts: np.ndarray) -> Iterator[tuple[Batch, ...]]:
    """Validation's batches: each variable's, and then each event's at its tuning lead."""
    layouts = [replace(study.layout, leads=(study.lead,)) for study in studies]
    for joint in cases.batches("validation", starts):
        yield *joint.batches.values(), *(joint.event_batches(cases.events, layouts) if studies else ())


def _followed(
    cases: JointCases, members: CalibratedMembers, beside: int, split: str, starts: np.ndarray
) -> Iterator[tuple]:
    """Each event's batches, and in the test the whole batch for each of the reductions `beside` them."""
    if split == UNSCORED:
        layouts = [EventCases(cases, event).layout for event in cases.events]
        return (tuple(joint.event_batches(cases.events, layouts)) for joint in cases.batches(split, starts))
    count = beside if split == "test" else 0
    return ((*own.events.values(), *[own] * count) for own in Follower(cases, members).read(split, starts))


class _MarginWriter:
    """Stores each batch of an event's margins as a file. The shard lists those."""

    def __init__(self, files: Ledger) -> None:
        self._files, self._names = files, list[str]()

    def add(self, batch: Batch) -> None:
        self._names.append(fingerprint(batch.starts.tolist()))
        self._files.write(
            self._names[-1], {"starts": batch.starts, "members": batch.members, "truth": batch.truth}
        )

    def arrays(self) -> Arrays:
        return {"names": np.array(self._names)}

    @staticmethod
    def forget_lost(shards: Ledger, files: Ledger) -> None:
        present = set(files.names())
        for name, shard in shards.entries():
            if not present >= set(shard["names"].tolist()):
                shards.folder.remove(f"{name}.npz")


@dataclass(frozen=True, eq=False)
class _StoredMargins(EventCases):
    """An event's cases, of which the whole of validation at the tuning lead is read from `files`."""

    files: Ledger
    names: list[str]

    def batches(
        self, split: str, starts: np.ndarray, leads: tuple[float, ...] | None = None
    ) -> Iterator[Batch]:
        if leads is None:
            return super().batches(split, starts)
        return (
            Batch(own["starts"], leads, own["members"], own["truth"])
            for own in map(self.files.read, self.names)
        )
