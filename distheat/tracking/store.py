"""Finds and opens an MLflow store: quietly, with telemetry off, and without waiting long if it is down."""

import logging
import os
import re
import socket
import sqlite3
import uuid
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlsplit

from distheat.core.errors import DistheatError, RunError, UserError
from distheat.core.file_lock import exclusive
from distheat.core.redaction import MASK, redact
from distheat.core.storage import Folder
from distheat.settings.compute import TrackingSettings
from distheat.tracking.state import (
    PRIVATE_ENVIRONMENT,
    is_server,
    resolve_uri,
    sqlite_file,
    store_of,
    without_login,
)

if TYPE_CHECKING:
    from mlflow import MlflowClient

_QUIET = {
    "MLFLOW_CONFIGURE_LOGGING": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_PRINT_MODEL_URLS_ON_CREATION": "false",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_RECORD_ENV_VARS_IN_MODEL_LOGGING": "false",
    "MLFLOW_UV_AUTO_DETECT": "false",
    "MLFLOW_LOG_UV_FILES": "false",
}
# MLflow's own defaults wait for about four minutes. A user's values of these variables win.
_IMPATIENT = {
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
}
_SECONDS_TO_CREATE = 300
_DATABASE_PORTS = {"postgresql": 5432, "mysql": 3306, "mssql": 1433}


def find_store(folder: str | None) -> tuple[str, str | None]:
    """The store that a run folder last logged to, and its run id there; else the default store and None."""
    if folder is None:
        return resolve_uri(TrackingSettings()), None
    uri, record = store_of(Folder(folder))
    return uri, record.run_id


@contextmanager
def reading(uri: str) -> Iterator["MlflowClient"]:
    """A client for reading an existing store, in a context that turns its failures into plain errors."""
    path = sqlite_file(uri)
    if path and not path.is_file():
        raise UserError(
            f"There is no MLflow store at {path}. Finish `distheat run` or `distheat score` first, "
            "give a run folder, or set MLFLOW_TRACKING_URI."
        )
    if not path and not (os.environ.get("MLFLOW_TRACKING_URI") and uri == resolve_uri(TrackingSettings())):
        # A run folder may be anybody's, and MLflow sends the user's login to whichever server it is given.
        raise UserError(f"This run is logged at {uri}. Set MLFLOW_TRACKING_URI to that store to read it.")
    try:
        yield open_client(uri)
    except DistheatError:
        raise
    except Exception as error:  # MLflow passes on those of requests and SQLAlchemy
        raise RunError(
            f"Could not read MLflow at {without_login(uri)}: {plain_reason(error, uri)}. "
            "Check the store and MLFLOW_TRACKING_URI."
        ) from error


def open_client(uri: str) -> "MlflowClient":
    """A client of the store. A SQLite file is created if it is absent."""
    quieten_mlflow()
    if path := sqlite_file(uri):
        _create_file(uri, path)
    elif not is_server(uri):
        _reach_database(uri)
    from mlflow import MlflowClient

    return MlflowClient(with_driver(uri), registry_uri=with_driver(uri))


def quieten_mlflow() -> None:
    """Turn MLflow's telemetry and messages off, and shorten its timeouts.

    Call this before MLflow is first imported, since it reads these variables as it loads.
    """
    os.environ.update(_IMPATIENT | dict(os.environ) | PRIVATE_ENVIRONMENT | _QUIET)
    for name in ("mlflow", "alembic"):  # their messages can quote a URI with its password
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [logging.NullHandler()], False


def with_driver(uri: str) -> str:
    """The URI with the PostgreSQL driver that the `server` extra installs. SQLAlchemy would want another."""
    return re.sub(r"^postgresql://", "postgresql+psycopg2://", uri)


def artifact_root(uri: str) -> str | None:
    """The URI for artifacts: beside a SQLite file, or in the user's data folder. None if a server decides."""
    path = sqlite_file(uri)
    if path:
        return path.with_name(f"{path.stem}-artifacts").as_uri()
    if is_server(uri) or uri.startswith("databricks"):
        return None
    data_home = os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share"
    return Path(data_home, "distheat", "mlflow-artifacts").absolute().as_uri()  # MLflow would take ./mlruns


def plain_reason(error: BaseException, uri: str) -> str:
    """The cause of a store's failure, in one short line with no credential."""
    text = " ".join(str(error).split()) or type(error).__name__
    secrets = [os.environ.get(f"MLFLOW_TRACKING_{name}") for name in ("PASSWORD", "TOKEN")]
    if password := urlsplit(uri).password:
        secrets += [password, unquote(password)]
    if cause := re.search(r"\[Errno -?\d+\] ([\w ]+)|(Read timed out|Connection to \S+ timed out)", text):
        text = cause[1] or cause[2]
    elif "Invalid Host header" in text:
        return (
            f"it does not answer to the name {urlsplit(uri).hostname}; use its IP address, or add the name "
            "and port to MLFLOW_SERVER_ALLOWED_HOSTS on the server"
        )
    elif re.search(r"error code 40[13]|UNAUTHENTICATED|PERMISSION_DENIED", text):
        return "it refused the login; set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD"
    text = redact(text)
    for secret in filter(None, secrets):
        text = text.replace(secret, MASK)
    return text[:400].rstrip(". ")


def _create_file(uri: str, path: Path) -> None:
    """Create an empty SQLite store, atomically and under a lock, since other processes may try at once."""
    if _is_built(path):
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with exclusive(Path(f"{path}.lock"), _SECONDS_TO_CREATE):
        if not _is_built(path):
            Folder(path.parent).write_bytes(path.name, _empty_store(uri))


def _empty_store(uri: str) -> bytes:
    """The bytes of a new store. It is built in memory, where MLflow's many migrations are much faster."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    name = f"file:{uuid.uuid4().hex}?mode=memory&cache=shared"
    with closing(sqlite3.connect(name, uri=True)) as database, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of a pool that SQLAlchemy picks by itself
        SqlAlchemyStore(f"sqlite:///{name}&uri=true", artifact_root(uri)).engine.dispose()
        return database.serialize()


def _is_built(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _reach_database(uri: str) -> None:
    """Fail at once if the database is down. MLflow would keep trying for 100 seconds."""
    parts = urlsplit(uri)
    port = parts.port or _DATABASE_PORTS.get(parts.scheme.partition("+")[0])
    if parts.hostname and port:
        socket.create_connection((parts.hostname, port), timeout=5).close()
