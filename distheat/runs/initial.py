"""`train.initial_weights`: another run's trained weights, and the periods that they have seen.

A run keeps a copy of both in `initial/<fingerprint>/`, so that its workers can read them, and so that it can
go on after the other folder has gone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from distheat.core.errors import DistheatError, UserError
from distheat.core.formats import VERSIONS, check_version
from distheat.core.periods import Period
from distheat.core.redaction import redact
from distheat.core.storage import Arrays, Folder, checksum, fingerprint
from distheat.data.prepared import Prepared
from distheat.model.checkpoints import read_weights, write_weights
from distheat.runs.damage import open_prepared
from distheat.runs.record import RunRecord
from distheat.settings.schema import Settings

_ORIGIN = "origin.json"
_USES = {"train": "trained on", "validation": "chosen on"}


@dataclass(frozen=True, eq=False)
class InitialWeights:
    """Trained weights to begin from.

    Attributes:
        seen: For each split that they or their own initial weights learned from, its `split`, its `period`,
            and whether its weather is `simulated`.
        meaning: What the network's channels stood for, by the name of the settings that decide it.
    """

    weights: Arrays
    seen: list[dict[str, Any]]
    meaning: dict[str, Any]

    @classmethod
    def of_run(cls, source: Folder, out: Folder) -> "InitialWeights":
        """Those of the last training that finished in `source`; of its first, if it has repeats."""
        if source.url == out.url:
            raise UserError(
                f"train.initial_weights is {out}, the run's own folder, whose weights this run would "
                "replace. Give another --out."
            )
        try:
            record = RunRecord.existing(source)
            addresses, stored = record.latest, record.settings
            if "train" not in addresses and record.finished:
                addresses, stored = record.finished["addresses"], record.finished["settings"]
            if "train" not in addresses:
                raise UserError(
                    f"{source} holds no trained network. Give a folder of `distheat run` or `train`."
                )
            folder, settings = source / "train" / addresses["train"], Settings.model_validate(stored)
            weights, prepared = read_weights(folder), open_prepared(source, addresses["prepare"])
            seen = (
                _origin(source / "initial" / addresses["initial"])["seen"] if "initial" in addresses else []
            )
        except DistheatError as error:
            raise UserError(
                f"The run that train.initial_weights names cannot be read. Of that run: {error}"
            ) from error
        own = [
            {
                "split": split,
                "period": getattr(settings.splits, split).ends(),
                "simulated": prepared.cube.simulated,
            }
            for split in _USES
        ]
        return cls(
            weights, [*own, *(entry for entry in seen if entry not in own)], _meaning(settings, prepared)
        )

    @classmethod
    def read(cls, folder: Folder) -> "InitialWeights":
        """The copy that `write` left in the folder."""
        origin = _origin(folder)
        return cls(read_weights(folder), origin["seen"], origin["meaning"])

    def write(self, folder: Folder) -> None:
        """Store a copy."""
        write_weights(folder, self.weights)
        origin = {"format_version": VERSIONS["origin"], "seen": self.seen, "meaning": self.meaning}
        folder.write_sealed(_ORIGIN, origin)

    @property
    def fingerprint(self) -> str:
        """A hash of the weights."""
        return fingerprint({name: [own.shape, checksum(own.tobytes())] for name, own in self.weights.items()})

    def warnings(self, settings: Settings, prepared: Prepared) -> Iterator[str]:
        """Warnings that the weights have seen days which this study holds out, or had other channels."""
        subject = f"The initial weights ({redact(settings.train.initial_weights)})"
        for entry in self.seen:
            period, splits = Period.parse(entry["period"]), settings.splits
            if entry["simulated"] != prepared.cube.simulated:  # simulated days match no real ones
                continue
            if period.overlaps(splits.test):
                yield (
                    f"{subject} were {_USES[entry['split']]} {period}, which holds test days of this study "
                    f"({splits.test}). Its skill may look better than on unseen days, even in another region."
                )
            elif entry["split"] == "train" and period.overlaps(splits.validation):
                yield (
                    f"{subject} were trained on {period}, which holds validation days of this study "
                    f"({splits.validation}). Its probabilities may be calibrated to be too confident."
                )
        if settings.train.repeats > 1:
            yield (
                "All repeats begin from the same initial weights, so the intervals over them count only the "
                "chance of the further training."
            )
        if other := [key for key, own in _meaning(settings, prepared).items() if self.meaning[key] != own]:
            yield f"{subject} come from a run with other {' and '.join(other)}, so they may be a poor start."


def _origin(folder: Folder) -> dict[str, Any]:
    origin = folder.read_json(_ORIGIN)
    check_version("origin", origin.get("format_version"), str(folder))
    return origin


def _meaning(settings: Settings, prepared: Prepared) -> dict[str, Any]:
    return {
        "data.inputs": [[name, level] for name, level, _ in prepared.cube.channels],
        "data.target": list(settings.data.target),
        "data.daily": settings.data.daily,
        "data.target_level": settings.data.target_level,
        "model.options": settings.model.options,
        "model.extra_inputs": list(settings.model.extra_inputs),
        "model.baseline": settings.model.baseline,
    }
