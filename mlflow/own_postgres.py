"""A PostgreSQL that lives as long as the MLflow server. It opens no port, so it needs no password."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distheat.core.errors import RunError, UserError

ACCOUNT = "postgres"  # PostgreSQL refuses to run as root, so root runs it as this user


@contextmanager
def own_postgres(data: Path) -> Iterator[str]:
    """The URI of a server on the files in `data`. Its socket lies in a folder that only we can enter."""
    data = data.expanduser().absolute()
    programs = _programs()
    with tempfile.TemporaryDirectory() as sockets:
        _hand_over(Path(sockets))
        if not (data / "PG_VERSION").exists():
            _make_empty(data)
            _call(programs / "initdb", data, "--username=mlflow", "--auth=trust", "--encoding=UTF8")
        options = f"-c listen_addresses='' -c unix_socket_directories='{sockets}'"
        _call(programs / "pg_ctl", data, "start", "--wait", f"--log={data}/server.log", "-o", options)
        try:
            yield f"postgresql://mlflow@/postgres?host={sockets}"
        finally:
            _call(programs / "pg_ctl", data, "stop", "--wait", "--mode=fast")


def _programs() -> Path:
    """Debian keeps the server's programs off the PATH."""
    pg_ctl = shutil.which("pg_ctl") or max(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default=None)
    if pg_ctl is None:
        raise UserError("PostgreSQL is not installed. Install it, or set MLFLOW_BACKEND_STORE_URI.")
    return Path(pg_ctl).resolve().parent


def _make_empty(data: Path) -> None:
    try:
        data.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"Cannot make {data}: {error.strerror}. Give another --data.") from error
    if any(data.iterdir()):
        raise UserError(f"{data} holds files and no database. Give an empty folder as --data.")
    _hand_over(data)


def _hand_over(folder: Path) -> None:
    if os.geteuid() == 0:
        shutil.chown(folder, ACCOUNT, ACCOUNT)


def _call(program: Path, data: Path, *arguments: str) -> None:
    account = {"user": ACCOUNT, "group": ACCOUNT, "extra_groups": []} if os.geteuid() == 0 else {}
    done = subprocess.run(
        [program, f"--pgdata={data}", *arguments], cwd="/", capture_output=True, text=True, **account
    )
    if done.returncode:
        raise RunError(
            f"{program.name} failed: {' '.join(done.stderr.split())} Check that no other server uses {data}"
            + (f", and that the user {ACCOUNT} can reach it." if account else ".")
        )
