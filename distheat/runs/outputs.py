"""Opens the stored outputs of a run: its forecaster, tuned exponents, postprocessor and results."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from distheat.cases.network import run_layout
from distheat.core.errors import UserError
from distheat.core.storage import Folder
from distheat.data.linear import linear_folder, stored_linear
from distheat.data.prepared import Prepared
from distheat.model.checkpoints import read_weights
from distheat.model.predictor import Predictor
from distheat.postprocess.study import Study
from distheat.runs.damage import open_prepared
from distheat.runs.ledger import Ledger
from distheat.runs.record import RunRecord
from distheat.runs.results import read_results
from distheat.settings.schema import Settings
from distheat.verify.results import Results

if TYPE_CHECKING:
    from distheat.postprocess.postprocessor import Postprocessor
    from distheat.verify.paper.tuning import Tuning


@dataclass(frozen=True, eq=False)
class FinishedRun:
    """A finished run's folder. Each output is read when it is first asked for."""

    out: Folder
    settings: Settings
    prepared: Prepared
    addresses: dict[str, Any]

    @property
    def simulated(self) -> bool:
        """Whether its weather is simulated."""
        return self.prepared.cube.simulated

    @cached_property
    def predictor(self) -> Predictor:
        """Its trained network."""
        cube, weights = self.prepared.cube, read_weights(self._folder("train"))
        return Predictor(
            self.settings,
            cube.channels,
            cube.target_labels,
            self.prepared.climate,
            cube.static,
            weights,
            cube.region,
            stored_linear(self.linear_url(True)) if self.settings.model.baseline == "linear" else None,
        )

    @cached_property
    def study(self) -> Study:
        """Its study, without a user's own methods."""
        return run_study(self.settings, self.prepared)

    @cached_property
    def tuning(self) -> "Tuning":
        """Its choice of p."""
        return read_tuning(self._folder("tune"))

    @cached_property
    def results(self) -> Results:
        """Its tables and its summary."""
        return read_results(self.out)

    def linear_url(self, with_memory: bool) -> str:
        """The address of its regression."""
        if not (folder := linear_folder(self.prepared, with_memory)).names():
            raise UserError(f"{folder} has been deleted. Run `distheat run` again to restore it.")
        return folder.url

    def _folder(self, stage: str) -> Folder:
        folder = self.out / stage / self.addresses[stage]
        if not folder.names():
            raise UserError(f"{folder} has been deleted. Run `distheat run` again to restore it.")
        return folder


def run_study(settings: Settings, prepared: Prepared, with_test: bool = True) -> Study:
    """The study of a run's own ensemble."""
    layout = run_layout(settings, prepared, prepared.kept)
    test = prepared.starts["test"] if with_test else np.zeros(0, np.int64)
    return Study.of(settings, layout, float(settings.tune.lead), prepared.starts["validation"], test)


def open_finished(out: Folder) -> FinishedRun:
    """The finished run in the folder `out`. Raises UserError if there is none."""
    record = RunRecord.existing(out)
    if record.kind == "score":
        raise UserError(
            f"{out} was made by `distheat score` and holds no model. Give a folder of `distheat run`."
        )
    if record.finished is None:
        raise UserError(f"The run in {out} is not finished. Finish it with `distheat run` first.")
    addresses = record.finished["addresses"]
    return FinishedRun(
        out,
        Settings.model_validate(record.finished["settings"]),
        open_prepared(out, addresses["prepare"]),
        addresses,
    )


def open_postprocessor(out: Folder) -> "Postprocessor":
    """The postprocessor of a finished `run` or `score` of any release. Only arrays are read."""
    from distheat.runs.migrations.evaluation import (  # loads JAX
        calibration_as_postprocessor,
        stored_postprocessor,
    )

    record = RunRecord.existing(out)
    again = f"`distheat {'score' if record.kind == 'score' else 'run'}`"
    if record.finished is None:
        raise UserError(f"The study in {out} is not finished. Finish it with {again} first.")
    folder = out / "evaluate" / record.finished["addresses"]["evaluate"]
    if folder.exists("postprocessor.npz"):
        return stored_postprocessor(Ledger(folder, "postprocessor").read("postprocessor"))
    if "methods" in read_results(out).tables or not folder.exists("calibration.npz"):
        raise UserError(f"{folder}/postprocessor.npz is missing. Run the same {again} again to restore it.")
    if record.kind == "score":
        raise UserError(
            f"An earlier release made {out}, and kept too little for a forecast. Run the same {again} again; "
            "finished work is kept."
        )
    run = open_finished(out)
    return calibration_as_postprocessor(folder, run.study, run.tuning, run.results)


def read_tuning(folder: Folder) -> "Tuning":
    """The choice of p that the tune stage left in its folder."""
    from distheat.verify.paper.tuning import Tuning  # loads JAX

    return Tuning.from_arrays(Ledger(folder, "tuning").read("tuning"))


def read_site_skill(out: Folder) -> dict[str, np.ndarray]:
    """The skill (quantiles, leads, sites) of those methods for which a finished study kept it."""
    finished = RunRecord.existing(out).finished
    assert finished is not None, "only a finished study has results"
    folder = out / "evaluate" / finished["addresses"]["evaluate"]
    stored = Ledger(folder, "site_skill").read("site_skill")
    return dict(zip(stored["methods"].tolist(), stored["skill"], strict=True))
