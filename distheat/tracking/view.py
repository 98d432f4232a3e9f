"""The saved view of an experiment that `distheat ui` opens: its studies, with their headline metrics."""

import json
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from distheat.tracking.names import STUDIES

if TYPE_CHECKING:
    from mlflow import MlflowClient

VIEW_KEY = "distheat"
_TAG = f"mlflow.sharedViewState.{VIEW_KEY}"  # where MLflow's UI keeps the views that its users save
_PAPERS_QUANTILE = 0.9
_METRIC_WIDTH = 120  # pixels


def save_view(client: "MlflowClient", experiment_id: str, metrics: Iterable[str]) -> bool:
    """Save the view, for a study with these metrics. Returns false if the store does not allow it.

    p_opt and test RI at the quantile nearest to the paper's come first. Then come the fit, the data and the
    code, and the other quantiles.
    """
    from mlflow.exceptions import MlflowException

    names = set(metrics)
    quantiles = {name.partition("/q")[2] for name in names if name.startswith(("p_opt/q", "test_ri/q"))}
    nearest = sorted(quantiles, key=lambda quantile: abs(float(quantile) - _PAPERS_QUANTILE))[:12]
    first, *others = [*nearest[:1], *sorted(nearest[1:], key=float)] or [str(_PAPERS_QUANTILE)]
    shown = [f"p_opt/q{first}", f"test_ri/q{first}", "fit/slope", "fit/intercept", "fit/r2"]
    shown += [f"{name}/q{quantile}" for quantile in others for name in ("p_opt", "test_ri")]
    columns = [f"metrics.`{name}`" for name in shown]
    columns[5:5] = ["attributes.`Dataset`", "attributes.`Source`"]
    state = {
        "searchFilter": STUDIES,
        "selectedColumns": columns,
        "columnOrder": columns,
        "columnWidths": {column: _METRIC_WIDTH for column in columns if column.startswith("metrics")},
    }
    view = {"name": "distheat", "createdAt": int(time.time() * 1000), "state": json.dumps(state)}
    with suppress(MlflowException):
        client.set_experiment_tag(experiment_id, _TAG, json.dumps(view))
        return True
    return False


def has_view(client: "MlflowClient", experiment_id: str) -> bool:
    """Whether the view has been saved for this experiment."""
    return _TAG in client.get_experiment(experiment_id).tags
