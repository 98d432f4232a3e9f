"""A mistake gets status 2 and one message, before Ray starts and with nothing written."""

import pytest

from distheat.core.storage import Folder
from distheat.runs.lock import locked
from distheat.runtime import context as runtime
from tests.running import TINY, command


@pytest.fixture(autouse=True)
def no_ray(monkeypatch):
    monkeypatch.setattr(runtime, "ray_session", lambda *_: pytest.fail("Ray was started"))


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("tune.quantiles=[90]", "write 0.9"),
        ("tune.quantile=[0.9]", "tune.quantiles"),
        ("splits.test=[2001,2002]", "overlap"),
        ("splits.test=[2050,2051]", "2050"),
        ("data.face_size=100000", "face_size"),
        ("data.inputs=[rainbows]", "rainbows"),
        ("data.source=/no/such/file.nc", "/no/such/file.nc"),
        ("train.workers=3", "multiple of train.workers"),
        ("tracking.uri=./mlruns", "tracking.uri"),
        ("compute.address=http://127.0.0.1:8265", "ray job submit"),
    ],
)
def test_bad_settings(override, cause, tmp_path):
    status, text = command("run", TINY, override, "--out", tmp_path / "out")
    assert status == 2
    assert cause in text and text.count("Error:") == 1
    assert not (tmp_path / "out").exists()


def test_somebody_s_own_folder_is_left_alone(tmp_path):
    (tmp_path / "results").mkdir()
    (tmp_path / "results" / "auc.csv").write_text("mine")
    for out in (tmp_path, tmp_path / "results" / "auc.csv"):
        assert command("run", TINY, "--out", out).status == 2
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["mine"]


def test_a_folder_in_use_is_refused(tmp_path):
    with locked(Folder(tmp_path)):
        status, text = command("run", TINY, "--out", tmp_path)
    assert (status, "Another run" in text) == (2, True)


@pytest.mark.parametrize(
    ("space", "cause"),
    [
        ("{tune.lead: [1, 2]}", "cannot vary"),
        ("{model.width: [3]}", "width"),
        ("{train.loss: {low: 0, high: 1}}", "list"),
    ],
)
def test_bad_search_spaces(space, cause, tmp_path):
    status, text = command("search", TINY, f"search.space={space}", "--out", tmp_path / "out")
    assert (status, cause in text) == (2, True)
