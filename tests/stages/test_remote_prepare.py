"""prepare from a store with WeatherBench 2's layout, behind a server that misbehaves."""

import signal
import subprocess
import sys
import time

import pytest
import xarray as xr

import distheat
from tests.readers.flaky_server import FlakyServer, weatherbench_like, write_store
from tests.running import command, succeed
from tests.stages.processes import AS_IN_A_TERMINAL

YEARS, DAYS = (2001, 2002, 2003), 32  # each year's days make one piece
PIECE_CHUNKS = 2 * (DAYS // 2)  # two variables, and two days in a chunk


@pytest.fixture(scope="module")
def study(tmp_path_factory, ray_running):
    """A folder with the store, the settings, and the cube that the local store gives."""
    folder = tmp_path_factory.mktemp("study")
    years = [weatherbench_like(DAYS, f"{year}-01-01", seed=year) for year in YEARS]
    joined = xr.concat(years, "time", data_vars="minimal", coords="minimal", compat="override")
    write_store(joined, folder / "era5.zarr")
    (folder / "study.yaml").write_text(
        f"data: {{source: {folder / 'era5.zarr'}, inputs: [2m_temperature, geopotential], face_size: 4}}\n"
        "splits: {train: 2001, validation: 2002, test: 2003}\n"
    )
    succeed("prepare", folder / "study.yaml", "--out", folder / "local")
    return folder


def arguments(study, server, out):
    return "prepare", str(study / "study.yaml"), f"data.source={server.url}/era5.zarr", "--out", str(out)


def finished_pieces(out):
    return len(list(out.glob("prepare/*/ledger/*.npz")))


def assert_same_cube(study, out):
    xr.testing.assert_equal(distheat.open_cube(out).load(), distheat.open_cube(study / "local").load())


def assert_resumes(study, server, out):
    """Only the pieces that were not finished are fetched.

    Chunks are counted and not requests: in the tests' shared Ray, the failed run's last retries live on.
    """
    finished = finished_pieces(out)
    assert 0 < finished < len(YEARS)
    server.chunks_left = float("inf")
    server.served.clear()
    succeed(*arguments(study, server, out))
    assert len(server.chunk_reads) == (len(YEARS) - finished) * PIECE_CHUNKS
    assert_same_cube(study, out)


def test_dropped_and_delayed_requests_change_nothing(study, tmp_path):
    with FlakyServer(study, drop=0.1) as server:
        assert "Download: up to 6.7 MB" in succeed(*arguments(study, server, tmp_path))
        succeed(*arguments(study, server, tmp_path))
    assert server.faults.total() > 5
    assert list(server.chunk_reads.values()) == [1] * len(YEARS) * PIECE_CHUNKS
    assert_same_cube(study, tmp_path)


def test_prepare_resumes_after_an_outage(study, tmp_path):
    with FlakyServer(study) as server:
        server.chunks_left = 2.5 * PIECE_CHUNKS
        status, text = command(*arguments(study, server, tmp_path))
        assert status == 1
        assert "run the same command to resume" in text
        assert_resumes(study, server, tmp_path)


@pytest.mark.slow
def test_prepare_resumes_after_ctrl_c(study, tmp_path):
    with FlakyServer(study) as server:
        server.chunks_left = 2.5 * PIECE_CHUNKS
        line = [sys.executable, "-c", AS_IN_A_TERMINAL, *arguments(study, server, tmp_path)]
        with subprocess.Popen(line) as process:
            while process.poll() is None and not finished_pieces(tmp_path):
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
        assert process.returncode == 130
        assert_resumes(study, server, tmp_path)
