"""The five stages in order. Each is skipped if its output is there."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from distheat.cases.network import RunCases
from distheat.core.errors import UserError
from distheat.core.plugins.trusted import remember
from distheat.core.redaction import redact
from distheat.core.storage import Folder, fingerprint
from distheat.core.text import labelled_lines
from distheat.data.ensemble import EnsembleStore, SpareMembers
from distheat.data.linear import store_linear
from distheat.data.prepared import Prepared
from distheat.methods.method import Method
from distheat.methods.user import user_methods
from distheat.runs import fingerprints
from distheat.runs.lock import locked
from distheat.runs.migrations.readings import current_evaluation
from distheat.runs.outputs import open_finished, run_study
from distheat.runs.record import STAGES, RunRecord
from distheat.runtime.context import Runtime, runtime_for
from distheat.settings.model import LEADS
from distheat.stages.publish import PAPER, describe, publish, tracked
from distheat.stages.request import RunRequest, data_key
from distheat.tracking.tracker import Tracker
from distheat.verify.groups import Groups
from distheat.verify.results import Results

if TYPE_CHECKING:
    from distheat.readers.archive.archive import Archive
    from distheat.readers.forecasts.reference import ReferenceForecast

_LAST_FILES = {
    "train": "weights.npz",
    "infer": "done.json",
    "tune": "tuning.npz",
    "evaluate": "tables/summary.json",
}


@contextmanager
def open_pipeline(request: RunRequest, stages: Sequence[str]) -> Iterator["Pipeline"]:
    """Mistakes are found here, before the folder is touched and before Ray starts."""
    settings, out, archive = request.settings, request.out, None
    methods = user_methods(settings, settings.infer.members)
    read: list[tuple[str, str]] = []
    if request.is_prepared:
        cube = Prepared.open(out, request.prepare).cube
        calendar, domain, fields = cube.calendar, cube.grid, len(cube.channels)
    elif "prepare" not in stages:
        raise _missing("prepare", out)
    else:
        from distheat.readers.archive.archive import open_archive
        from distheat.readers.archive.description import before_the_work
        from distheat.stages.sizes import refuse_absurd

        archive = open_archive(settings.data)
        archive.check_splits(settings.splits)
        refuse_absurd(settings, archive, out)
        archive.land_mask()  # refuses a mask that is unfit
        calendar, domain, fields = archive.calendar, archive.domain, len(archive.channels)
        read += before_the_work(archive)
    if settings.network_code or settings.model.options or settings.infer.mirrored:
        from distheat.model.probe import try_network

        try_network(settings, domain, fields)
    references = {}
    for name, reference in settings.evaluate.references.items() if "evaluate" in stages else ():
        from distheat.readers.forecasts.reference import open_reference

        references[name] = open_reference(name, reference, settings.data, calendar, domain)
        read += [("Reference", note) for note in references[name].notes]
        if not calendar.within(references[name].starts + 1, settings.splits.test).any():
            raise UserError(
                f"The reference {name!r} has no forecast in splits.test ({settings.splits.test}). "
                "Change the split, or take the reference out."
            )
    with locked(out), runtime_for(settings.compute, out) as runtime:
        record = RunRecord.for_command(out, "run")
        record.write(out)
        runtime.local_paths += archive.local_paths if archive else []
        runtime.local_paths += [path for one in references.values() for path in one.local_paths]
        for line in (*request.notes, *labelled_lines(read)):
            runtime.display.say(line)
        yield Pipeline(request, stages, runtime, record, archive, references, methods)


def _missing(stage: str, out: Folder) -> UserError:
    return UserError(
        f"{out} has no finished {stage} stage for these settings. Run `distheat {stage}` with the same "
        "settings first, or `distheat run` for all stages."
    )


@dataclass
class Pipeline:
    request: RunRequest
    stages: Sequence[str]
    runtime: Runtime
    record: RunRecord
    archive: "Archive | None"
    references: dict[str, "ReferenceForecast"]
    methods: tuple[Method, ...]  # the user's own

    def __post_init__(self) -> None:
        self.settings, self.out = self.request.settings, self.request.out
        self.addresses: dict[str, Any] = {"prepare": self.request.prepare}

    def run(self) -> Results | None:
        self.prepare()
        if self.stages[-1] == "prepare":
            return None
        for stage in STAGES[1 : STAGES.index(self.stages[0])]:
            if not self._is_done(stage):
                raise _missing(stage, self.out)
        Groups(run_study(self.settings, self.prepared))  # refuses an unfit region now, not after training
        about = self.about("run")
        with tracked(self.runtime, self.settings, self.request.identity, about) as tracker:
            self._stage("train", partial(self._train, tracker))
            try:
                self._stage("infer", self._infer)
                self._stage("tune", self._tune)
                self._renew_tuning()
                self._stage("evaluate", self._evaluate)
            finally:
                if spare := self._spare_members():
                    spare.remove()
            if "evaluate" in self.stages:
                self._renew_tables()
                return self._publish(tracker, about)
        return self._tuning_results(about) if "tune" in self.stages else None

    def prepare(self) -> None:
        settings, say = self.settings, self.runtime.display.say
        if self.archive is not None:
            from distheat.stages.prepare import prepare

            prepare(self.runtime, settings, self.archive, self.request.prepare)
        elif "prepare" in self.stages:
            say("prepare: already done.")
        self.prepared = prepared = Prepared.open(self.out, self.request.prepare)
        if "prepare" in self.stages:
            counts = ", ".join(f"{len(starts):,} {split}" for split, starts in prepared.starts.items())
            say(f"Samples{' of simulated weather' if prepared.cube.simulated else ''}: {counts}.")
            for warning in prepared.warnings:
                say(f"Warning: {warning}")
        found = self.addresses
        found["train"] = fingerprints.train_fingerprint(settings, prepared.digests)
        found["infer"] = fingerprints.infer_fingerprint(settings, found["train"])
        found["tune"] = fingerprints.tune_fingerprint(settings, found["infer"])
        test = [prepared.digests["test"], self.request.references]
        found["evaluate"] = fingerprints.evaluate_fingerprint(settings, found["tune"], test)
        found["evaluate"] = current_evaluation(
            self.out, found["evaluate"], settings, found["tune"], prepared.digests["test"]
        )
        if "prepare" in self.stages:
            self._remember()

    def about(self, command: str) -> dict[str, Any]:
        cube, starts = self.prepared.cube, self.prepared.starts
        name, level, units = cube.target
        data = {
            "source": list(self.settings.data.source),
            "fingerprint": fingerprint(self.prepared.digests),
            "grid": "{} × {}".format(
                *(len(cube.static[f"source_{axis}"]) for axis in ("longitude", "latitude"))
            ),
            "calendar": cube.calendar.name,
            "samples": {split: len(found) for split, found in starts.items()},
            **({"read": self.prepared.read} if self.prepared.read else {}),
        }
        notes = [
            *cube.store.attributes["notes"],
            *(note for one in self.references.values() for note in one.notes),
        ]
        target = name if level is None else f"{name} at {level} hPa"
        facts = {"simulated": cube.simulated, "target": target, "units": units, "data": data, "notes": notes}
        return describe(command, self.settings, self.out) | redact(facts)

    def _folder(self, stage: str) -> Folder:
        return self.out / stage / self.addresses[stage]

    def _is_done(self, stage: str) -> bool:
        return self._folder(stage).exists(_LAST_FILES[stage])

    def _stage(self, stage: str, work: Callable[[Folder], None]) -> None:
        if stage not in self.stages:
            return
        if self._is_done(stage):
            self.runtime.display.say(f"{stage}: already done.")
        else:
            work(self._folder(stage))
        self._remember()

    def _remember(self) -> None:
        record = self.record
        record.settings = redact(self.settings.changed("compute", "tracking", "search"))
        record.sources[data_key(self.settings)] = self.request.prepare["cube"]
        record.latest = {
            stage: address
            for stage, address in self.addresses.items()
            if stage == "prepare" or self._is_done(stage)
        }
        record.write(self.out)

    def _cases(self, stored: bool) -> RunCases:
        store = EnsembleStore.open(self._folder("infer") / "validation.zarr") if stored else None
        layout = run_study(self.settings, self.prepared).layout
        weights = self._folder("train").url
        return RunCases(self.settings, self.prepared, layout, weights, store, spare=self._spare_members())

    def _spare_members(self) -> SpareMembers | None:
        if not self.out.is_local:
            return None
        shape = (LEADS, self.settings.infer.members, self.prepared.cube.grid.cells)
        return SpareMembers(Path(self._folder("infer").url, "spare"), shape)

    def _train(self, tracker: Tracker, folder: Folder) -> None:
        self.runtime.cluster.require_trainers(self.settings.train.workers)
        from distheat.stages.train import train

        train(self.runtime, self.settings, self.prepared, folder, tracker.log_training)

    def _infer(self, folder: Folder) -> None:
        from distheat.stages.infer import infer

        cases, leads = self._cases(stored=False), fingerprints.stored_leads(self.settings)
        # A GPU computes members faster than a disk gives them back.
        if cases.spare and "evaluate" in self.stages and len(leads) < LEADS and not self.runtime.cluster.gpus:
            room = 1e9 * self.settings.compute.scratch_gb
            cases = replace(cases, spare=cases.spare.with_room(cases.starts("validation"), room))
        infer(self.runtime, cases, leads, folder)
        folder.write_json(_LAST_FILES["infer"], {})

    def _tune(self, folder: Folder) -> None:
        from distheat.stages.tune import tune

        study = run_study(self.settings, self.prepared, with_test=False)
        tune(self.runtime, self._cases(stored=True), study, self.settings.infer.workers, folder)

    def _evaluate(self, folder: Folder) -> None:
        from distheat.runs.outputs import read_tuning
        from distheat.stages.evaluate import evaluate
        from distheat.stages.infer import KeptMembers

        settings, prepared = self.settings, self.prepared
        linear_url = store_linear(self.out, prepared) if settings.evaluate.linear else None
        cases = replace(self._cases(stored=True), references=self.references, linear_url=linear_url)
        study = run_study(settings, prepared).with_methods(self.methods)
        tuning = read_tuning(self._folder("tune"))
        kept_members = KeptMembers.create(cases, folder)
        evaluate(self.runtime, cases, study, tuning, settings.infer.workers, folder, kept_members)

    def _renew_tuning(self) -> None:
        """Adds to an earlier release's tuning what it lacks, from its stored sweeps. No p changes."""
        if {"tune", "evaluate"} & set(self.stages):
            from distheat.stages.tune import is_tuned

            if not is_tuned(self._folder("tune")):
                self._tune(self._folder("tune"))

    def _renew_tables(self) -> None:
        """Replaces tables that an earlier release made, or that other `TABLE_SETTINGS` shaped."""
        from distheat.stages.evaluate import is_evaluated

        if not is_evaluated(self._folder("evaluate"), self.settings.evaluate):
            self.runtime.display.say("evaluate: making the tables again from the stored statistics.")
            self._evaluate(self._folder("evaluate"))

    def _tuning_results(self, about: dict[str, Any]) -> Results:
        from distheat.runs.outputs import read_tuning

        tuning = read_tuning(self._folder("tune"))
        results = Results(tuning.tables(), tuning.summary() | {"about": about})
        results.write(self._folder("tune") / "tables")
        return Results(results.tables, results.summary | {"folder": str(self._folder("tune") / "tables")})

    def _publish(self, tracker: Tracker, about: dict[str, Any]) -> Results:
        from distheat.stages.infer import read_example
        from distheat.tracking.logged_model import save_model

        scored = Results.read(self._folder("evaluate") / "tables")
        tables = scored.tables | {"training": pd.DataFrame(self._folder("train").read_json("history.json"))}
        summary = scored.summary | {"about": about}
        summary["warnings"] = [*self.prepared.warnings, *summary["warnings"]]
        if self.settings.evaluate.compare_with_paper:
            summary["paper"] = PAPER
        record = self.record
        finished = {
            "identity": self.request.identity,
            "settings": record.settings,
            "addresses": record.latest,
        }
        if code := self.settings.network_code:
            finished["network"] = code.digest
            remember(code)
        example = read_example(self.settings, self.prepared, self._folder("evaluate"))
        results = publish(Results(tables, summary), self.out, record, finished, tracker, example)
        if code and code.pickled:
            self.runtime.display.say(
                "The network is not logged as an MLflow model, since that holds source code and no pickle. "
                "To log it, save the class in a file and set model.network=FILE.py:Class."
            )
        else:
            facts = {"simulated": about["simulated"], "p_opt": summary["p_opt"]}
            run = replace(open_finished(self.out), settings=self.settings)
            tracker.log_model(lambda path: save_model(run.predictor, facts, path))
        return results
