"""mlflow/serve.py, with its own PostgreSQL, artifacts on S3 and logins."""

import sys

import fsspec
import pandas as pd
import psutil
import pytest
import requests
import sqlalchemy

from distheat.tracking.comparison import comparison
from distheat.tracking.store import open_client, with_driver
from tests.cluster.services import BUCKET, MLFLOW, ROOT, family
from tests.tracking.tracked import about, log_study, results

pytestmark = pytest.mark.cluster


def postgres_socket(site):
    return (site.scratch / "postgres" / "postmaster.pid").read_text().splitlines()[4]


@pytest.fixture(scope="module")
def study(site, tmp_path_factory):
    tracker = log_study(MLFLOW, tmp_path_factory.mktemp("study"), facts=about("team"), found=results(12.5))
    assert tracker.problem is None
    return tracker.run_id


def test_artifacts_reach_the_bucket(study):
    stored = fsspec.filesystem("s3", use_listings_cache=False).find(f"{BUCKET}/mlflow")
    assert any(path.endswith(f"{study}/artifacts/figures/auc.png") for path in stored)


def test_the_query_gives_what_compare_does_on_postgres(site, study):
    engine = sqlalchemy.create_engine(
        with_driver(f"postgresql://mlflow@/postgres?host={postgres_socket(site)}")
    )
    with engine.connect() as connection:
        queried = pd.read_sql(sqlalchemy.text((ROOT / "mlflow" / "compare.sql").read_text()), connection)
    engine.dispose()
    numbers = ["quantile", "p_opt", "test_ri", "ri_low", "slope"]
    expected = comparison(open_client(MLFLOW))
    pd.testing.assert_frame_equal(queried[numbers], expected[numbers])
    assert queried[queried.run_id == study].p_opt.iloc[0] == 12.5


def test_a_login_is_needed(site, tmp_path, monkeypatch):
    assert requests.get(f"{MLFLOW}/api/2.0/mlflow/experiments/get?experiment_id=0").status_code == 401
    monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", "not the password")
    assert "refused the login" in log_study(MLFLOW, tmp_path).problem


def test_a_new_user_logs_beside_the_others(site, study, tmp_path, monkeypatch):
    user = {"username": "second", "password": "a long enough password"}
    admin = ("admin", site.secrets["mlflow"])
    requests.post(f"{MLFLOW}/api/2.0/mlflow/users/create", json=user, auth=admin).raise_for_status()
    monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", user["username"])
    monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", user["password"])
    tracker = log_study(MLFLOW, tmp_path)
    assert tracker.problem is None
    assert {study, tracker.run_id} <= set(comparison(open_client(MLFLOW)).run_id)


def test_it_listens_on_loopback_stops_whole_and_keeps_its_runs(site, study):
    postgres = psutil.Process(int((site.scratch / "postgres" / "postmaster.pid").read_text().split()[0]))
    members = [*family(site.mlflow), postgres]
    listening = {c.laddr for member in members for c in member.net_connections() if c.status == "LISTEN"}
    assert listening == {("127.0.0.1", 5000)}
    assert site.stop_mlflow() == 0
    assert psutil.wait_procs(members, timeout=30)[1] == []
    site.start_mlflow()
    assert open_client(MLFLOW).get_run(study).data.metrics["p_opt/q0.9"] == 12.5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["s3://absent", "--data", "db", "--port", "5001"], "Create the bucket"),
        ([f"s3://{BUCKET}", "--data", "db"], "Change --host or --port"),
        ([f"s3://{BUCKET}", "--data", ".", "--port", "5001"], "holds files and no database"),
        ([f"s3://{BUCKET}"], "Either give --data"),
    ],
)
def test_mistakes_are_named(site, arguments, cause):
    assert site.start("mistake", sys.executable, ROOT / "mlflow" / "serve.py", *arguments).wait(120) == 2
    log = site.log("mistake").read_text()
    assert cause in log and "Traceback" not in log
