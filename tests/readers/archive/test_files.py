import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from distheat.core import limits
from distheat.core.errors import UserError
from distheat.readers.files.identity import archive_identity
from distheat.settings.data import DataSettings
from tests.readers.archive.sources import opened, reviewed, saved, weather, whole, write_grib


def written(path, form):
    if form == "grib":
        write_grib(path, weather().t2m)
    elif form == "zip":
        shutil.move(shutil.make_archive(path, "zip", saved(path.parent / "inner", weather())), path)
    else:
        weather().to_netcdf(path, format=form, unlimited_dims=["time"] * (form == "NETCDF3_CLASSIC"))
    return str(path)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4", "grib", "zip"])
@pytest.mark.parametrize("kept", [0.01, 0.55, 0.995])
def test_a_cut_off_file_is_named(tmp_path, form, kept):
    path = written(tmp_path / "download.nc", form)
    os.truncate(path, int(kept * os.path.getsize(path)))
    with pytest.raises(UserError, match=r"download\.nc is cut off"):
        opened(path)


@pytest.mark.parametrize(("content", "message"), [(b"", "is empty"), (b"<html>404</html>", "is not NetCDF")])
def test_a_failed_download_is_named(tmp_path, content, message):
    (tmp_path / "a.nc").write_bytes(content)
    with pytest.raises(UserError, match=rf"a\.nc {message}"):
        opened(str(tmp_path))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.filterwarnings("ignore")
def test_a_lost_or_damaged_chunk_never_passes_for_data(tmp_path, version, packed):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 285.0} if packed else {}
    store = tmp_path / "a.zarr"
    weather().to_zarr(store, zarr_format=version, encoding={"t2m": {"chunks": (2, 13, 24), **packing}})
    chunk = store / "t2m" / ("1.0.0" if version == 2 else "c/1/0/0")
    for length in (chunk.stat().st_size - 1, 50, 5, 0):
        os.truncate(chunk, length)
        with pytest.raises(UserError, match="damaged"):
            whole(opened(str(store)))
    chunk.unlink()
    if packed:
        with pytest.raises(UserError, match="lacks the chunk"):
            whole(opened(str(store)))
    else:
        assert reviewed(opened(str(store))).usable.tolist() == [True, True, False, False, True, True]


def test_a_zip_past_the_limit_is_refused_before_unpacking(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    with zipfile.ZipFile(tmp_path / "big.zip", "w") as packed:
        packed.writestr("a.nc", b"small")
        packed.filelist[0].file_size = limits.UNPACKED_ZIP_BYTES + 1
    with pytest.raises(UserError, match="past the limit of 500 GiB"):
        opened(str(tmp_path / "big.zip"))
    assert not (tmp_path / "cache").exists()


def test_a_zip_is_unpacked_only_into_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as packed:
        packed.writestr("../../../../out.nc", bytes(weather().to_netcdf()))
    assert len(opened(str(tmp_path / "a.zip")).days) == 6
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zip", "cache"]


def test_reading_leaves_no_file_open_or_beside_the_source(tmp_path):
    folder = tmp_path / "odd [name] {x}"
    folder.mkdir()
    write_grib(folder / "b.grib", weather(first="2002-01-01").t2m)
    before = whole(opened(saved(folder, weather())))[1]
    assert sorted(os.listdir(folder)) == ["b.grib", "part0.nc"]
    assert not np.array_equal(whole(opened(saved(folder, weather(seed=1))))[1], before)


def test_identity_follows_the_files_and_not_their_order_or_folder(tmp_path):
    def identity(*source):
        return archive_identity(DataSettings(source=[str(one) for one in source]))

    folder = tmp_path / "a"
    first = identity(saved(folder, weather(), weather(first="2002-01-01")))
    assert identity(folder / "part1.nc", folder / "part0.nc") == first
    assert identity(shutil.copytree(folder, tmp_path / "b")) == first
    os.utime(folder / "part0.nc", ns=(0, 0))
    assert identity(folder) == first
    saved(folder, weather(seed=1))
    assert identity(folder) != first


def test_identity_does_not_load_xarray():
    code = "import sys, distheat.readers.files.identity; sys.exit('xarray' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
