"""Released run folders with other networks, users' code and the linear baseline still open."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

import distheat
from distheat.commands.forecast_network import with_network
from distheat.core.storage import Folder
from distheat.data.memory import running_means
from distheat.runs.initial import InitialWeights
from distheat.runs.outputs import open_finished
from tests.released.tables import assert_tables_are_kept
from tests.running import succeed

HERE = Path(__file__).parent


@pytest.fixture(params=sorted(HERE.glob("*.tar.xz")), ids=lambda path: path.name)
def old(request, tmp_path, monkeypatch):
    """The run folder and its settings file. The copies of trained code are where a forecast looks."""
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    return tmp_path / "run", HERE / request.param.name.replace(".tar.xz", ".yaml")


def test_the_stored_weights_give_the_stored_members(old):
    finished = with_network(open_finished(Folder(old[0])), None)
    stored = distheat.open_ensemble(old[0], "validation")
    cube, start = finished.prepared.cube, finished.prepared.starts["validation"][0]
    days = start + np.arange(1 - finished.predictor.target_days, 1)
    held = np.isin(days, np.union1d(finished.prepared.days, finished.prepared.remembered))
    targets = np.full((len(days), len(cube.target_labels), cube.grid.cells), np.nan, np.float32)
    targets[held] = cube.targets(days[held])
    members = finished.predictor.members(start, cube.inputs(days[-4:]), targets)[1]
    expected = stored.forecast.isel(time=0).sel(lead=2).transpose("member", ...).values
    np.testing.assert_allclose(members, expected.reshape(members.shape), atol=1e-5)


@pytest.mark.slow
def test_run_again_it_only_evaluates_and_keeps_its_aucs(old, ray_running):
    run, study = old
    before = distheat.open_results(run).tables["auc"]
    assert {"linear", "unbiased"} & set(before["method"])
    is_current = "skill" in distheat.open_results(run).tables  # then its evaluation and its events stand too
    assert succeed("run", study, "--out", run).count("already done") == 4 + 2 * is_current
    after = distheat.open_results(run).tables["auc"]
    # Rounding in the members swaps a few close cases.
    assert_tables_are_kept({"auc": before}, {"auc": after}, atol=3e-4)


@pytest.mark.parametrize("old", [HERE / "memory.tar.xz"], indirect=True, ids=["memory"])
def test_its_stored_memory_and_weights_still_serve(old, tmp_path):
    prepared = open_finished(Folder(old[0])).prepared
    starts = prepared.starts["test"]
    expected = running_means(starts, prepared.remembered, prepared.anomalies)
    np.testing.assert_allclose(prepared.memory(starts), expected, atol=1e-5)
    initial = InitialWeights.of_run(Folder(old[0]), Folder(tmp_path))
    initial.write(Folder(tmp_path))
    shutil.copy(HERE / "origin-1.json", tmp_path / "origin.json")
    assert InitialWeights.read(Folder(tmp_path)).seen == initial.seen
