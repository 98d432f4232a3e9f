"""The network, its training, and the ensemble that it makes."""

import json
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, JsonValue, model_validator

from distheat.core import limits
from distheat.core.errors import did_you_mean
from distheat.core.plugins.user_code import split_reference
from distheat.settings.fields import BareIfOne, Frequency, Int, Listed, Real, Section, Text, ascending

HISTORY = 4  # days that the network sees
LEADS = 12  # days that it predicts, unless `model.leads` says otherwise
MEMORY_DAYS = 365  # over which its memory of each target runs
HALF_LIVES = (10, 90)  # days, of the running means that make up that memory

# The built-in networks, with their versions. Each is the class `Network` in model/networks/NAME.py.
# Raise a version when a change alters the network's numbers: runs are then trained again.
NETWORKS = {
    "paper": 1,
    "gated": 1,
}


def _network(name: str) -> str:
    if ":" in name or name.endswith(".py"):
        split_reference(name)
    elif name not in NETWORKS:
        raise ValueError(
            f"there is no built-in network {name!r}.{did_you_mean(name, NETWORKS)} The choices are "
            f"{', '.join(NETWORKS)}, or your own as FILE.py:Class"
        )
    return name


class ModelSettings(Section):
    """The section `model`: the network, its noise and its inputs."""

    network: Annotated[Text, AfterValidator(_network)] = "paper"
    options: dict[Text, JsonValue] = {}
    leads: Int = Field(default=LEADS, ge=1, le=limits.LEADS)
    baseline: Literal["none", "linear"] = "none"
    width: Int = Field(default=32, ge=2, le=limits.WIDTH, multiple_of=2)
    noise_frequencies: Annotated[tuple[Frequency, ...], Listed] = Field(
        default=(2, 4, 8, 16), min_length=1, max_length=8
    )
    noise_sigma: Real = Field(default=0.5, ge=0, le=3)
    cyclic_longitude: bool = False
    precision: Literal["float32", "bfloat16"] = "float32"
    extra_inputs: Annotated[
        tuple[Literal["anomalies", "climatology", "means", "memory", "season", "tendencies"], ...],
        Listed,
        AfterValidator(ascending),
    ] = ()

    @property
    def remembers(self) -> bool:
        """Whether a forecast uses the memory: as an input, or through the regression that it departs from."""
        return "memory" in self.extra_inputs or self.baseline == "linear"

    def __hash__(self) -> int:
        return hash(json.dumps(self.changed(), sort_keys=True))


class TrainSettings(Section):
    """The section `train`: the loss, the optimiser, and when to stop."""

    max_steps: Int = Field(default=100_000, ge=1, le=limits.STEPS)
    batch_size: Int = Field(default=8, ge=1, le=limits.BATCH_SIZE)
    workers: Int = Field(default=1, ge=1, le=limits.WORKERS)
    members: Int = Field(default=2, ge=2, le=limits.MEMBERS)
    loss: Literal["fair", "paper"] = "fair"
    difference_weight: Real = Field(default=0.0, ge=0)
    lead_decay: Real = Field(default=0.0, ge=0, le=4)
    optimiser: Literal["adam", "muon"] = "adam"
    learning_rate: Real = Field(default=1e-3, gt=0)
    schedule: Literal["constant", "cosine"] = "constant"
    weight_decay: Real = Field(default=0.0, ge=0)
    averaging: Real = Field(default=0.0, ge=0, lt=1)
    validate_every: Int = Field(default=500, ge=1)
    validation_samples: Int = Field(default=256, ge=1)
    patience: Int = Field(default=8, ge=1)
    repeats: Int = Field(default=1, ge=1, le=limits.REPEATS)
    initial_weights: Text | None = None


class InferSettings(Section):
    """The section `infer`: the ensemble's members, and the workers that make or read them."""

    members: Int = Field(default=50, ge=2, le=limits.MEMBERS)
    workers: Annotated[Int, Field(ge=1, le=limits.WORKERS)] | None = None
    store: Literal["tuning_lead", "all"] = "tuning_lead"
    mirrored: bool = False
    inflation: Annotated[
        tuple[Annotated[Real, Field(ge=0.1, le=10)], ...], Listed, Field(min_length=1), BareIfOne
    ] = (1.0,)

    @model_validator(mode="after")
    def _whole_pairs(self) -> Self:
        if self.mirrored and (self.members % 2 or self.members < 4):
            raise ValueError(
                f"mirrored members come in two or more pairs, so infer.members cannot be {self.members}"
            )
        return self


class Range(Section):
    """The interval from which a search draws a setting, evenly or on a log scale."""

    low: Real
    high: Real
    log: bool = False

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low >= self.high or (self.log and self.low <= 0):
            raise ValueError("low must be less than high, and above 0 on a log scale")
        return self


class SearchSettings(Section):
    """The section `search`: the candidates to try, and how soon poor ones are stopped."""

    trials: Int = Field(default=12, ge=1, le=10_000)
    space: dict[str, Range | Annotated[list[Any], Field(min_length=1)]] = {}
    ablation: bool = False
    grace_validations: Int = Field(default=1, ge=1)
    reduction: Int = Field(default=3, ge=2)
