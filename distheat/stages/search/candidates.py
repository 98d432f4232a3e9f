"""The settings that a search tries: a function of its space and the seed."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distheat.core.errors import UserError, did_you_mean
from distheat.settings.loading import with_overrides
from distheat.settings.model import ModelSettings, Range, TrainSettings
from distheat.settings.schema import Settings

Space = dict[str, Range | list[Any]]
DEFAULT_SPACE: Space = {
    "train.learning_rate": Range(low=2e-4, high=5e-3, log=True),
    "train.weight_decay": [0.0, 0.1, 1.0],
    "model.noise_sigma": Range(low=0, high=1),
}
# These would change the yardstick, or nothing at all.
_FIXED = (
    "model.leads",
    "train.validation_samples",
    "train.validate_every",
    "train.workers",
    "train.repeats",
    "train.initial_weights",
)
_TYPES = {
    f"{section}.{name}": field.annotation
    for section, fields in (("model", ModelSettings.model_fields), ("train", TrainSettings.model_fields))
    for name, field in fields.items()
    if f"{section}.{name}" not in _FIXED
}


def candidates(settings: Settings) -> list[dict[str, Any]]:
    """Each trial's values, by dotted key. Lists alone are tried in every combination, if trials allow."""
    space = settings.search.space or DEFAULT_SPACE
    for key, values in space.items():
        if key.startswith("model.options."):
            continue
        if key not in _TYPES:
            raise UserError(
                f"search.space cannot vary {key!r}: it takes model.* and train.* settings, apart from "
                f"{', '.join(_FIXED)}.{did_you_mean(key, _TYPES)}"
            )
        if isinstance(values, Range) and _TYPES[key] not in (int, float):
            raise UserError(f"search.space gives a range for {key}, which is not a number. Give a list.")
    lists = [values for values in space.values() if isinstance(values, list)]
    trials = settings.search.trials
    drawn: Iterator[dict[str, Any]]
    if settings.search.ablation:
        drawn = _one_at_a_time(settings, space)
    elif len(lists) == len(space) and math.prod(map(len, lists)) <= trials:
        drawn = (dict(zip(space, values, strict=True)) for values in itertools.product(*lists))
    else:
        random = np.random.default_rng(settings.seed)
        drawn = (
            {key: _draw(key, values, random) for key, values in space.items()} for _ in range(20 * trials)
        )
    distinct: dict[str, dict[str, Any]] = {}
    for candidate in drawn:
        distinct.setdefault(with_overrides(settings, candidate).model_dump_json(), candidate)
        if len(distinct) == trials:
            break
    return list(distinct.values())


def _one_at_a_time(settings: Settings, space: Space) -> Iterator[dict[str, Any]]:
    """The trials of an ablation: the settings as they are, and then with each listed value alone."""
    changes: list[dict[str, Any]] = [{}]
    for key, values in space.items():
        if isinstance(values, Range):
            raise UserError(f"search.ablation tries listed values, and {key} has a range. Give a list.")
        changes += [{key: value} for value in values]
    if len(changes) > settings.search.trials:
        raise UserError(f"The ablation has {len(changes)} trials. Raise search.trials to that number.")
    return iter(changes)


def _draw(key: str, values: Range | list[Any], random: np.random.Generator) -> Any:
    if isinstance(values, list):
        return values[random.integers(len(values))]
    if values.log:
        value = math.exp(random.uniform(math.log(values.low), math.log(values.high)))
    else:
        value = random.uniform(values.low, values.high)
    if _TYPES.get(key) is int:
        return 2 * round(value / 2) if key == "model.width" else round(value)
    return min(max(float(f"{value:.3g}"), values.low), values.high)


@dataclass
class Outcome:
    """One trial of a search: the values that it tries, how it ended, and its losses."""

    name: str
    values: dict[str, Any]
    status: str = "waiting"  # then finished, stopped (by ASHA) or diverged
    history: list[dict[str, float]] = field(default_factory=list)

    @property
    def loss(self) -> float:
        """The least validation loss so far."""
        return min((row["validation_loss"] for row in self.history), default=math.inf)

    @property
    def steps(self) -> int:
        """The step of the last validation."""
        return int(self.history[-1]["step"]) if self.history else 0
