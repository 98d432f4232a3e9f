import numpy as np
import pytest

from distheat.core import network
from distheat.core.errors import RunError, UserError
from distheat.grids.cube import Cube
from distheat.grids.regrid import conservative
from distheat.readers.archive import archive as pieces
from distheat.settings.data import PAPER_INPUTS
from tests.readers.archive.sources import opened, saved, weather, whole
from tests.readers.flaky_server import FlakyServer, weatherbench_like, write_store

DAYS = 14
NEEDED = set(PAPER_INPUTS) - {"wind_speed", "vorticity", "toa_incident_solar_radiation"}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return write_store(weatherbench_like(DAYS), tmp_path_factory.mktemp("served") / "era5.zarr")


@pytest.fixture(autouse=True)
def short_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "REMOTE_PIECE_DAYS", 5)


def test_a_flaky_server_gives_the_local_cube_and_serves_each_chunk_once(store):
    local = opened(str(store), inputs=PAPER_INPUTS)
    with FlakyServer(store.parent, drop=0.2) as server:
        archive = opened(f"{server.url}/era5.zarr", inputs=PAPER_INPUTS)
        assert not server.chunk_reads
        for served, copy in zip(whole(archive), whole(local), strict=True):
            np.testing.assert_array_equal(served, copy)
        np.testing.assert_array_equal(archive.land_mask(), local.land_mask())
    assert set(server.faults) == {"close", "cut", "busy"}
    assert server.variables_read == NEEDED
    assert list(server.chunk_reads.values()) == [1] * (len(NEEDED) * DAYS // 2)
    assert [len(days) for days in archive.pieces(archive.days)] == [4, 4, 4, 2]
    assert archive.download_bytes(archive.days) == 4 * DAYS * (4 * 13 + 2) * 24 * 13 * 4
    assert (local.download_bytes(local.days), archive.local_paths) == (0, [])


def test_derived_speed_equals_the_stored_one_and_the_stored_fields_can_be_asked_for(store):
    derived = opened(str(store), inputs=PAPER_INPUTS)
    stored = opened(
        str(store), inputs=PAPER_INPUTS, names={name: name for name in ("wind_speed", "vorticity")}
    )
    dataset = weatherbench_like(DAYS).sel(level=700).transpose(..., "latitude", "longitude")
    regrid = conservative(dataset.latitude, dataset.longitude, Cube(4))
    for archive, name, units in ((derived, "wind_speed", "m s-1"), (stored, "vorticity", "s-1")):
        values = archive.read(archive.days[:1]).inputs[0, archive.channels.index((name, 700, units))]
        expected = regrid(dataset[name][:4].mean("time"))
        np.testing.assert_allclose(values, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize(("steps", "skipped"), [(1, 0), (6, 0), (8, 4), (10, 2), (100, 0), (8, 1)])
def test_pieces_share_no_chunk_unless_no_midnight_lies_between_chunks(tmp_path, steps, skipped):
    dataset = weatherbench_like(30)[["2m_temperature"]].isel(time=slice(skipped, None))
    write_store(dataset, tmp_path / "a.zarr", steps)
    with FlakyServer(tmp_path) as server:
        archive = opened(f"{server.url}/a.zarr")
        days = np.delete(archive.days, [0, 7, 8, 15])
        groups = archive.pieces(days)
        np.testing.assert_array_equal(np.concatenate([archive.read(group).days for group in groups]), days)
    reads = server.chunk_reads
    assert len(groups) > 1
    assert reads.total() - len(reads) <= (len(groups) - 1 if skipped == 1 else 0)
    assert archive.download_bytes(days) == len(reads) * steps * 24 * 13 * 4


def test_a_chunk_longer_than_memory_allows_is_cut(tmp_path, monkeypatch):
    archive = opened(str(write_store(weatherbench_like(30)[["2m_temperature"]], tmp_path / "a.zarr", 120)))
    monkeypatch.setattr(pieces, "PIECE_BYTES", 3 * archive.day_bytes)
    monkeypatch.setattr(pieces, "LARGEST_PIECE_BYTES", 12 * archive.day_bytes)
    assert [len(days) for days in archive.pieces(archive.days)] == [12, 12, 6]


def test_an_outage_is_an_error_and_never_a_missing_chunk(store, monkeypatch):
    monkeypatch.setattr(network, "ATTEMPTS", 2)
    with FlakyServer(store.parent) as server:
        archive = opened(f"{server.url}/era5.zarr")
        server.chunks_left = 1
        with pytest.raises(RunError, match="run the same command to resume"):
            whole(archive)
    assert max(count for path, count in server.asked.items() if path.startswith("era5.zarr/2m")) == 2


def test_refusals_and_wrong_addresses_are_explained_without_the_secret(store):
    with FlakyServer(store.parent) as server:
        with pytest.raises(UserError, match="no file or Zarr store"):
            opened(f"{server.url}/era6.zarr")
        server.status = 403
        for name in ("era5.zarr", "era5.nc"):
            with pytest.raises(UserError, match="was refused") as refusal:
                opened(f"{server.url}/{name}?token=hunter2")
            assert "hunter2" not in str(refusal.value)


def test_a_netcdf_file_is_read_from_a_flaky_server(tmp_path):
    expected = whole(opened(saved(tmp_path, weather(12))))[1]
    with FlakyServer(tmp_path, drop=0.4, seed=1) as server:
        archive = opened(f"{server.url}/part0.nc")
        np.testing.assert_array_equal(whole(archive)[1], expected)
    assert server.faults


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_files_and_stores_in_a_bucket(bucket, tmp_path):
    weather(4).to_netcdf(tmp_path / "a.nc")
    weather(4, first="2002-01-01", seed=1).to_netcdf(tmp_path / "b.nc", format="NETCDF3_64BIT")
    weather(4, first="2003-01-01", seed=2).to_zarr(tmp_path / "c.zarr", zarr_format=3, consolidated=False)
    bucket.put(f"{tmp_path}/", "weather/all", recursive=True)
    expected = whole(opened(str(tmp_path)))[1]
    for source in (
        "s3://weather/all/*",
        ["s3://weather/all/*.nc", "s3://weather/all/c.zarr"],
        "s3://weather/all",
    ):
        np.testing.assert_array_equal(whole(opened(source))[1], expected)
    with pytest.raises(UserError, match="no file or Zarr store"):
        opened("s3://weather/other.zarr")
