"""Starts a team's MLflow server: runs in PostgreSQL, artifacts in object storage. Ctrl-C stops it.

The database is the one in MLFLOW_BACKEND_STORE_URI or, with --data, a PostgreSQL of its own.
"""

import argparse
import ipaddress
import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import psutil
from own_postgres import own_postgres

from distheat.core.errors import DistheatError, UserError
from distheat.core.storage import Folder
from distheat.tracking.state import PRIVATE_ENVIRONMENT
from distheat.tracking.store import plain_reason, quieten_mlflow, with_driver


def arguments() -> argparse.Namespace:
    """The options of the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "artifacts", type=lambda text: Folder(text).url, help="s3://BUCKET/PATH, gs://BUCKET/PATH or a folder"
    )
    parser.add_argument("--data", type=Path, help="the folder of its own PostgreSQL; made if absent")
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: loopback)")
    parser.add_argument("--port", type=int, default=5000)
    parser.add_argument("--auth", action="store_true", help="ask every client for a login")
    return parser.parse_args()


def check_address(host: str, port: int, auth: bool) -> None:
    """Refuse an address that cannot be listened on, and warn of one that is open to others."""
    try:
        with socket.create_server((host, port)) as listener:
            private = ipaddress.ip_address(listener.getsockname()[0]).is_loopback
    except (OSError, OverflowError) as error:
        raise UserError(f"Cannot listen on {host}:{port}: {error}. Change --host or --port.") from error
    if not private and not auth:
        print(f"Warning: whoever reaches {host}:{port} can read and delete every run. Add --auth.")


def check_artifacts(url: str) -> None:
    """Refuse a folder that cannot be listed. MLflow would start, and fail at the end of somebody's run."""
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    try:
        get_artifact_repository(url).list_artifacts()
    except Exception as error:  # each cloud's client has its own
        raise UserError(
            f"Cannot list the artifacts' folder: {plain_reason(error, url)}. "
            "Create the bucket, and give this process the cloud's credentials."
        ) from error


def own_names(host: str, port: int) -> dict[str, str]:
    """The variables that say under which names MLflow answers, and from which pages a browser may write."""
    from mlflow.server.security_utils import get_private_ip_patterns

    names = [host]
    if host == "0.0.0.0":
        links = [link for links in psutil.net_if_addrs().values() for link in links]
        names += [socket.gethostname(), *(link.address for link in links if link.family == socket.AF_INET)]
    addresses = [f"{name}:{port}" for name in names]
    # Naming any host drops MLflow's own allowance of private addresses.
    private = [] if host in ("127.0.0.1", "localhost") else get_private_ip_patterns()
    return {
        "MLFLOW_SERVER_ALLOWED_HOSTS": ",".join([*addresses, "localhost:*", "127.0.0.1:*", *private]),
        "MLFLOW_SERVER_CORS_ALLOWED_ORIGINS": ",".join(f"http://{address}" for address in addresses),
    }


def login_environment(database: str, scratch: Path) -> dict[str, str]:
    """The variables that turn logins on. Users live in the same database.

    A checked password is remembered for a minute, since hashing is slow.
    """
    settings = scratch / "auth.ini"
    settings.write_text(
        "[mlflow]\ndefault_permission = EDIT\nadmin_username = admin\nauth_cache_ttl_seconds = 60\n"
        f"database_uri = {database.replace('%', '%%')}\n"
    )
    return {
        "MLFLOW_AUTH_CONFIG_PATH": str(settings),
        "MLFLOW_FLASK_SERVER_SECRET_KEY": secrets.token_hex(32),
    }


def serve(options: argparse.Namespace, stack: ExitStack) -> int:
    """Run the server until it ends, and return its exit status."""
    database = os.environ.get("MLFLOW_BACKEND_STORE_URI")
    if bool(database) == bool(options.data):
        raise UserError("Either give --data FOLDER or set MLFLOW_BACKEND_STORE_URI, and not both.")
    check_address(options.host, options.port, options.auth)
    users_environment = dict(os.environ)
    quieten_mlflow()
    check_artifacts(options.artifacts)
    database = with_driver(database or stack.enter_context(own_postgres(options.data)))
    scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    address = f"{socket.gethostname() if options.host == '0.0.0.0' else options.host}:{options.port}"
    defaults = {
        **own_names(options.host, options.port),
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_WORKERS": "4",
    } | (login_environment(database, scratch) if options.auth else {})
    # The database's URI may hold a password, so it is not an argument, which every user can read.
    environment = defaults | users_environment | PRIVATE_ENVIRONMENT | {"MLFLOW_BACKEND_STORE_URI": database}
    command = [sys.executable, "-m", "mlflow", "server", "--artifacts-destination", options.artifacts]
    command += ["--host", options.host, "--port", str(options.port)]
    # Under gunicorn MLflow serves tracking alone, without the assistant that runs commands on this machine.
    command += ["--gunicorn-opts", "--threads 4 --timeout 300 --graceful-timeout 5 --no-control-socket"]
    command += ["--app-name", "basic-auth"] if options.auth else []
    server = subprocess.Popen(command, env=environment, cwd=scratch, start_new_session=True)
    stack.callback(server.wait)
    stack.callback(server.terminate)
    print(f"Starting. Clients set MLFLOW_TRACKING_URI=http://{address}", flush=True)
    return server.wait()


def main() -> int:
    """Serve until stopped, and return the exit status."""
    options = arguments()
    for stop in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(stop) != signal.SIG_IGN:  # as it is under nohup
            signal.signal(stop, signal.default_int_handler)
    try:
        with ExitStack() as stack:
            return serve(options, stack)
    except KeyboardInterrupt:
        return 0
    except DistheatError as error:
        print(error, file=sys.stderr)
        return error.exit_status


if __name__ == "__main__":
    sys.exit(main())
