"""A study never writes among its inputs, and never believes inputs that are damaged or half written."""

import subprocess
import sys

import numpy as np
import pytest

import distheat
from distheat.commands.copies import copied
from distheat.commands.score import open_cases
from distheat.commands.score_request import parse_request
from distheat.core.storage import Folder
from distheat.readers.archive.simulated import simulated_weather
from tests.readers.forecasts.ensembles import STATIONS, ensemble, saved
from tests.running import TINY, command

FORECAST, OBS = ensemble(STATIONS, first="2000-01-01", last="2001-06-30", members=4)
PERIODS = {"climatology": "2000", "validation": "2000", "test": "2001-03-01:2001-06-30"}
FLAGS = [word for name, period in PERIODS.items() for word in (f"--{name}", period)]


def files_in(folder):
    return sorted(folder.rglob("*"))


@pytest.mark.parametrize(
    ("source", "out"),
    [("data", "data/f.zarr/study"), ("data/f.zarr", "data/f.zarr"), ("data/**/*.csv", "data/a/b")],
)
def test_score_refuses_a_folder_among_its_inputs(tmp_path, source, out):
    (tmp_path / "data").mkdir()
    saved(FORECAST, tmp_path / "data/f.zarr")
    obs, before = saved(OBS, tmp_path / "obs.nc"), files_in(tmp_path)
    status, text = command("score", tmp_path / source, "--obs", obs, *FLAGS, "--out", tmp_path / out)
    assert status == 2 and "would become part of the ensemble's files" in text
    assert files_in(tmp_path) == before


def test_score_may_lie_in_its_folder_of_files_unless_it_copies_an_object_there(tmp_path):
    (tmp_path / "data").mkdir()
    saved(FORECAST, tmp_path / "data/f.nc")
    obs, out = saved(OBS, tmp_path / "obs.nc"), tmp_path / "data/study"
    with pytest.raises(distheat.DistheatError, match="would become part of the ensemble's files"):
        distheat.score(tmp_path / "data", OBS, **PERIODS, out=out)
    assert not out.exists()
    status, text = command("score", tmp_path / "data", "--obs", obs, *FLAGS, "tune.lead=9", "--out", out)
    assert status == 2 and "tune.lead is 9" in text  # which is found later


@pytest.mark.parametrize("source", ["data", "data/**/*.zarr"])
def test_run_refuses_a_folder_whose_cube_its_source_would_read(tmp_path, source):
    simulated_weather(2000, 2000).isel(time=slice(20)).to_zarr(tmp_path / "data/weather.zarr")
    before = files_in(tmp_path)
    status, text = command("run", TINY, f"data.source={tmp_path / source}", "--out", tmp_path / "data/run")
    assert status == 2 and "would become part of the run's data.source" in text
    assert files_in(tmp_path) == before


def test_a_cut_copy_of_an_object_is_replaced(tmp_path):
    with copied(OBS.to_pandas(), "obs", Folder(tmp_path)):
        (copy,) = tmp_path.iterdir()
    whole = copy.read_bytes()
    copy.write_bytes(whole[: whole.index(b"\n", 500) + 1])
    with copied(OBS.to_pandas(), "obs", Folder(tmp_path)):
        assert copy.read_bytes() == whole


def test_other_units_in_the_weeks_before_the_test_are_refused(tmp_path):
    forecast, obs = ((15 + 3 * values).assign_attrs(units="degC") for values in (FORECAST, OBS))
    is_between = (obs.time >= np.datetime64("2001-01-01")) & (obs.time < np.datetime64("2001-03-01"))
    obs = obs.where(~is_between, obs + 25).assign_attrs(units="degC")
    paths = [str(saved(values, tmp_path / name)) for values, name in ((forecast, "f.nc"), (obs, "o.nc"))]
    with pytest.raises(distheat.DistheatError, match=r"2001-01-0\d.*units .* seem to change"):
        open_cases(parse_request(paths[0], [], obs=paths[1], **PERIODS))


def test_a_file_that_another_program_is_writing_is_not_called_damaged(tmp_path):
    paths = saved(FORECAST, tmp_path / "f.nc"), saved(OBS, tmp_path / "obs.nc")
    hold = "import sys, netCDF4; file = netCDF4.Dataset(sys.argv[1], 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, paths[0]], **pipes) as writer:
        writer.stdout.readline()
        status, text = command("check", paths[0], "--obs", paths[1])
        writer.communicate(b"\n")
    assert status == 2 and "open for writing. Close it there" in text
    assert command("check", paths[0], "--obs", paths[1]).status == 0
