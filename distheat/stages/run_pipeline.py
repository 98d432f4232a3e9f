"""The stages by which a run makes its own ensemble: prepare, train and infer. `Pipeline` does the rest."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from distheat.cases.bounds import Bounds
from distheat.cases.network import ALL_LEADS, run_bounds, run_variable
from distheat.cases.weather import Variable
from distheat.core.errors import DistheatError, UserError
from distheat.core.plugins.data_files import files_read
from distheat.core.plugins.trusted import remember
from distheat.core.redaction import redact
from distheat.core.storage import CHECKSUMS, DamagedFile, Folder, fingerprint
from distheat.core.text import labelled_lines
from distheat.data.cube import ChannelLabel
from distheat.data.ensemble import EnsembleStore, SpareMembers
from distheat.data.linear import linear_folder, store_linear
from distheat.data.prepared import Prepared, selection_file
from distheat.grids.domain import Domain
from distheat.model.checkpoints import Checkpoint
from distheat.readers.contents.sites import Sites
from distheat.readers.conventions.choosing import kind_of
from distheat.readers.conventions.names import Description, plain
from distheat.readers.files.identity import archive_identity, sources_identity
from distheat.report.example import Example
from distheat.runs import damage, fingerprints
from distheat.runs.events import Defined
from distheat.runs.migrations.addresses import claimed_for
from distheat.runs.migrations.readings import (
    current_cube,
    lacks_lead_in,
    stamped_identity,
)
from distheat.runs.record import STAGES, require_apart
from distheat.settings.loading import with_overrides
from distheat.settings.model import LEADS
from distheat.settings.samples import TARGET_OFFSETS
from distheat.settings.schema import Settings
from distheat.stages.pipeline import Pipeline
from distheat.verify.results import Results

if TYPE_CHECKING:
    from distheat.cases.batch import Cases
    from distheat.cases.network import RunCases
    from distheat.readers.archive.archive import Archive
    from distheat.readers.forecasts.reference import ReferenceForecast
    from distheat.stages.passes import Tap

# The paper's own figures, on ERA5's validation years. They are printed beside ours and used for nothing else.
PAPER = {"quantile": 0.9, "lead": 7, "p_opt": 18.3, "ri": 2.67}


class RunPipeline(Pipeline):
    """The five stages of `distheat run`, or those of them in `stages`."""

    prepared: Prepared  # inside `with_cube`

    def __init__(self, settings: Settings, out: Folder, stages: Sequence[str] = STAGES) -> None:
        super().__init__("run", settings, out, settings.infer.members, stages)
        require_apart(out, settings.archive_inputs() | settings.reference_inputs(), "prepare/ID/cube.zarr")
        self._references: dict[str, ReferenceForecast] = {}
        self._notes: list[str] = []
        self._is_network_tried = False
        self._lost_source: UserError | None = None
        self._find_cube()
        self._reference_files = {}
        if settings.evaluate.references:
            from distheat.readers.files.identity import reference_identity

            references = settings.evaluate.references.items()
            self._reference_files = {name: reference_identity(reference) for name, reference in references}

    def is_finished(self) -> bool:
        """Whether `stages` end in published results, and have nothing left to compute, repair or log."""
        if not ("evaluate" in self.stages and self.record.finished and self._has_cube()):
            return False
        self.prepared = damage.open_prepared(self.out, self.addresses["prepare"])
        if self.settings.network_code or self.methods:
            self._try_networks(self.prepared.cube.grid, len(self.prepared.cube.channels))
        self._locate_all()
        return super().is_finished()

    def run(self) -> Results | None:
        """The results after evaluate, the tuning's tables after tune, and None after an earlier stage."""
        with self.with_cube():
            if self.stages[-1] == "prepare":
                return None
            from distheat.runs.outputs import run_study
            from distheat.verify.plan import Subsets

            for stage in STAGES[1 : STAGES.index(self.stages[0])]:
                if not self._is_done(stage):
                    raise self._missing(stage)
            study, about = run_study(self.settings, self.prepared), self.about_run("run")
            Subsets(study)  # refuses an unfit region now, not after training
            with self.tracked(self.identity, about):
                self._stage("train", self._train)
                try:
                    self._stage("infer", self._infer)
                    if self.stages[-1] in ("train", "infer"):
                        return None
                    return self.finish(self._cases(stored=True), study, about, self.prepared.warnings)
                finally:
                    if spare := self._spare_members():
                        spare.remove()

    @contextmanager
    def with_cube(self) -> Iterator[None]:
        """A context in which the pipeline is `started`, `prepared` is there, and all stages are located.

        Mistakes are found first, before the folder is touched and before Ray starts.
        """
        archive, read = self._open_inputs()
        paths = [
            path for source in (archive, *self._references.values()) if source for path in source.local_paths
        ]
        with self.started(paths):
            say = self.runtime.display.say
            for line in (*self._notes, *labelled_lines(read)):
                say(line)
            self._stage("prepare", lambda _: self._prepare(archive))
            self.prepared = prepared = damage.open_prepared(self.out, self.addresses["prepare"])
            self._locate_all()
            if "prepare" in self.stages:
                counts = ", ".join(f"{len(starts):,} {split}" for split, starts in prepared.starts.items())
                say(f"Samples{' of simulated weather' if prepared.cube.simulated else ''}: {counts}.")
                outdated = lacks_lead_in(self.out, self.addresses["prepare"], prepared, self.settings.splits)
                for warning in (*prepared.warnings, *outdated):
                    say(f"Warning: {warning}")
                self._remember()
            yield

    def about_run(self, command: str) -> dict[str, Any]:
        """The summary's `about`, with what is known of the prepared data."""
        cube, starts = self.prepared.cube, self.prepared.starts
        name, level, units = cube.target
        data = {
            "source": list(self.settings.data.source),
            "fingerprint": fingerprint(self.prepared.digests),
            "grid": "{} × {}".format(
                *(len(cube.static[f"source_{axis}"]) for axis in ("longitude", "latitude"))
            ),
            "calendar": cube.calendar.name,
            "samples": {split: len(days) for split, days in starts.items()},
            **({"read": self.prepared.read} if self.prepared.read else {}),
        }
        notes = [
            *cube.store.attributes["notes"],
            *(note for reference in self._references.values() for note in reference.notes),
        ]
        target = name if level is None else f"{name} at {level} hPa"
        facts = {"simulated": cube.simulated, "target": target, "units": units, "data": data, "notes": notes}
        return self.about(command, facts)

    def folder(self, stage: str) -> Folder:
        """The folder of a stage's output. That of prepare is the cube's, which all selections share."""
        return (
            self.out / stage / self.addresses[stage]["cube"] if stage == "prepare" else super().folder(stage)
        )

    # Where the outputs lie

    def _find_cube(self) -> None:
        settings = self.settings
        address = self.addresses["prepare"] = {"selection": fingerprints.selection_fingerprint(settings)}
        try:
            cube, stamped = (
                fingerprints.cube_fingerprint(settings, archive_identity(settings.data, identify))
                for identify in (sources_identity, stamped_identity)
            )
        except UserError as error:
            address["cube"] = self.record.sources.get(self._data_key) or self._cube_of_results()
            if not (address["cube"] and self._is_done("prepare")):
                raise
            self._lost_source = error
            self._notes.append(
                f"The source cannot be found any more, so the cube that was made from it is used. {error}"
            )
        else:
            address["cube"], self._notes = current_cube(self.out, cube, stamped, settings.data)

    @property
    def _data_key(self) -> str:
        return fingerprint(redact(self.settings.data.changed()))

    def _cube_of_results(self) -> str:
        """The cube behind the results, if they are of the same data. A rebuilt record no longer names it."""
        with suppress(DistheatError, KeyError):
            about = (self.out / "results").read_json("summary.json")["about"]
            if about["settings"]["data"] == redact(self.settings.data.model_dump(mode="json")):
                for cube in (self.out / "prepare").names():
                    with suppress(DamagedFile):
                        prepared = damage.open_prepared(self.out, self.addresses["prepare"] | {"cube": cube})
                        if fingerprint(prepared.digests) == about["data"]["fingerprint"]:
                            return cube
        return ""

    def _locate_all(self) -> None:
        settings, digests = self.settings, self.prepared.digests
        if (code := settings.network_code) and code.data:
            by_text = settings.with_code({settings.model.network: code.afresh()})
            trained = self.out / "train" / fingerprints.train_fingerprint(by_text, digests)
            settings = by_text if claimed_for(trained, [code.fingerprint]) else settings
        weights = fingerprints.train_fingerprint(settings, digests)
        members = fingerprints.infer_fingerprint(settings, weights)
        test, bounds = [digests["test"], self._reference_files], run_bounds(settings, self.prepared)
        addresses = {"train": weights, "infer": members} | self.addresses_for(settings, members, test, bounds)
        cube, climate = self.prepared.cube, self.prepared.climate.climatology
        defined = self._define_events(cube.target, cube.grid, bounds, np.isfinite(climate.means).any(axis=0))
        self.locate(settings, addresses, [self.addresses["prepare"]["cube"], self._reference_files], defined)

    def _define_events(
        self, target: ChannelLabel, domain: Domain, bounds: Bounds, needed: np.ndarray
    ) -> Defined:
        """The run's events, whose files must have a value for the `needed` cells (a mask)."""
        variable = run_variable(self.settings, target, bounds)

        def find(name: str) -> Variable:
            if plain(name) in map(plain, (variable.name, target[0])) or (
                variable.kind and kind_of(Description(name)) == variable.kind
            ):
                return variable
            raise UserError(
                f"The network forecasts only {variable.words}, and so no variable {name!r}. Remove "
                "`variable`, or change data.target and data.daily."
            )

        sites = Sites(
            domain.cells,
            points=np.column_stack([np.ravel(domain.latitude), np.ravel(domain.longitude) % 360]),
        )
        return Defined.of(self.settings, variable, find, ALL_LEADS).with_files(sites, {variable.name: needed})

    def _last_file(self, stage: str) -> str:
        return selection_file(self.addresses[stage]) if stage == "prepare" else super()._last_file(stage)

    def _remember(self) -> None:
        self.record.sources[self._data_key] = self.addresses["prepare"]["cube"]
        super()._remember()

    # What is checked before any work

    def _has_cube(self) -> bool:
        return self._is_done("prepare") and not ("prepare" in self.stages and self._damaged("prepare"))

    def _missing(self, stage: str) -> UserError:
        return UserError(
            f"{self.out} has no finished {stage} stage for these settings. Run `distheat {stage}` with the "
            "same settings first, or `distheat run` for all stages."
        )

    def _open_inputs(self) -> tuple["Archive | None", list[tuple[str, str]]]:
        """The archive if it has to be read, and lines on what is read. The references are opened too."""
        settings, archive = self.settings, None
        read: list[tuple[str, str]] = []
        if self._has_cube():
            cube = damage.open_prepared(self.out, self.addresses["prepare"]).cube
            calendar, domain, fields = cube.calendar, cube.grid, len(cube.channels)
        elif "prepare" not in self.stages:
            raise self._missing("prepare")
        elif self._lost_source:
            raise UserError(
                f"{self.folder('prepare') / self._damaged('prepare')[0]} is damaged or missing, and the "
                f"source is needed to rebuild it. {self._lost_source}"
            )
        else:
            from distheat.readers.archive.archive import open_archive
            from distheat.readers.archive.description import before_the_work
            from distheat.stages.sizes import refuse_absurd

            archive = open_archive(settings.data)
            archive.check_splits(settings.splits)
            refuse_absurd(settings, archive, self.out)
            archive.land_mask()  # refuses a mask that is unfit
            calendar, domain, fields = archive.calendar, archive.domain, len(archive.channels)
            # Which cells have no values is known only from the cube, so here any of them may be one.
            self._define_events(archive.target, domain, Bounds(), np.zeros(domain.cells, bool))
            read += before_the_work(archive)
        self._try_networks(domain, fields)
        for name, reference in settings.evaluate.references.items() if "evaluate" in self.stages else ():
            from distheat.readers.forecasts.reference import open_reference

            forecast = self._references[name] = open_reference(
                name, reference, settings.data, calendar, domain
            )
            read += [("Reference", note) for note in forecast.notes]
            if not calendar.within(forecast.starts + 1, settings.splits.test).any():
                raise UserError(
                    f"The reference {name!r} has no forecast in splits.test ({settings.splits.test}). "
                    "Change the split, or take the reference out."
                )
        return archive, read

    def _try_networks(self, domain: Domain, fields: int) -> None:
        """Refuse an unfit network, and tie a user's networks and methods to the data that they read."""
        if self._is_network_tried:
            return
        self._is_network_tried = True
        self.try_methods(self.settings.infer.members, TARGET_OFFSETS.astype(float).tolist(), domain.cells)
        self.settings = _with_tried_network(self.settings, self.settings, domain, fields)
        for network in self.settings.searched_networks:
            with suppress(UserError):  # it may need other options, and its own trial will tell
                candidate = with_overrides(self.settings, {"model.network": network})
                self.settings = _with_tried_network(self.settings, candidate, domain, fields)

    # Damage

    def _damaged(self, stage: str, days: np.ndarray | None = None) -> list[str]:
        if stage not in ("prepare", "evaluate") or not self._is_done(stage):
            return super()._damaged(stage)
        if stage == "evaluate":
            example = [] if self.folder(stage).exists("example.npz") else ["example.npz"]
            linear = []
            if self.settings.evaluate.linear:  # a forecast may need it
                folder = linear_folder(self.out, self.prepared)
                lost = [] if folder.names() else [f"{folder.url.rpartition('/')[2]}/linear.npz"]
                linear = damage.damaged_files(self.out / "linear") + lost
            return sorted({*super()._damaged(stage), *example, *(f"../../linear/{name}" for name in linear)})
        try:
            prepared = damage.open_prepared(self.out, self.addresses[stage])
        except DamagedFile:
            return [self._last_file(stage), *super()._damaged(stage, np.zeros(0, np.int64))]
        damaged = super()._damaged(stage, prepared.held_days)
        if self._lost_source:  # the cube can be read without these
            damaged = [name for name in damaged if not name.startswith(("ledger/", CHECKSUMS))]
        try:
            Folder(prepared.climate_url).read_arrays(prepared.climate_name, only=())
        except DamagedFile:
            return [
                f"../../climate/{prepared.climate_url.rpartition('/')[2]}/{prepared.climate_name}",
                *damaged,
            ]
        return damaged

    def _discard(self, stage: str, damaged: list[str], lost_days: Sequence[int] = ()) -> None:
        folder = self.folder(stage)
        if stage == "train":  # whole weights stay, whatever else is damaged
            for name in damaged:
                folder.remove(name)
            self._history()
        elif "example.npz" in damaged:
            from distheat.stages.infer import example_start

            super()._discard(stage, damaged, [example_start(self.prepared)])
        else:
            super()._discard(stage, damaged)

    def _history(self) -> list[dict[str, float]] | None:
        """The losses of the finished training. If their file has gone, the last checkpoint has them too."""
        folder = self.folder("train")
        if not folder.exists("history.json"):
            checkpoint = Checkpoint.latest(folder, self.runtime.display.say)
            if not checkpoint.ends(self.settings.train):
                return None
            folder.write_json("history.json", checkpoint.history)
        return folder.read_json("history.json")

    # The work of the stages

    def _prepare(self, archive: "Archive | None") -> None:
        from distheat.stages.prepare import prepare

        assert archive is not None, "a cube that is unfinished or damaged has its archive opened"
        prepare(self.runtime, self.settings, archive, self.addresses["prepare"])

    def _train(self, folder: Folder) -> None:
        from distheat.stages.train import keep_best, train

        checkpoint = Checkpoint.latest(folder, self.runtime.display.say)
        if checkpoint.ends(self.settings.train):
            self.runtime.display.say("train: the weights are taken from the last checkpoint.")
            keep_best(folder, checkpoint)
            return
        self.runtime.cluster.require_trainers(self.settings.train.workers)
        for later in map(self.folder, ("evaluate", "tune", "infer")):  # made from weights that were lost
            self._damage.pop(later.url, None)
            for name in later.sizes():
                later.remove(name)
        train(self.runtime, self.settings, self.prepared, folder, checkpoint, self.tracker.log_training)

    def _infer(self, folder: Folder) -> None:
        from distheat.stages.infer import infer

        cases, leads = self._cases(stored=False), fingerprints.stored_leads(self.settings)
        # A GPU computes members faster than a disk gives them back.
        is_reused = "evaluate" in self.stages and not self._is_done("evaluate")
        if cases.spare and is_reused and len(leads) < LEADS and not self.runtime.cluster.gpus:
            room = 1e9 * self.settings.compute.scratch_gb
            cases = replace(cases, spare=cases.spare.with_room(cases.starts("validation"), room))
        infer(self.runtime, cases, leads, folder)
        folder.write_json(self._last_file("infer"), {})

    def _cases(self, stored: bool) -> "RunCases":
        from distheat.cases.network import RunCases, run_layout

        store = EnsembleStore.open(self.folder("infer") / "validation.zarr") if stored else None
        layout, weights = run_layout(self.settings, self.prepared), self.folder("train").url
        return RunCases(self.settings, self.prepared, layout, weights, store, spare=self._spare_members())

    def _spare_members(self) -> SpareMembers | None:
        if not self.out.is_local:
            return None
        shape = (LEADS, self.settings.infer.members, self.prepared.cube.grid.cells)
        return SpareMembers(Path(self.folder("infer").url, "spare"), shape)

    def _judged(self, cases: "Cases") -> "RunCases":
        linear_url = None
        if self.settings.evaluate.linear:
            for name in damage.damaged_files(self.out / "linear"):
                (self.out / "linear").remove(name)
            linear_url = store_linear(self.out, self.prepared)
        return replace(self._cases(stored=True), references=self._references, linear_url=linear_url)

    def _test_tap(self, cases: "Cases", folder: Folder) -> "Tap":
        from distheat.stages.infer import KeptMembers

        return KeptMembers.create(cast("RunCases", cases), folder)

    def _publish(self, results: Results, example: Example | None = None, **finished: str) -> Results:
        from distheat.runs.outputs import open_finished
        from distheat.stages.infer import read_example
        from distheat.tracking.logged_model import save_model

        settings, code, history = self.settings, self.settings.network_code, self._history()
        tables = results.tables | ({"training": pd.DataFrame(history)} if history else {})
        summary = results.summary | ({"paper": PAPER} if settings.evaluate.compare_with_paper else {})
        if code:
            finished["network"] = code.fingerprint
            remember(code)
        example = read_example(settings, self.prepared, self.folder("evaluate"))
        results = super()._publish(Results(tables, summary), example, **finished)
        if code and code.pickled:
            self.runtime.display.say(
                "The network is not logged as an MLflow model, since that holds source code and no pickle. "
                "To log it, save the class in a file and set model.network=FILE.py:Class."
            )
        else:
            facts = {"simulated": summary["about"]["simulated"], "p_opt": summary["p_opt"]}
            run = replace(open_finished(self.out), settings=settings)
            self.tracker.log_model(lambda path: save_model(run.predictor, facts, path))
        return results


def _with_tried_network(settings: Settings, candidate: Settings, domain: Domain, fields: int) -> Settings:
    """`settings` after a trial of the network of `candidate`, whose code then knows its data files."""
    code, name = candidate.network_code, candidate.model.network
    if not (code or candidate.model.options or candidate.infer.mirrored):
        return settings
    from distheat.model.probe import try_network

    if code is None:
        try_network(candidate, domain, fields)
        return settings
    code = code.afresh()
    with files_read() as paths:
        try_network(candidate.with_code({name: code}), domain, fields)
    return settings.with_code({name: code.with_data(paths)})
