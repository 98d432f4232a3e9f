"""Checkpoints and trained weights, as files. The step fixes the position in the data and the noise."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from distheat.core.errors import UserError
from distheat.core.formats import VERSIONS, check_version
from distheat.core.redaction import redact
from distheat.core.storage import Arrays, DamagedFile, Folder
from distheat.settings.model import TrainSettings

_KEPT = 2


@dataclass
class Checkpoint:
    """The progress of training after `step` steps: all that is needed to resume it."""

    step: int = 0
    state: Arrays | None = None  # weights, their average and the optimiser
    best: Arrays = field(default_factory=dict)  # the weights with the least validation loss
    history: list[dict[str, float]] = field(default_factory=list)  # step, train_loss, validation_loss
    losses: list[float] = field(default_factory=list)  # of the steps since the last validation

    @property
    def best_row(self) -> dict[str, float]:
        """The row of the history with the least validation loss."""
        return min(self.history, key=lambda row: row["validation_loss"])

    def validated(self, loss: float) -> None:
        """Record this step's validation loss, and keep the averaged weights if it is the least so far."""
        row = {"step": self.step, "train_loss": float(np.mean(self.losses)), "validation_loss": loss}
        self.history.append(row)
        self.losses = []
        if self.best_row is row:
            self.best = _under("average/", self.state or {})

    def ends(self, settings: TrainSettings) -> bool:
        """Whether training is over: after the last step, or once the validation loss has stopped falling."""
        since_best = len(self.history) - 1 - self.history.index(self.best_row) if self.history else 0
        return self.step >= settings.max_steps or since_best >= settings.patience

    def save(self, folder: Folder) -> None:
        """Write this checkpoint, and delete those before the previous one."""
        progress = {"step": self.step, "history": self.history, "losses": self.losses}
        arrays = {"format_version": VERSIONS["checkpoint"], "progress": json.dumps(progress)}
        for prefix, part in (("state/", self.state or {}), ("best/", self.best)):
            arrays |= {prefix + name: array for name, array in part.items()}
        folder.write_arrays(f"checkpoint-{self.step:08d}.npz", arrays)
        for name in [name for name in _files(folder) if int(name[11:-4]) <= self.step][:-_KEPT]:
            folder.remove(name)

    @classmethod
    def latest(cls, folder: Folder, say: Callable[[str], None]) -> "Checkpoint":
        """The newest readable checkpoint, or step 0 if there is none. `say` is told of damaged ones."""
        for name in reversed(_files(folder)):
            try:
                arrays = folder.read_arrays(name)
            except DamagedFile:
                say(f"The checkpoint {folder}/{name} is damaged. Training resumes from before it.")
                continue
            check_version("checkpoint", int(arrays["format_version"]), f"{folder}/{name}")
            progress = json.loads(str(arrays["progress"]))
            return cls(state=_under("state/", arrays), best=_under("best/", arrays), **progress)
        return cls()


def write_weights(folder: Folder, weights: Arrays) -> None:
    """Write trained weights, under their flat names, to the folder's `weights.npz`."""
    folder.write_arrays("weights.npz", weights | {"format_version": np.array(VERSIONS["forecaster"])})


def read_weights(folder: Folder) -> Arrays:
    """The weights that `write_weights` stored in the folder."""
    arrays = folder.read_arrays("weights.npz")
    check_version("forecaster", int(arrays.pop("format_version")), f"{folder}/weights.npz")
    return arrays


def require_fit(given: Arrays, needed: Arrays, source: str) -> None:
    """Refuse initial weights unless they have just the layers of this network, in the same shapes."""
    faults = [f"they lack the layer {name}" for name in needed if name not in given]
    faults += [f"their layer {name} is not in this network" for name in given if name not in needed]
    faults += [
        f"their layer {name} has the shape {given[name].shape}, where this network's has {array.shape}"
        for name, array in needed.items()
        if name in given and given[name].shape != array.shape
    ]
    if faults:
        more = f", and {len(faults) - 1} more differ" if len(faults) > 1 else ""
        raise UserError(
            f"The weights of train.initial_weights ({redact(source)}) do not fit: {faults[0]}{more}. Give "
            "`model` the settings of that run, with as many inputs and targets. The globe's weights do not "
            "fit a region, and learned fields fit only a grid of the same size."
        )


def _files(folder: Folder) -> list[str]:
    return [name for name in folder.names() if re.fullmatch(r"checkpoint-\d+\.npz", name)]


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
