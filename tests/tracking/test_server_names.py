"""The names under which mlflow/serve.py answers, tried on MLflow's own check of them."""

import runpy
import socket
import threading
from pathlib import Path

import flask
import pytest
from werkzeug.serving import make_server

from tests.tracking.tracked import log_study

FOLDER = Path(__file__).parents[2] / "mlflow"


def guarded_app(monkeypatch, host):
    from mlflow.server.security import init_security_middleware

    monkeypatch.syspath_prepend(FOLDER)
    for name, value in runpy.run_path(str(FOLDER / "serve.py"))["own_names"](host, 5000).items():
        monkeypatch.setenv(name, value)
    app = flask.Flask(__name__)
    app.post("/api/2.0/ask")(lambda: "answer")
    init_security_middleware(app)
    return app


@pytest.mark.parametrize(
    ("host", "name", "status"),
    [
        ("0.0.0.0", "10.10.0.7:5000", 200),
        ("0.0.0.0", f"{socket.gethostname()}:5000", 200),
        ("0.0.0.0", "stranger.example:5000", 403),
        ("tracking.example", "tracking.example:5000", 200),
        ("tracking.example", "192.168.1.4:5000", 200),
        ("127.0.0.1", "localhost:8000", 200),
        ("127.0.0.1", "10.10.0.7:5000", 403),
    ],
)
def test_clients_are_answered_under_the_servers_names_only(monkeypatch, host, name, status):
    client = guarded_app(monkeypatch, host).test_client()
    assert client.post("/api/2.0/ask", headers={"Host": name}).status_code == status


def test_the_ui_works_under_the_machines_name_and_other_pages_may_not_write(monkeypatch):
    client, own = guarded_app(monkeypatch, "0.0.0.0").test_client(), f"{socket.gethostname()}:5000"
    for page, status in ((own, 200), ("10.10.0.99:5000", 403)):
        headers = {"Host": own, "Origin": f"http://{page}"}
        assert client.post("/api/2.0/ask", headers=headers).status_code == status


def test_a_refused_name_is_not_blamed_on_the_login(monkeypatch, tmp_path):
    server = make_server("127.0.0.2", 0, guarded_app(monkeypatch, "127.0.0.1"))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        problem = log_study(f"http://127.0.0.2:{server.port}", tmp_path).problem
    finally:
        server.shutdown()
    assert "name 127.0.0.2" in problem and "MLFLOW_SERVER_ALLOWED_HOSTS" in problem
