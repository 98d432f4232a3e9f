import shutil

import pandas as pd
import pytest

from distheat.core.errors import UserError
from distheat.settings.loading import load_settings
from distheat.stages.search.candidates import candidates
from distheat.verify.results import table_csv
from tests.running import TINY, succeed


def drawn(space, *overrides):
    return candidates(load_settings(str(TINY), [f"search.space={space}", *overrides]))


def test_lists_are_tried_in_every_combination():
    found = drawn("{model.width: [4, 8], train.loss: [fair, paper]}")
    assert [tuple(values.values()) for values in found] == [
        (4, "fair"),
        (4, "paper"),
        (8, "fair"),
        (8, "paper"),
    ]


def test_an_ablation_changes_one_setting_at_a_time():
    space = "{model.width: [4, 8], train.loss: [paper]}"  # a width of 4 is no change
    assert drawn(space, "search.ablation=true") == [{}, {"model.width": 8}, {"train.loss": "paper"}]
    with pytest.raises(UserError, match="has 4 trials"):
        drawn(space, "search.ablation=true", "search.trials=2")
    with pytest.raises(UserError, match="has a range"):
        drawn("{model.width: {low: 4, high: 8}}", "search.ablation=true")


def test_ranges_are_drawn_by_the_seed():
    space = "{model.width: {low: 4, high: 16}, train.learning_rate: {low: 1e-5, high: 1e-1, log: true}}"
    found = drawn(space, "search.trials=40")
    assert found == drawn(space, "search.trials=40") != drawn(space, "search.trials=40", "seed=1")
    assert {values["model.width"] for values in found} <= set(range(4, 17, 2))
    assert 10 < sum(values["train.learning_rate"] < 1e-3 for values in found) < 30


@pytest.mark.slow
def test_a_search_halves_resumes_logs_and_hands_over(finished_run, tmp_path):
    from mlflow import MlflowClient

    out, store = shutil.copytree(finished_run, tmp_path / "run"), f"sqlite:///{tmp_path}/mlflow.db"
    for chunk in out.glob("prepare/*/cube.zarr/inputs/c.8[3-9]?.*"):  # test days
        chunk.unlink()
    space = "search.space={train.learning_rate: [0.01, 0.02, 1e12, 1e-7]}"
    arguments = ("search", TINY, space, "train.max_steps=100", "search.reduction=2", f"tracking.uri={store}")
    succeed(*arguments, "--out", out)
    trials = pd.read_csv(out / "search" / "trials.csv").set_index("train.learning_rate")
    assert trials.loc[1e12, "outcome"] == "diverged"
    assert (trials.loc[1e-7, "outcome"], trials.loc[1e-7, "steps"] < 100) == ("stopped", True)
    assert load_settings(str(out / "best.yaml")).train.learning_rate == trials["validation_loss"].idxmin()
    assert len(list(out.glob("prepare/*"))) == 1

    weights = {path: path.stat().st_mtime_ns for path in out.glob("train/*/weights.npz")}
    next(out.glob("search/*/trial-4.json")).unlink()
    succeed(*arguments, "--out", out)
    assert pd.read_csv(out / "search" / "trials.csv").set_index("train.learning_rate").equals(trials)
    assert "train: already done" in succeed("train", out / "best.yaml", "--out", out)
    assert weights == {path: path.stat().st_mtime_ns for path in out.glob("train/*/weights.npz")}
    client = MlflowClient(store)
    runs = client.search_runs([client.get_experiment_by_name("distheat").experiment_id])
    assert sum(run.data.tags["distheat.kind"] == "trial" for run in runs) == 4


def test_the_table_of_trials_takes_lists_beside_text():
    table = pd.DataFrame({"model.extra_inputs": [["season"], "=1"]})
    assert table_csv(table) == "model.extra_inputs\n['season']\n'=1\n"
