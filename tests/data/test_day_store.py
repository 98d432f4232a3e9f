import numpy as np
import pytest
import xarray as xr

from distheat.core.calendars import Calendar
from distheat.core.errors import UserError
from distheat.core.storage import DamagedFile, Folder
from distheat.data.day_store import DayStore
from distheat.grids.cube import Cube

VALUES = np.random.default_rng(0).normal(size=(2, 3, 24)).astype(np.float32)


@pytest.fixture
def store(tmp_path):
    days, arrays = np.array([58, 59, 70]), {"inputs": {"channel": 3}}
    store = DayStore.create(Folder(tmp_path), "cube", Calendar("360_day"), days, Cube(2), arrays, {})
    store.write("inputs", [59, 70], VALUES)
    return store


def test_zarr_reads_what_we_write(store, tmp_path):
    with xr.open_zarr(tmp_path, consolidated=False, chunks=None) as opened:
        assert opened.inputs.dims == ("time", "channel", "face", "y", "x")
        assert opened.time.values[1].isoformat().startswith("1970-02-30")
        np.testing.assert_array_equal(opened.inputs[1:].values.reshape(2, 3, 24), VALUES)
        np.testing.assert_array_equal(opened.latitude.values.ravel(), Cube(2).latitude)
    np.testing.assert_array_equal(store.read("inputs", [70, 59]), VALUES[::-1])


def test_a_missing_or_altered_chunk_is_never_read_as_values(store, tmp_path):
    with pytest.raises(DamagedFile, match="missing"):
        store.read("inputs", [58])
    chunk = tmp_path / "inputs" / "c.1.0.0.0.0"
    chunk.write_bytes(b"\0\0" + chunk.read_bytes()[2:])
    with pytest.raises(DamagedFile, match="damaged"):
        store.read("inputs", [59])
    with pytest.raises(ValueError, match="no place"):
        store.read("inputs", [60])


def test_a_later_format_is_refused(store):
    group = store.folder.read_json("zarr.json")
    group["attributes"]["format_version"] = 99
    store.folder.write_json("zarr.json", group)
    with pytest.raises(UserError, match="upgrade"):
        DayStore.open(store.folder, "cube")


def test_missing_cells_take_no_room_in_a_compressed_store_that_zarr_reads(tmp_path):
    values = np.random.default_rng(0).normal(size=(1, 6 * 32**2)).astype(np.float32)
    values[:, 600:] = np.nan
    about = "cube", Calendar(), np.arange(2), Cube(32), {"target": {}}, {}
    DayStore.create(Folder(tmp_path), *about, compressed=True).write("target", [1], values)
    assert (tmp_path / "target/c.1.0.0.0").stat().st_size < 4 * 650
    np.testing.assert_array_equal(DayStore.create(Folder(tmp_path), *about).read("target", [1]), values)
    with xr.open_zarr(tmp_path, consolidated=False, chunks=None) as opened:
        np.testing.assert_array_equal(opened.target[1].values.ravel(), values[0])


def test_a_store_that_an_earlier_release_began_stays_uncompressed(store):
    again = DayStore.create(
        store.folder, "cube", store.calendar, store.days, Cube(2), {"inputs": {"channel": 3}}, {}, True
    )
    assert not again.is_compressed
    np.testing.assert_array_equal(again.read("inputs", [59, 70]), VALUES)
