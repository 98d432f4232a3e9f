"""What a run begins from: its cube, references and initial weights, and where its outputs will lie."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from distheat.cases.batch import at_sites
from distheat.cases.bounds import Bounds
from distheat.cases.network import run_bounds, run_leads, run_variable
from distheat.cases.weather import Variable
from distheat.core.errors import DistheatError, UserError
from distheat.core.plugins.data_files import files_read
from distheat.core.redaction import redact
from distheat.core.storage import CHECKSUMS, DamagedFile, Folder, fingerprint
from distheat.core.text import labelled_lines
from distheat.data.climate import daily_channels
from distheat.data.cube import ChannelLabel
from distheat.data.linear import FILE, linear_folder, store_linear
from distheat.data.prepared import Prepared, selection_file
from distheat.grids.domain import Domain
from distheat.readers.contents.sites import Sites
from distheat.readers.conventions.choosing import kind_of
from distheat.readers.conventions.names import Description, plain
from distheat.readers.files.identity import archive_identity, sources_identity
from distheat.runs import damage, fingerprints
from distheat.runs.events import Defined
from distheat.runs.initial import InitialWeights
from distheat.runs.migrations.addresses import claimed_for
from distheat.runs.migrations.readings import (
    current_cube,
    lacks_lead_in,
    stamped_identity,
)
from distheat.runs.record import STAGES, require_apart
from distheat.settings.loading import with_overrides
from distheat.settings.samples import SPLITS
from distheat.settings.schema import Settings
from distheat.stages.pipeline import Pipeline

if TYPE_CHECKING:
    from distheat.readers.archive.archive import Archive
    from distheat.readers.forecasts.reference import ReferenceForecast


class PreparingPipeline(Pipeline):
    """A pipeline that prepares a cube, for `run` and for `search`. `stages` are those of the command."""

    prepared: Prepared  # inside `with_cube`

    def __init__(self, settings: Settings, out: Folder, stages: Sequence[str] = STAGES) -> None:
        super().__init__("run", settings, out, settings.infer.members, stages)
        require_apart(out, settings.archive_inputs() | settings.reference_inputs(), "prepare/ID/cube.zarr")
        self._references: dict[str, ReferenceForecast] = {}
        self._notes: list[str] = []
        self._is_network_tried = False
        self._lost_source: UserError | None = None
        self._find_cube()
        self._initial = self._find_initial_weights()
        self._reference_files = {}
        if settings.evaluate.references:
            from distheat.readers.files.identity import reference_identity

            references = settings.evaluate.references.items()
            self._reference_files = {name: reference_identity(reference) for name, reference in references}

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
            if self._initial:
                self._initial.write(self.folder("initial"))
                for warning in self._initial.warnings(self.settings, prepared):
                    say(f"Warning: {warning}")
            if "prepare" in self.stages:
                self._remember()
            yield

    @property
    def warnings(self) -> list[str]:
        """What the user should know of the data and of the initial weights."""
        initial = self._initial.warnings(self.settings, self.prepared) if self._initial else ()
        return [*initial, *self.prepared.warnings]

    def fit_baseline(self) -> None:
        """Fit the regression that the network departs from, if it does and that is not done."""
        if fingerprints.needs_baseline(self.settings):
            self._fit_linear(with_memory=True)

    def about_run(self, command: str) -> dict[str, Any]:
        """The summary's `about`, with what is known of the prepared data."""
        cube, starts = self.prepared.cube, self.prepared.starts
        name, level, units = cube.target_labels[0]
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

    def _find_initial_weights(self) -> InitialWeights | None:
        if not (source := self.settings.train.initial_weights):
            return None
        known = self.record.sources.get(self._initial_key)
        try:
            initial = InitialWeights.of_run(Folder(source), self.out)
        except UserError as error:
            if not known:
                raise
            initial = InitialWeights.read(self.out / "initial" / known)
            self._notes.append(f"The run's own copy of the initial weights is used. {error}")
        if known not in (None, initial.fingerprint):
            self._notes.append(
                f"Warning: {redact(source)} has been trained again since this run took its weights, so "
                "training begins anew from those that it holds now."
            )
        self.settings = self.settings.with_initial(initial.fingerprint)
        self.addresses["initial"] = initial.fingerprint
        return initial

    @property
    def _initial_key(self) -> str:
        return fingerprint("initial weights", redact(self.settings.train.initial_weights))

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
        prepared, cube = self.prepared, self.prepared.cube
        bounds = [run_bounds(self.settings, prepared, target) for target in range(len(cube.target_labels))]
        needed = [own.has_values for own in prepared.climate.climatologies]
        self.defined = self._define_events(cube.target_labels, cube.grid, prepared.kept, bounds, needed)
        self._locate_training()

    def _locate_training(self) -> None:
        """Find the addresses of the stages that depend on the seed."""
        settings, digests = self.settings, self.prepared.digests
        if (code := settings.network_code) and code.data:
            by_text = settings.with_code({settings.model.network: code.afresh()})
            trained = self.out / "train" / fingerprints.train_fingerprint(by_text, digests)
            settings = by_text if claimed_for(trained, [code.fingerprint]) else settings
        weights = fingerprints.train_fingerprint(settings, digests)
        members = fingerprints.infer_fingerprint(settings, weights)
        # An earlier release kept statistics of the empty cells too.
        members_used = members if self.prepared.kept is None else fingerprint(members, "kept cells")
        test: list[Any] = [digests["test"], self._reference_files]
        if settings.model.remembers or settings.evaluate.linear == "memory":
            test += [digests[f"{split} memory"] for split in SPLITS]
        bounds = next(iter(self.defined.variables.values())).bounds
        addresses = {"train": weights, "infer": members} | self.addresses_for(
            settings, members_used, test, bounds
        )
        self.locate(
            settings, addresses, [self.addresses["prepare"]["cube"], self._reference_files], self.defined
        )

    def _define_events(
        self,
        targets: Sequence[ChannelLabel],
        domain: Domain,
        kept: np.ndarray | None,
        bounds: Sequence[Bounds],
        needed: Sequence[np.ndarray],
    ) -> Defined:
        """The run's events, whose files must have a value for each target's `needed` cells (a mask)."""
        variables = [run_variable(self.settings, *pair) for pair in zip(targets, bounds, strict=True)]

        def find(name: str) -> Variable:
            kind = kind_of(Description(name))
            named = [own for own in variables if plain(own.name) == plain(name)]
            if len(alike := named or [own for own in variables if kind and own.kind == kind]) == 1:
                return alike[0]
            raise UserError(
                f"The network forecasts only {' and '.join(own.words for own in variables)}, and so no "
                f"variable {name!r}. Name one of those, or add it to data.target, as in data.target=[tmax, "
                "tmin]."
            )

        points = at_sites(np.array([domain.latitude, domain.longitude % 360]), kept).T
        marks = {own.name: at_sites(cells, kept) for own, cells in zip(variables, needed, strict=True)}
        defined = Defined.of(self.settings, variables, find, run_leads(self.settings))
        return defined.with_files(Sites(len(points), points=points), marks)

    def _last_file(self, stage: str) -> str:
        return selection_file(self.addresses[stage]) if stage == "prepare" else super()._last_file(stage)

    def _remember(self) -> None:
        self.record.sources[self._data_key] = self.addresses["prepare"]["cube"]
        if self._initial:
            self.record.sources[self._initial_key] = self.addresses["initial"]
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
            archive.check_splits(settings.splits, settings.model.leads)
            refuse_absurd(settings, archive, self.out)
            archive.land_mask()  # refuses a mask that is unfit
            calendar, domain, fields = archive.calendar, archive.domain, len(archive.channels)
            # Which cells have no values is known only from the cube, so here any of them may be one.
            count = len(archive.targets)
            self._define_events(
                archive.targets, domain, None, [Bounds()] * count, [np.zeros(domain.cells, bool)] * count
            )
            read += before_the_work(archive)
        self._try_networks(domain, fields)
        extras = settings.model.extra_inputs
        if self._initial and "anomalies" not in extras:  # which inputs have those is known only after prepare
            from distheat.model.probe import try_weights

            daily = daily_channels(fields, 0, len(settings.data.target), extras)
            try_weights(self.settings, domain, daily - 1, self._initial.weights)
        for name in settings.evaluate.references if "evaluate" in self.stages else ():
            from distheat.readers.forecasts.reference import ReferenceForecast

            forecast = self._references[name] = ReferenceForecast(name, settings, calendar, domain)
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
        self.try_methods(self.settings.infer.members, run_leads(self.settings), domain.cells)
        self.settings = _with_tried_network(self.settings, self.settings, domain, fields)
        for network in self.settings.searched_networks:
            with suppress(UserError):  # it may need other options, and its own trial will tell
                candidate = with_overrides(self.settings, {"model.network": network})
                self.settings = _with_tried_network(self.settings, candidate, domain, fields)

    # Damage

    def _damaged(self, stage: str, days: np.ndarray | None = None) -> list[str]:
        if stage != "prepare" or not self._is_done(stage):
            return super()._damaged(stage)
        try:
            prepared = damage.open_prepared(self.out, self.addresses[stage])
        except DamagedFile:
            return [self._last_file(stage), *super()._damaged(stage, np.zeros(0, np.int64))]
        damaged = super()._damaged(stage, np.union1d(prepared.held_days, prepared.remembered))
        if self._lost_source:  # the cube can be read without these
            damaged = [name for name in damaged if not name.startswith(("ledger/", CHECKSUMS))]
        for name in filter(None, (prepared.climate_name, prepared.memory_name)):
            try:
                Folder(prepared.climate_url).read_arrays(name, only=())
            except DamagedFile:
                return [f"../../climate/{prepared.climate_url.rpartition('/')[2]}/{name}", *damaged]
        return damaged

    # The work

    def _prepare(self, archive: "Archive | None") -> None:
        from distheat.stages.prepare import prepare

        assert archive is not None, "a cube that is unfinished or damaged has its archive opened"
        prepare(self.runtime, self.settings, archive, self.addresses["prepare"])

    def _fit_linear(self, with_memory: bool) -> None:
        folder = linear_folder(self.prepared, with_memory)
        for name in damage.damaged_files(folder):
            self.runtime.display.say(f"{folder / name} is damaged. Repairing.")
            folder.remove(name)
        if not folder.exists(FILE):
            self.runtime.display.say(f"Fitting the regression{' with its memory' if with_memory else ''}.")
        store_linear(self.prepared, with_memory)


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
