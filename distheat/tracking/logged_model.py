"""The trained forecaster as an MLflow model: four days on its grid in, an ensemble of anomalies out."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from distheat.core.errors import UserError
from distheat.core.storage import Arrays, Folder
from distheat.model.predictor import Predictor
from distheat.settings.model import HISTORY
from distheat.tracking.packaging import Tensor, save_pyfunc


class LoggedForecaster:
    """A predictor behind MLflow's interface. Fields go by name, each with a leading axis of starts."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        shape = predictor.domain.field_shape
        self._channels = [_label(name, level) for name, level, _ in predictor.channels]
        self._targets = ["target", *(f"target_{_label(*target[:2])}" for target in predictor.targets[1:])]
        labelled = zip(
            (*self._channels, *self._targets), (*predictor.channels, *predictor.targets), strict=True
        )
        self.units = {label: units for label, (_, _, units) in labelled}
        self.inputs = {"date": Tensor(np.str_, ())}
        self.inputs |= dict.fromkeys(self._channels, Tensor(np.float32, (HISTORY, *shape)))
        self.inputs |= dict.fromkeys(self._targets, Tensor(np.float32, (predictor.target_days, *shape)))
        members = Tensor(
            np.float32, (predictor.settings.model.leads, predictor.settings.infer.members, *shape)
        )
        self.outputs = {name.replace("target", "anomaly", 1): members for name in self._targets}

    def predict(self, model_input: Mapping[str, np.ndarray]) -> Arrays:
        """The members' anomalies from each `date`, the last of the days. MLflow has checked the shapes."""
        dates = model_input["date"]
        if uneven := [name for name in self.units if len(model_input[name]) != len(dates)]:
            raise UserError(f"{uneven[0]} and date differ in length. Give each field once for every date.")
        anomalies = np.empty((len(self.outputs), len(dates), *self.outputs["anomaly"].shape), np.float32)
        for case, date in enumerate(dates):
            inputs, targets = (
                np.stack([self._field(model_input[name][case], name, date) for name in names], axis=1)
                for names in (self._channels, self._targets)
            )
            members = self._predictor.members(self._predictor.calendar.day(str(date)), inputs, targets)
            anomalies[:, case] = members.reshape(anomalies[:, case].shape)
        return dict(zip(self.outputs, anomalies, strict=True))

    @staticmethod
    def _field(values: np.ndarray, name: str, date: str) -> np.ndarray:
        """(days, cells). Some cells may be undefined, as soil water is at sea, but none of the last days."""
        flat = values.reshape(len(values), -1)
        if np.isinf(flat).any() or np.isnan(flat[-HISTORY:]).all(axis=1).any():
            raise UserError(f"{name} is missing or infinite on a day up to {date}. Give four whole days.")
        return flat


def save_model(predictor: Predictor, facts: Mapping[str, Any], path: Path) -> None:
    """Write a forecaster into `path`, which must not exist. `facts` join the model's metadata."""
    logged, code = LoggedForecaster(predictor), predictor.settings.network_code
    about = {
        "units": logged.units,
        "target": _label(*predictor.targets[0][:2]),
        "calendar": predictor.calendar.name,
        **facts,
    }
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch, "forecaster")
        predictor.save(Folder(data))
        save_pyfunc(
            path,
            loader=__name__,
            data=data,
            inputs=logged.inputs,
            outputs=logged.outputs,
            about=about,
            libraries=code.libraries() if code else (),
        )


def _load_pyfunc(data: str) -> LoggedForecaster:
    """The model in `data`. MLflow calls this by name, so list any move in runs/migrations/modules.py."""
    return LoggedForecaster(Predictor.load(Folder(data)))


def _label(name: str, level: float | None) -> str:
    return name if level is None else f"{name}_{level:g}"
