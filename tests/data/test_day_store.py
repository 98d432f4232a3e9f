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
