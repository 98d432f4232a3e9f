"""A released run folder, whose cube lacks the days before the test, gets them as its warning says."""

import re
import tarfile
from pathlib import Path

import pytest

from distheat.core.storage import Folder
from distheat.runs.outputs import open_finished
from tests.running import succeed

HERE = Path(__file__).parent


@pytest.mark.slow
def test_the_remedy_adds_them_and_trains_nothing(tmp_path, ray_running):
    with tarfile.open(HERE / "3.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    run, options = tmp_path / "run", (HERE / "study.yaml", "--out", tmp_path / "run")
    warned = " ".join(succeed("prepare", *options).split())
    Path(re.search(r"To add those, delete (\S+)", warned)[1]).unlink()
    text = succeed("run", *options)
    assert "train: already done" in text and "To add those" not in text
    assert len(open_finished(Folder(run)).prepared.lead_in) == 91  # and the first sample's four input days
