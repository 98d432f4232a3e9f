import os
import time
from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest
import ray

from distheat.core.errors import RunError
from distheat.runtime.failures import LOST
from distheat.runtime.streams import stream


def test_work_of_several_megabytes_is_streamed_in_order(ray_running):
    """The description of a 29-year archive is this large, and Ray Data treats such tasks specially."""
    values = np.arange(500_000.0)
    pieces = stream(lambda n: pa.table({"value": [values[-1 - n]]}), 3, cpus=1, retries=0, ordered=True)
    assert [ray.get(piece)["value"][0].as_py() for piece in pieces] == [499_999, 499_998, 499_997]


def test_tasks_wait_for_a_slow_reader(ray_running, tmp_path):
    def work(number):
        (tmp_path / str(number)).touch()
        return pa.table({"value": np.zeros(10_000)})

    with closing(stream(work, 40, cpus=1, retries=0, ordered=True, held_bytes=4 * 80_000)) as pieces:
        next(pieces)
        time.sleep(2)  # in which most of them would run, were they not held back
        assert len(list(tmp_path.iterdir())) < 10


def test_a_task_is_begun_again_after_its_worker_dies_but_not_for_ever(ray_running, tmp_path):
    def work(number):
        with (tmp_path / str(number)).open("a") as marks:
            marks.write("x")
        if number == 1 or (tmp_path / "0").read_text() == "x":
            os._exit(1)
        return pa.table({"value": [number]})

    pieces = stream(work, 2, cpus=1, retries=1, ordered=True, at_once=1)
    assert ray.get(next(pieces))["value"].to_pylist() == [0]
    with pytest.raises(LOST):
        next(pieces)
    assert [(tmp_path / name).read_text() for name in "01"] == ["xx", "xx"]


def test_a_stream_that_makes_no_progress_ends(ray_running, tmp_path):
    def work(_):
        while not (tmp_path / "go").exists():
            time.sleep(0.05)
        return pa.table({"value": [0]})

    try:
        with pytest.raises(RunError, match=r"compute\.stall_seconds \(0\.5\)"):
            list(stream(work, 1, cpus=1, retries=0, stall_seconds=0.5))
    finally:
        (tmp_path / "go").touch()  # Ray Data leaves the task running, on a core that later tests need
