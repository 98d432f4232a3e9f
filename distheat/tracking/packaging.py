"""Saves and logs an MLflow model that is made of data and source code, with no pickle."""

import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import distheat
from distheat.tracking.store import quieten_mlflow

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

MODEL_NAME = "forecaster"
# What a prediction imports. MLflow would infer it by loading the model in a new process, which is slow.
REQUIREMENTS = (
    "cftime",
    "flax",
    "fsspec",
    "google-crc32c",
    "jax",
    "jaxlib",
    "mlflow",
    "numpy",
    "pandas",
    "pydantic",
    "scipy",
)


class Tensor(NamedTuple):
    """The type and shape of one input or output of a model."""

    dtype: type
    shape: tuple[int, ...]  # of one case


def save_pyfunc(
    path: Path,
    *,
    loader: str,
    data: Path,
    inputs: Mapping[str, Tensor],
    outputs: Mapping[str, Tensor],
    about: dict[str, Any],
    libraries: Iterable[str] = (),
) -> None:
    """Write into `path` a model that ``loader._load_pyfunc`` opens from a copy of `data`.

    It holds distheat's source, since no package index does: the name there could be a stranger's.
    `libraries` are required on top of distheat's own.
    """
    quieten_mlflow()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*type hint")  # MLflow warns of its own classes as it loads
        import mlflow.pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import Schema, TensorSpec

    def schema(tensors: Mapping[str, Tensor]) -> Schema:
        return Schema([TensorSpec(np.dtype(t.dtype), (-1, *t.shape), name) for name, t in tensors.items()])

    with warnings.catch_warnings():
        # An example would be megabytes of JSON, and MLflow would run the model on it.
        warnings.filterwarnings("ignore", ".*input example")
        mlflow.pyfunc.save_model(
            str(path),
            loader_module=loader,
            data_path=str(data),
            code_paths=[str(Path(distheat.__file__).parent)],
            signature=ModelSignature(schema(inputs), schema(outputs)),
            pip_requirements=[
                f"{name}=={metadata.version(name)}" for name in sorted({*REQUIREMENTS, *libraries})
            ],
            metadata=about,
        )


def log_saved_model(client: "MlflowClient", run: "Run", save: Callable[[Path], None]) -> None:
    """Attach to the run the model that `save` writes. An upload that was cut off is done again."""
    from mlflow.entities import LoggedModelOutput, LoggedModelStatus

    run_id, experiment_id = run.info.run_id, run.info.experiment_id
    logged = client.search_logged_models(
        [experiment_id], f"source_run_id = '{run_id}' AND name = '{MODEL_NAME}'"
    )
    model = next(iter(logged), None)
    if model is None or model.status != LoggedModelStatus.READY:
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "model")
            save(path)
            model = model or client.create_logged_model(experiment_id, MODEL_NAME, source_run_id=run_id)
            client.log_model_artifacts(model.model_id, str(path))
        client.finalize_logged_model(model.model_id, LoggedModelStatus.READY)
    outputs = client.get_run(run_id).outputs
    if not outputs or all(output.model_id != model.model_id for output in outputs.model_outputs):
        client.log_outputs(run_id, [LoggedModelOutput(model.model_id, step=0)])
