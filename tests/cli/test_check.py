import os
import subprocess
import sys

import numpy as np
import pytest
import zarr

from distheat.commands import check
from tests.readers.archive.sources import saved, weather
from tests.readers.flaky_server import FlakyServer, weatherbench_like, write_store
from tests.running import command, succeed

# file: (what is found, why it cannot be trained on). Each was read off the file's own header.
FORMATS = {
    "cds_new_download.zip": (
        [
            "t2m: 2m_temperature; K",
            "u10:",
            "v10:",
            "sp:",
            "77 latitudes × 91 longitudes",
            "standard",
            "5 days",
        ],
        ["too short"],
    ),
    "cds_new_levels.nc": (
        [
            "z: geopotential",
            "37 levels",
            "5 latitudes × 5 longitudes",
            "standard",
            "every hour; 5 incomplete",
        ],
        ["no complete day", "lacks 2m_temperature"],
    ),
    "cds_old_mask_and_soil.nc": (
        ["swvl1: volumetric_soil_water_layer_1", "lsm: land_sea_mask", "5° × 5°", "global", "every 6 hours"],
        ["too short", "lacks 2m_temperature"],
    ),
    "cds_old_members_levels.nc": (
        ["q: specific_humidity", "225, 400, 600, 775, 875, 975 hPa", "13 latitudes × 11", "every 3 hours"],
        ["no complete day", "'number' with 10 values", "lacks 2m_temperature"],
    ),
    "cds_old_packed_2t.nc": (
        ["t2m: 2m_temperature", "91 latitudes × 180", "global", "(2018-09-24), a single time step"],
        ["too short"],
    ),
    "cmip_360day_tas.nc": (
        ["tas: 2m_temperature", "4 latitudes × 5", "360_day", "2015-01-01 to 2019-12-30"],
        ["too coarse"],
    ),
    "cmip_global_one_day_tas.nc": (
        ["tas: 2m_temperature", "128 latitudes × 256 longitudes, Gaussian", "global", "standard"],
        ["too short"],
    ),
    "cmip_noleap_tas.nc": (["tas: 2m_temperature", "2 latitudes × 3", "noleap", "3,650 days"], ["too small"]),
    "era5_members_levels.grib": (
        [
            "z: geopotential",
            "t: temperature",
            "500, 850 hPa",
            "61 latitudes × 120",
            "global",
            "every 12 hours",
        ],
        ["too short", "'number' with 10 values", "lacks 2m_temperature"],
    ),
    "era5_wb2_names_one_step.nc": (
        ["specific_humidity", "37 levels", "32 latitudes × 64 longitudes, Gaussian", "global", "1959-01-02"],
        ["too short", "lacks 2m_temperature"],
    ),
    "ncep_regional_6h.zarr": (
        ["air: 4xDaily Air temperature", "25 latitudes × 53", "standard", "730 days", "every 6 hours"],
        ["lacks 2m_temperature"],
    ),
}
REASONS = {reason for _, reasons in FORMATS.values() for reason in reasons}


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "study.yaml"
    path.write_text(
        f"data: {{source: {tmp_path / 'files'}, inputs: 2m_temperature, face_size: 4}}\n"
        "splits:\n"
        "  train: [2001-01-01, 2001-01-30]\n"
        "  validation: [2001-01-31, 2001-02-19]\n"
        "  test: [2001-02-20, 2001-03-11]\n"
    )
    saved(tmp_path / "files", weather(70))
    return path


def test_every_sample_file_is_listed_here(shared_data):
    assert set(os.listdir(shared_data / "formats")) == set(FORMATS)


@pytest.mark.parametrize("name", FORMATS)
def test_sample_files_are_described_and_refused_for_the_right_reasons(shared_data, tmp_path, name):
    (tmp_path / "one.yaml").write_text(f"data: {{source: {shared_data / 'formats' / name}}}")
    status, text = command("check", tmp_path / "one.yaml")
    described, _, error = text.partition("Error:")
    found, reasons = FORMATS[name]
    assert status == 2
    assert [words for words in found if words not in described] == []
    assert {reason for reason in REASONS if reason in error} == set(reasons)


def test_a_sound_source_is_described_with_its_samples_and_sizes(config):
    saved(
        config.parent / "files",
        (weather(70, hours=6) - 273.15).assign(t2m=lambda d: d.t2m.assign_attrs(units="degC")),
    )
    text = succeed("check", config)
    for words in (
        "read from t2m, converted from degC, daily mean of values every 6 hours",
        "train: 15 (",  # 30 days, less the 15 that follow a sample's first
        "validation: 9 (",  # 20 days, less 11: its inputs may precede it
        "test: 9 (",
        "Download  nothing",
        "Disk      about",
        "Memory    about",
        "examined on 70 days",
    ):
        assert words in text


def test_bad_days_are_reported_and_taken_out_of_the_samples(config):
    dataset = weather(70)
    dataset.t2m[1] = np.nan
    saved(config.parent / "files", dataset)
    text = succeed("check", config)
    assert "is all NaN on 1 day (2001-01-02)" in text
    assert "without those days: train 13, validation 9, test 9" in text


def test_a_large_source_is_sampled_and_check_says_so(config, monkeypatch):
    monkeypatch.setattr(check, "SAMPLED_BYTES", 1)
    monkeypatch.setattr("distheat.readers.archive.archive.PIECE_DAYS", 10)
    assert "examined on 10 days (2001-01-01 to 2001-01-10); prepare examines the rest" in succeed(
        "check", config
    )


def test_the_download_is_shown_without_fetching_a_chunk(config):
    write_store(weatherbench_like(70)[["2m_temperature"]], config.parent / "era5.zarr")
    with FlakyServer(config.parent) as server:
        text = succeed("check", config, f"data.source={server.url}/era5.zarr?token=hunter2")
    assert f"Download  {round(70 * 4 * 24 * 13 * 4 / 1000)} kB" in text
    assert "hunter2" not in text
    assert not server.chunk_reads


def test_weights_are_validated(config, shared_data):
    status, text = command("check", config, f"data.weights={shared_data}/tempestremap/map_LL32x64_CS16.nc")
    assert status == 2
    assert "faces of 16, but data.face_size is 4" in text


@pytest.mark.parametrize(
    ("first", "status", "words"), [("2001-02-20", 0, "covers 8 of the 9"), ("2005-01-01", 2, "overlap")]
)
def test_references_are_validated(config, first, status, words):
    leads = ("prediction_timedelta", np.arange(1, 13) * 24, {"units": "hours"})
    forecasts = (
        weather(20, first=first)
        .expand_dims(prediction_timedelta=12)
        .assign_coords(prediction_timedelta=leads)
    )
    ending = command(
        "check", config, f"evaluate.references.other={saved(config.parent / 'other', forecasts)}"
    )
    assert ending.status == status, ending.text
    assert words in ending.text


def test_names_from_files_stay_text(config):
    dataset = weather(70).assign(other=lambda d: d.t2m.assign_attrs(long_name="[red]<b>\x1b[2J"))
    saved(config.parent / "files", dataset)
    assert "other: [red]<b> [2J; K" in succeed("check", config)


def test_check_loads_neither_ray_nor_jax_nor_mlflow(config):
    code = (
        "import atexit, sys; from distheat.cli import main;"
        "atexit.register(lambda: print('loaded', {'ray', 'jax', 'mlflow'} & set(sys.modules))); main()"
    )
    done = subprocess.run([sys.executable, "-c", code, "check", config], capture_output=True, text=True)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "loaded set()")


def cut_off(folder):
    os.truncate(folder / "part0.nc", 100_000)


def emptied(folder):
    (folder / "part0.nc").unlink()


def empty_store(folder):
    emptied(folder)
    zarr.create_group(folder / "empty.zarr")


MISTAKES = {
    "part0.nc is cut off": (cut_off, []),
    "empty of data": (emptied, []),
    "empty.zarr is empty": (empty_store, []),
    "too small for the network": (lambda folder: saved(folder, weather(70).sel(latitude=slice(0, 30))), []),
    "lacks geopotential": (None, ["data.inputs=[2m_temperature, geopotential]"]),
    "splits.test (2002-01-01 to 2002-12-31) has years outside the data": (None, ["splits.test=2002"]),
    "splits.train (1999-01-01 to 2001-01-30) has years outside": (None, ["splits.train=[1999, 2001-01-30]"]),
    "lies outside the data": (None, ["splits.test=[2001-06-01, 2001-08-31]"]),
    "has no samples": (None, ["splits.test=[2001-02-20, 2001-02-28]"]),
    "The run is too large": (None, ["data.face_size=1024", "model.width=1024", "train.members=100"]),
}


@pytest.mark.parametrize("name", ["check", "run"])
@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_exits_with_2_and_its_cause_before_any_work(config, name, cause):
    spoil, overrides = MISTAKES[cause]
    if spoil:
        spoil(config.parent / "files")
    out = ["--out", config.parent / "out"] * (name == "run")
    status, text = command(name, config, *overrides, *out)
    assert status == 2
    assert cause in text.partition("Error:")[2]
    assert not (config.parent / "out").exists()


@pytest.mark.parametrize("name", ["check", pytest.param("prepare", marks=pytest.mark.slow)])
def test_an_all_nan_field_exits_with_2(config, name, request):
    saved(config.parent / "files", weather(70) * np.nan)
    if name == "prepare":
        request.getfixturevalue("ray_running")
    status, text = command(name, config, *["--out", config.parent / "out"] * (name == "prepare"))
    assert status == 2
    assert "Error: 2m_temperature is all NaN" in text
