"""What a network is given for each start beside its four days: the memory, and the regression's forecast."""

from typing import NamedTuple

import numpy as np

from distheat.data.linear import LinearBaseline, Predictors, linear_folder, stored_linear
from distheat.data.prepared import Prepared
from distheat.settings.model import ModelSettings


class Background(NamedTuple):
    """The background of some starts, or of one. What the network does not use is None.

    Attributes:
        memory: Input channels (starts, targets × half-lives, cells), for `memory` in `model.extra_inputs`.
        baseline: The anomalies (starts, outputs, cells) from which members depart, for `model.baseline`.
    """

    memory: np.ndarray | None = None
    baseline: np.ndarray | None = None

    @classmethod
    def of(cls, model: ModelSettings, predictors: Predictors, linear: LinearBaseline | None) -> "Background":
        """The background that a network which `remembers` takes from these predictors."""
        assert predictors.memory is not None
        starts, *_, cells = predictors.memory.shape
        return cls(
            predictors.memory.reshape(starts, -1, cells) if "memory" in model.extra_inputs else None,
            linear.forecast(predictors) if linear else None,
        )

    @classmethod
    def read(cls, prepared: Prepared, starts: np.ndarray) -> "Background":
        """That of some starts of one split, for the network of `Prepared.for_model`."""
        model = prepared.model
        if not model.remembers:
            return cls()
        linear = stored_linear(linear_folder(prepared, True).url) if model.baseline == "linear" else None
        return cls.of(model, Predictors.of(prepared, starts, True), linear)

    def at(self, place: int) -> "Background":
        """That of one of its starts, without their axis."""
        return Background(*(None if own is None else own[place] for own in self))
