"""The stages by which a run makes its own ensemble, once for each of its repeats: train and infer."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Self, cast

import numpy as np
import pandas as pd

from distheat.cases.batch import at_sites
from distheat.cases.network import RunCases, run_layout
from distheat.core.plugins.trusted import remember
from distheat.core.storage import CHECKSUMS, Folder
from distheat.data.ensemble import EnsembleStore, SpareMembers
from distheat.data.linear import FILE, linear_folder
from distheat.model.checkpoints import Checkpoint
from distheat.report.example import Example
from distheat.runs import damage, fingerprints
from distheat.runs.record import STAGES
from distheat.stages.run_inputs import PreparingPipeline
from distheat.verify.repeats import with_repeats
from distheat.verify.results import Results

if TYPE_CHECKING:
    from distheat.cases.batch import Cases
    from distheat.stages.passes import Tap

# The paper's own figures, on ERA5's validation years. They are printed beside ours and used for nothing else.
PAPER = {"quantile": 0.9, "lead": 7, "p_opt": 18.3, "ri": 2.67}


class RunPipeline(PreparingPipeline):
    """The five stages of `distheat run`, or those of them in `stages`.

    With `train.repeats`, it is itself the first repeat, whose network the folder forecasts with. Each later
    one is a copy with the next seed, whose outputs lie beside the first's, under their own fingerprints.
    """

    _is_first = True

    def is_finished(self) -> bool:
        """Whether `stages` end in published results, and have nothing left to compute, repair or log."""
        if not ("evaluate" in self.stages and self.record.finished and self._has_cube()):
            return False
        self.prepared = damage.open_prepared(self.out, self.addresses["prepare"])
        if self.settings.network_code or self.methods:
            self._try_networks(self.prepared.cube.grid, len(self.prepared.cube.channels))
        self._locate_all()
        return super().is_finished() and all(repeat._is_whole() for repeat in self._repeats()[1:])

    def run(self) -> Results | None:
        """The results after evaluate, the tuning's tables after tune, and None after an earlier stage."""
        with self.with_cube():
            if self.stages[-1] == "prepare":
                return None
            from distheat.runs.outputs import run_study
            from distheat.verify.plan import Subsets

            for repeat in self._repeats():
                for stage in STAGES[1 : STAGES.index(self.stages[0])]:
                    if not repeat._is_done(stage):
                        raise self._missing(stage)
            about = self.about_run("run")
            Subsets(
                run_study(self.settings, self.prepared)
            )  # refuses an unfit region now, not after training
            with self.tracked(self.identity, about):
                self.fit_baseline()
                repeats = self._repeats()
                if "train" in self.stages:
                    self._train(repeats)
                if "evaluate" in self.stages and self.settings.evaluate.linear:
                    self._fit_linear(self.settings.evaluate.linear == "memory")
                each = [results for repeat in repeats if (results := repeat._after_training())]
                if not each:
                    return None
                seeds = [repeat.settings.seed for repeat in repeats]
                results = with_repeats(each, seeds) if len(each) > 1 else each[0]
                return self.publish(results, about, self.warnings)

    # Repeats

    def _repeats(self) -> list[Self]:
        repeats = [self]
        for seed in range(self.settings.seed + 1, self.settings.seed + self.settings.train.repeats):
            repeat = copy(self)
            repeat.settings = self.settings.model_copy(update={"seed": seed})
            repeat.addresses, repeat._is_first = dict(self.addresses), False
            repeat._locate_training()
            repeats.append(repeat)
        return repeats

    def _remember(self) -> None:
        if self._is_first:
            super()._remember()

    def _log(self, history: list, results: Results | None = None) -> None:
        """Log the losses so far, and a repeat's results. The first's losses are also the study's own."""
        if self._is_first:
            self.tracker.log_training(history)
        if self.settings.train.repeats > 1:
            self.tracker.log_repeat(self.settings.seed, history, results)

    # Damage

    def _damaged(self, stage: str, days: np.ndarray | None = None) -> list[str]:
        if stage != "evaluate" or not self._is_done(stage):
            return super()._damaged(stage)
        example = [] if self.folder(stage).exists("example.npz") else ["example.npz"]
        return sorted({*super()._damaged(stage), *example})

    def _is_whole(self) -> bool:
        settings, used = self.settings, []  # a forecast may need the regressions
        if self._is_first:
            used += [True] if settings.model.baseline == "linear" else []
            used += [settings.evaluate.linear == "memory"] if settings.evaluate.linear else []
        folders = [linear_folder(self.prepared, with_memory) for with_memory in used]
        if self._initial and (not self._is_done("initial") or damage.damaged_files(self.folder("initial"))):
            return False
        return super()._is_whole() and all(
            own.exists(FILE) and not damage.damaged_files(own) for own in folders
        )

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

    def _train(self, repeats: list[Self]) -> None:
        """Carry out the stage for all repeats together."""
        from distheat.stages.train import Training, keep_best, train

        trainings = []
        for repeat in (repeat for repeat in repeats if repeat._lacks("train")):
            folder = repeat.folder("train")
            folder.remove(CHECKSUMS)
            checkpoint = Checkpoint.latest(folder, self.runtime.display.say)
            if checkpoint.ends(self.settings.train):
                self.runtime.display.say("train: the weights are taken from the last checkpoint.")
                keep_best(folder, checkpoint)
                damage.seal(folder)
                continue
            self.runtime.cluster.require_trainers(self.settings.train.workers)
            for later in (
                stage for stage in ("events", "evaluate", "tune", "infer") if stage in repeat.addresses
            ):
                self._damage.pop(repeat.folder(later).url, None)  # it was made from weights that were lost
                for name in repeat.folder(later).sizes():
                    repeat.folder(later).remove(name)
            trainings.append(Training(repeat.settings, folder, checkpoint, repeat._log))
        if trainings:
            train(self.runtime, self.prepared, trainings, damage.seal)
        self._remember()

    def _after_training(self) -> Results | None:
        """One repeat's results, unless `stages` end before it has any."""
        from distheat.runs.outputs import run_study

        settings, results = self.settings, None
        if settings.train.repeats > 1 and self.stages[-1] != "train":
            self.runtime.display.say(f"The repeat with seed {settings.seed}:")
        try:
            self._stage("infer", self._infer)
            if self.stages[-1] not in ("train", "infer"):
                results = self.judge(self._cases(stored=True), run_study(settings, self.prepared), {})
        finally:
            if spare := self._spare_members():
                spare.remove()
        if settings.train.repeats > 1:
            self._log(self._history() or [], results if "evaluate" in self.stages else None)
        return results

    def _infer(self, folder: Folder) -> None:
        from distheat.stages.infer import infer

        cases, leads = self._cases(stored=False), fingerprints.stored_leads(self.settings)
        # A GPU computes members faster than a disk gives them back.
        is_reused = "evaluate" in self.stages and not self._is_done("evaluate")
        if cases.spare and is_reused and len(leads) < self.settings.outputs and not self.runtime.cluster.gpus:
            room = 1e9 * self.settings.compute.scratch_gb
            cases = replace(cases, spare=cases.spare.with_room(cases.starts("validation"), room))
        infer(self.runtime, cases, leads, folder)
        folder.write_json(self._last_file("infer"), {})

    def _cases(self, stored: bool) -> RunCases:
        store = (
            EnsembleStore.open(self.folder("infer") / EnsembleStore.name("validation")) if stored else None
        )
        layout, weights = (
            run_layout(self.settings, self.prepared, self.prepared.kept),
            self.folder("train").url,
        )
        return RunCases(self.settings, self.prepared, layout, weights, store, spare=self._spare_members())

    def _spare_members(self) -> SpareMembers | None:
        if not self.out.is_local:
            return None
        sites = len(at_sites(self.prepared.cube.grid.latitude, self.prepared.kept))
        shape = (self.settings.outputs, self.settings.infer.members, sites)
        return SpareMembers(Path(self.folder("infer").url, "spare"), shape)

    def _judged(self, cases: "Cases") -> RunCases:
        linear = self.settings.evaluate.linear
        linear_url = linear_folder(self.prepared, linear == "memory").url if linear else None
        return replace(self._cases(stored=True), references=self._references, linear_url=linear_url)

    def _variables(self, cases: "Cases", others: Mapping[str, "Cases"]) -> Mapping[str, "Cases"]:
        return cast(RunCases, cases).of_targets()

    def _test_tap(self, cases: "Cases", folder: Folder) -> "Tap":
        from distheat.stages.infer import KeptMembers

        return KeptMembers.create(cast(RunCases, cases), folder)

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
