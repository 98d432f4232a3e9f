"""Serves MLflow's UI from this process, on loopback, so that nothing can be left running."""

import logging
import os
import socket
from typing import TYPE_CHECKING
from urllib.parse import quote

from distheat.core.errors import UserError
from distheat.tracking.names import STUDIES
from distheat.tracking.store import artifact_root, with_driver

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from werkzeug.serving import BaseWSGIServer

HOST = "127.0.0.1"
USUAL_PORT = 5000
_VIEW = "workflowType=machine_learning"  # the UI would open with its menus for language models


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
    """The tracking app alone. `mlflow ui` adds job runners, a gateway and an assistant that runs commands."""
    os.environ.update(  # what `mlflow server` hands to its workers, which read it on import
        _MLFLOW_SERVER_FILE_STORE=with_driver(uri),
        _MLFLOW_SERVER_REGISTRY_STORE=with_driver(uri),
        _MLFLOW_SERVER_ARTIFACT_ROOT=artifact_root(uri) or "",
        MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false",
    )
    from mlflow.server import app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    return make_server(HOST, listener.getsockname()[1], app, threaded=True, fd=listener.fileno())


def first_page(client: "MlflowClient", run_id: str | None) -> str:
    """The part of the address that opens the run or, with none, the studies of the latest experiment."""
    if run_id:
        return f"#/experiments/{client.get_run(run_id).info.experiment_id}/runs/{run_id}?{_VIEW}"
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    latest = client.search_runs(experiments, STUDIES, max_results=1)
    return (
        f"#/experiments/{latest[0].info.experiment_id}/runs?{_VIEW}&searchFilter={quote(STUDIES)}"
        if latest
        else ""
    )
