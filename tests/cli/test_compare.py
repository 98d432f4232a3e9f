import io
import json
import socket
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from distheat.cli.compare import compare
from distheat.core.errors import RunError, UserError
from distheat.core.storage import Folder
from distheat.settings.compute import TrackingSettings
from distheat.tracking.store import open_client
from distheat.tracking.tracker import Tracker
from tests.tracking.tracked import about, log_study, results

AWKWARD = "=[red]a:smile:"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Two finished studies, beside one that was deleted and one that failed."""
    home = tmp_path_factory.mktemp("compare")
    uri = f"sqlite:///{home}/mlflow.db"
    log_study(uri, home / "narrow", facts=about("narrow"), found=results(10.0))
    wide = results(20.5)
    wide.summary.update(tuning_lead=3, p_flag={"0.9": "edge"})
    log_study(uri, home / "wide", facts=about(AWKWARD, model={"width": 32}), found=wide, experiment="other")
    open_client(uri).delete_run(log_study(uri, home / "deleted", facts=about("deleted")).run_id)
    log_study(uri, home / "failed", facts=about("failed")).end("FAILED")
    Tracker(TrackingSettings(uri=uri), Folder(home / "running")).begin("one", about("running"))
    return home


def as_table(capsys, home, **options):
    compare([str(home / "narrow")], csv=True, **options)
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


def test_finished_studies_are_compared(home, capsys):
    table = as_table(capsys, home)
    assert list(table.run) == [f"'{AWKWARD}"] * 2 + ["narrow"] * 2
    columns = ["lead", "p_opt", "test_ri", "ri_low", "ri_high", "slope", "intercept"]
    assert table[table["quantile"] == 0.9][columns].values.tolist() == [
        [3, 20.5, 2.5, 1, 4, 6, -2],
        [7, 10, 2.5, 1, 4, 6, -2],
    ]
    assert table[table["quantile"] == 0.98][["p_opt", "test_ri", "r2"]].isna().all(axis=None)


def test_the_tables_keep_names_flags_and_caveats(home, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{home}/mlflow.db")
    compare()
    shown = capsys.readouterr().out
    for text in (AWKWARD, "(simulated)", "20.5 edge", "+2.5 [+1.0, +4.0]", "undefined", "differ in data"):
        assert text in shown


def test_a_filter_selects_studies(home, capsys):
    assert set(as_table(capsys, home, where="params.`model.width` = '8' AND tags.lead = '7'").run) == {
        "narrow"
    }
    with pytest.raises(UserError, match="Widen --where"):
        as_table(capsys, home, where="params.seed = '1'")
    with pytest.raises(UserError, match="cannot read the filter"):
        as_table(capsys, home, where="width is large")


def test_the_sql_query_gives_the_same_rows(home, capsys):
    query = (Path(__file__).parents[2] / "mlflow" / "compare.sql").read_text()
    with closing(sqlite3.connect(home / "mlflow.db")) as database:
        queried = pd.read_csv(io.StringIO(pd.read_sql(query, database).to_csv(index=False)))
    pd.testing.assert_frame_equal(queried.drop(columns="run"), as_table(capsys, home).drop(columns="run"))


def test_an_absent_store_is_named_and_not_made(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    with pytest.raises(UserError, match="no MLflow store"):
        compare()
    with pytest.raises(UserError, match="has no MLflow run"):
        compare([str(tmp_path)])
    assert not list(tmp_path.iterdir())


def test_a_server_is_asked_only_if_the_user_named_it(home, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        state = json.loads((home / "narrow" / "tracking.json").read_text())
        state["runs"][0]["store"] = f"http://{address}"
        (tmp_path / "tracking.json").write_text(json.dumps(state))
        with pytest.raises(UserError, match="Set MLFLOW_TRACKING_URI"):
            compare([str(tmp_path)])
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://ana:hunter2@{address}")
        with pytest.raises(RunError, match="Connection refused") as failure:
            compare([str(tmp_path)])
    assert "hunter2" not in str(failure.value)
