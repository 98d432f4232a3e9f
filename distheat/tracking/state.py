"""Which MLflow store a run goes to, and what it has logged there. MLflow is not imported here."""

import os
import sqlite3
from contextlib import closing
from dataclasses import asdict, dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

from distheat.core.errors import UserError
from distheat.core.formats import VERSIONS, check_version
from distheat.core.redaction import redact
from distheat.core.storage import DamagedFile, Folder
from distheat.settings.compute import TrackingSettings

STATE_FILE = "tracking.json"
_SQLITE = "sqlite:///"
_SCHEMES = ("http", "https", "postgresql", "mysql", "mssql", "databricks")

# Nothing is reported to anybody, and nothing is fetched that was not asked for.
PRIVATE_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
}


def resolve_uri(settings: TrackingSettings) -> str:
    """The store's URI, which may hold a password. A SQLite file's path is made absolute."""
    uri = (settings.uri or os.environ.get("MLFLOW_TRACKING_URI", "")).strip()
    if not uri:
        data_home = Path(os.environ.get("XDG_DATA_HOME", ""))
        base = data_home if data_home.is_absolute() else Path.home() / ".local" / "share"
        return _sqlite_uri(base / "distheat" / "mlflow.db")
    if path := sqlite_file(uri):
        return _sqlite_uri(path)
    if "://" not in uri and uri.endswith((".db", ".sqlite", ".sqlite3")) and not uri.startswith("sqlite:"):
        return _sqlite_uri(Path(uri))
    if uri == "databricks" or _names_a_service(uri):
        return uri.rstrip("/")
    origin = "tracking.uri" if settings.uri else "MLFLOW_TRACKING_URI"
    shown = redact(uri) if "://" in uri else uri.rpartition("@")[2]
    raise UserError(
        f"{origin} is {shown!r}, which is neither a server nor a database (MLflow no longer logs to "
        "plain folders). Write http://HOST:PORT or sqlite:///PATH/mlflow.db, or leave it unset."
    )


def sqlite_file(uri: str) -> Path | None:
    """The file of a SQLite store; None for any other kind."""
    path = unquote(uri.removeprefix(_SQLITE).partition("?")[0])
    return Path(path) if uri.startswith(_SQLITE) and path not in ("", ":memory:") else None


def is_server(uri: str) -> bool:
    """Whether the store is reached over HTTP, rather than as a database."""
    return uri.startswith(("http://", "https://"))


def without_login(uri: str) -> str:
    """The store's URI without a user name and password, which is safe to store and to show."""
    return uri if sqlite_file(uri) else redact(uri).replace("://***@", "://")


def _sqlite_uri(path: Path) -> str:
    absolute = os.path.abspath(path.expanduser())
    return _SQLITE + absolute.replace("%", "%25").replace("?", "%3F")


def _names_a_service(uri: str) -> bool:
    try:
        parts = urlsplit(uri)
        _ = parts.port  # raises unless it is a number
    except ValueError:
        return False
    known = "://" in uri and parts.scheme.partition("+")[0] in _SCHEMES
    return known and (bool(parts.hostname) or not is_server(uri))


@dataclass
class LoggedRun:
    """The link from a run folder to one MLflow run, as ``tracking.json`` stores it."""

    store: str
    experiment: str
    identity: str
    name: str | None = None
    run_id: str | None = None
    finished: bool = False
    has_results: bool = False

    @property
    def key(self) -> tuple[str, str, str]:
        """What a later command must share with this run to continue it."""
        return self.store, self.experiment, self.identity


def read_records(out: Folder) -> list[LoggedRun]:
    """The folder's MLflow runs, the latest last.

    If the file is damaged there are none, and a new run is logged.
    """
    try:
        state = out.read_json(STATE_FILE)
        check_version("run", state["format_version"], f"{out}/{STATE_FILE}")
        return [LoggedRun(**record) for record in state["runs"]]
    except (FileNotFoundError, DamagedFile, KeyError, TypeError):
        return []


def write_records(out: Folder, records: list[LoggedRun]) -> None:
    """Store the folder's MLflow runs, the latest last."""
    out.write_json(STATE_FILE, {"format_version": VERSIONS["run"], "runs": list(map(asdict, records))})


def store_of(folder: Folder) -> tuple[str, LoggedRun]:
    """The URI of the store that a run folder last logged to, and its run there."""
    logged = [record for record in read_records(folder) if record.run_id]
    if not logged:
        raise UserError(
            f"{folder} has no MLflow run. Give the folder that was --out of `distheat run` or "
            "`distheat score`, or no folder for the default store."
        )
    record = logged[-1]
    from_environment = os.environ.get("MLFLOW_TRACKING_URI", "").rstrip("/")
    same_store = without_login(from_environment) == record.store
    return from_environment if same_store else record.store, record


def is_logged(settings: TrackingSettings, out: Folder, identity: str, results: bool = True) -> bool:
    """Whether the store holds the folder's finished run of the study with the fingerprint `identity`.

    It must hold the results too, unless `results` is false.
    """
    uri, records = resolve_uri(settings), read_records(out)
    if not records:
        return False
    last = records[-1]
    if last.key != (without_login(uri), settings.experiment, identity) or last.name != settings.name:
        return False
    if last.run_id is None or not last.finished or (results and not last.has_results):
        return False
    if path := sqlite_file(uri):
        return _alive_in_file(path, last.run_id)
    return not (is_server(uri) and _gone_from_server(uri, last.run_id))


def _alive_in_file(path: Path, run_id: str) -> bool:
    query = "SELECT 1 FROM runs WHERE run_uuid = ? AND lifecycle_stage = 'active'"
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as database:
            return database.execute(query, (run_id,)).fetchone() is not None
    except sqlite3.Error:
        return False


def _gone_from_server(uri: str, run_id: str) -> bool:
    """Whether the server says that the run is deleted. One that is down or unclear counts as no."""
    import requests

    user, password, token = (
        os.environ.get(f"MLFLOW_TRACKING_{k}") for k in ("USERNAME", "PASSWORD", "TOKEN")
    )
    try:
        answer = requests.get(
            f"{uri}/api/2.0/mlflow/runs/get",
            params={"run_id": run_id},
            auth=(user, password) if user and password else None,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            timeout=5,
        ).json()
        missing = answer.get("error_code") == "RESOURCE_DOES_NOT_EXIST"
        return missing or answer["run"]["info"]["lifecycle_stage"] == "deleted"
    except (requests.RequestException, AttributeError, KeyError, TypeError):
        return False
