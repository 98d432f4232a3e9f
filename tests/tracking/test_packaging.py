import pytest

from distheat.core.storage import Folder
from distheat.settings.compute import TrackingSettings
from distheat.tracking.state import resolve_uri
from distheat.tracking.store import open_client
from distheat.tracking.tracker import Tracker
from tests.tracking.tracked import about


def begin(folder):
    tracker = Tracker(TrackingSettings(), Folder(folder))
    tracker.begin("one", about())
    return tracker


def save(path):
    path.mkdir()
    (path / "MLmodel").write_text("flavors: {}")


def models(tracker):
    client = open_client(resolve_uri(TrackingSettings()))
    run = client.get_run(tracker.run_id)
    made = client.search_logged_models([run.info.experiment_id], f"source_run_id = '{tracker.run_id}'")
    assert [output.model_id for output in run.outputs.model_outputs] == [model.model_id for model in made]
    return [
        (
            model.name,
            str(model.status),
            [file.path for file in client.list_logged_model_artifacts(model.model_id)],
        )
        for model in made
    ]


def test_each_run_gets_its_model_once(tmp_path):
    for name in "ab":
        begin(tmp_path / name).log_model(save)
    again = begin(tmp_path / "a")
    again.log_model(lambda _: pytest.fail("saved a second time"))
    assert again.problem is None
    assert models(again) == models(begin(tmp_path / "b")) == [("forecaster", "READY", ["MLmodel"])]


@pytest.mark.parametrize("step", ["log_model_artifacts", "finalize_logged_model", "log_outputs"])
def test_logging_that_was_cut_off_is_completed(tmp_path, monkeypatch, step):
    def lose_connection(*_):
        raise ConnectionError("the server went away")

    first = begin(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(f"mlflow.MlflowClient.{step}", lose_connection)
        first.log_model(save)
    assert "went away" in first.problem
    second = begin(tmp_path)
    second.log_model(save)
    assert models(second) == [("forecaster", "READY", ["MLmodel"])]
