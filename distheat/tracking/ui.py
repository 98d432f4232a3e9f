"""MLflow's UI: a server on loopback, inside this process, and the saved view of studies that it opens on."""

import json
import logging
import os
import socket
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING
from urllib.parse import quote

from distheat.core.errors import UserError
from distheat.tracking.names import CRPS, STUDIES
from distheat.tracking.store import artifact_root, with_driver

if TYPE_CHECKING:
    from flask import Response
    from mlflow import MlflowClient
    from werkzeug.serving import BaseWSGIServer

HOST = "127.0.0.1"
USUAL_PORT = 5000
VIEW_KEY = "distheat"
_VIEW_TAG = f"mlflow.sharedViewState.{VIEW_KEY}"  # where MLflow's UI keeps the views that its users save
_PAPERS_QUANTILE = 0.9
_METRIC_WIDTH = 120  # pixels
_MENUS = "workflowType=machine_learning"  # the UI would open with its menus for language models
# The UI opens its assistant's panel over the table on a first visit, and no assistant is served here.
_NO_ASSISTANT = b'<script>localStorage["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1"] = "true"</script>'


def listen(port: int | None) -> socket.socket:
    """A socket on the port; with none given, on MLflow's usual one or else any that is free."""
    try:
        return socket.create_server((HOST, USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return socket.create_server((HOST, 0))
        reason = os.strerror(error.errno or 0)
        raise UserError(f"Cannot listen on port {port}: {reason}. Give another --port, or none.") from error


def ui_server(uri: str, listener: socket.socket) -> "BaseWSGIServer":
    """A server of MLflow's tracking app alone, without the job runners and assistant of `mlflow ui`."""
    os.environ.update(  # what `mlflow server` hands to its workers, which read it on import
        _MLFLOW_SERVER_FILE_STORE=with_driver(uri),
        _MLFLOW_SERVER_REGISTRY_STORE=with_driver(uri),
        _MLFLOW_SERVER_ARTIFACT_ROOT=artifact_root(uri) or "",
        MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false",
    )
    from mlflow.server import app
    from werkzeug.serving import make_server

    app.after_request(_without_assistant)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    return make_server(HOST, listener.getsockname()[1], app, threaded=True, fd=listener.fileno())


def _without_assistant(response: "Response") -> "Response":
    from flask import request

    if request.path == "/" and response.status_code == 200:
        response.direct_passthrough = False
        response.set_data(response.get_data().replace(b"<head>", b"<head>" + _NO_ASSISTANT, 1))
    return response


def first_page(client: "MlflowClient", run_id: str | None) -> str:
    """The end of the address to open: the run's page or, with no run, the latest experiment's studies."""
    if run_id:
        return f"#/experiments/{client.get_run(run_id).info.experiment_id}/runs/{run_id}?{_MENUS}"
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    latest = client.search_runs(experiments, STUDIES, max_results=1)
    if not latest:
        return ""
    experiment = latest[0].info.experiment_id
    has_view = _VIEW_TAG in client.get_experiment(experiment).tags
    if has_view or save_view(client, experiment, latest[0].data.metrics):
        return f"#/experiments/{experiment}/runs?{_MENUS}&viewStateShareKey={VIEW_KEY}"
    return f"#/experiments/{experiment}/runs?{_MENUS}&searchFilter={quote(STUDIES)}"


def save_view(client: "MlflowClient", experiment_id: str, metrics: Iterable[str]) -> bool:
    """Save an experiment's view of its studies, with these headline metrics. False if the store refuses.

    p_opt and test RI at the quantile nearest to the paper's come first. Then come the fit, the main
    scores, the seed, the data and the code, and the other quantiles.
    """
    from mlflow.exceptions import MlflowException

    names = set(metrics)
    quantiles = {name.partition("/q")[2] for name in names if name.startswith(("p_opt/q", "test_ri/q"))}
    nearest = sorted(quantiles, key=lambda quantile: abs(float(quantile) - _PAPERS_QUANTILE))[:12]
    first, *others = [*nearest[:1], *sorted(nearest[1:], key=float)] or [str(_PAPERS_QUANTILE)]
    shown = [f"p_opt/q{first}", f"test_ri/q{first}", "fit/slope", "fit/intercept", "fit/r2"]
    shown += [f"advised_auc/q{first}", f"advised_skill/q{first}", CRPS]
    shown += [f"{name}/q{quantile}" for quantile in others for name in ("p_opt", "test_ri")]
    columns = [f"metrics.`{name}`" for name in shown]
    columns[8:8] = ["params.`seed`", "attributes.`Dataset`", "attributes.`Source`"]
    state = {
        "searchFilter": STUDIES,
        "selectedColumns": columns,
        "columnOrder": columns,
        "columnWidths": {column: _METRIC_WIDTH for column in columns if column.startswith("metrics")},
    }
    view = {"name": "distheat", "createdAt": int(time.time() * 1000), "state": json.dumps(state)}
    with suppress(MlflowException):
        client.set_experiment_tag(experiment_id, _VIEW_TAG, json.dumps(view))
        return True
    return False
