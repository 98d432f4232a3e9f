import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest
import requests

from distheat.cli.compare import ui
from distheat.core.errors import UserError
from tests.tracking.tracked import log_study

DISTHEAT = [sys.executable, "-c", "from distheat.cli import main; main()"]


@contextmanager
def serving(*arguments, **environment):
    """The process of `distheat ui`, and the address that it prints."""
    process = subprocess.Popen(
        [*DISTHEAT, "ui", *arguments, "--port", "0"],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    )
    try:
        line = process.stdout.readline()
        assert line.startswith("Open http://127.0.0.1:"), line
        yield process, line.split()[1]
    finally:
        process.kill()
        process.communicate()


@pytest.mark.slow
def test_it_serves_the_folders_store_on_loopback_from_one_process(tmp_path):
    run_id = log_study(f"sqlite:///{tmp_path}/own.db", tmp_path / "run").run_id
    with serving(tmp_path / "run") as (process, address):
        root = address.partition("/#")[0]
        assert f"/runs/{run_id}" in address and "<html" in requests.get(root).text
        figure = requests.get(f"{root}/get-artifact", {"run_uuid": run_id, "path": "figures/auc.png"})
        assert figure.content == b"picture"
        assert requests.get(root, headers={"Host": "other.example"}).status_code == 403
        watched = psutil.Process(process.pid)
        assert {c.laddr.ip for c in watched.net_connections()} == {"127.0.0.1"} and not watched.children()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0 and "Traceback" not in process.stdout.read()


def test_a_server_has_its_own_ui(monkeypatch, capsys):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://ana:hunter2@127.0.0.1:9")
    ui()
    assert capsys.readouterr().out.endswith("Open http://127.0.0.1:9\n")


def test_mistakes_are_named(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    with pytest.raises(UserError, match="no MLflow store"):
        ui(port=0)
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(UserError, match="already in use"):
        ui(port=taken.getsockname()[1])
