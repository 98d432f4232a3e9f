"""gs:// through the real gcsfs, against a bucket and a proxy on loopback that fail in every way."""

import asyncio
import os
from types import SimpleNamespace

import fsspec
import numpy as np
import pytest

from distheat.core import network
from distheat.core.errors import RunError, UserError
from distheat.core.storage import Folder
from distheat.readers.files.locations import fetch
from distheat.runs.lock import locked
from distheat.settings.data import ERA5
from tests.core.google_storage import Proxy, Storage, serving
from tests.readers.archive.sources import dates, opened, saved, weather, whole
from tests.readers.flaky_server import FlakyServer, weatherbench_like, write_store

OUT = Folder("gs://studies/run")


@pytest.fixture(autouse=True)
def google(monkeypatch):
    """The only Google that gcsfs can reach. It looks for no credentials, and makes no pause between tries."""
    import gcsfs.core
    import gcsfs.retry

    for name in [name for name in os.environ if name.lower().endswith("_proxy") or "GCSFS" in name]:
        monkeypatch.delenv(name)
    monkeypatch.setitem(fsspec.config.conf, "gcs", {"token": "anon"})
    monkeypatch.setattr(gcsfs.retry, "asyncio", SimpleNamespace(sleep=lambda _: asyncio.sleep(0)))
    monkeypatch.setattr(
        network, "time", SimpleNamespace(sleep=lambda _: None, monotonic=network.time.monotonic)
    )
    with serving(Storage) as server:
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", server.url)
        server.buckets["studies"] = {"run/a": b"0123456789"}
        yield server
    gcsfs.core.GCSFileSystem.clear_instance_cache()


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(network, "SILENT_SECONDS", 0.1)
    monkeypatch.setattr(network, "PATIENCE_SECONDS", 0.1)


@pytest.fixture
def proxy(monkeypatch):
    with serving(Proxy) as server:
        for name in ("http_proxy", "https_proxy"):
            monkeypatch.setenv(name, server.url.replace("://", "://me:hunter2@"))
        yield server


def test_a_run_folder_in_a_bucket(google):
    (OUT / "sub").write_arrays("b.npz", {"x": np.arange(3)})
    with locked(OUT):
        assert OUT.names() == ["a", "lock", "sub"]
        with pytest.raises(UserError, match="Another run"), locked(OUT):
            pass
    assert (OUT / "sub").read_arrays("b.npz")["x"].tolist() == [0, 1, 2]
    assert (OUT.create("a", b"other"), OUT.read_bytes("a")) == (False, b"0123456789")
    OUT.remove("a")
    assert (OUT.exists("a"), (OUT / "absent").names()) == (False, [])


def test_a_read_is_one_request_and_asks_nothing_over_grpc(google):
    assert not hasattr(network.filesystem(OUT.url), "_lookup_bucket_type")
    assert hasattr(fsspec.get_filesystem_class("gs"), "_lookup_bucket_type")  # which is what would ask
    assert (OUT.read_bytes("a"), len(google.asked)) == (b"0123456789", 1)


@pytest.mark.parametrize("fault", ["drop", "cut", "forget", 429, 502, 503])
def test_faults_that_outlast_the_retries_of_gcsfs_change_nothing(google, fault):
    for action, expected in [
        (lambda: OUT.read_bytes("a"), b"0123456789"),
        (lambda: OUT.create("b", b"new"), True),
        (lambda: OUT.exists("b"), True),
        (OUT.names, ["a", "b"]),
    ]:
        google.faults.extend([fault] * 14)
        assert action() == expected
        google.faults.clear()
    assert google.buckets["studies"]["run/b"] == b"new"


@pytest.mark.parametrize("fault", ["stall", "pause"])
def test_a_silent_connection_is_given_up_for_a_new_one(google, monkeypatch, fault):
    monkeypatch.setattr(network, "SILENT_SECONDS", 0.5)
    google.faults.append(fault)
    assert OUT.read_bytes("a") == b"0123456789"


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("stall", "2 attempts: the server did not answer"), ("drop", "6 attempts"), (429, "6 attempts.*429")],
)
@pytest.mark.slow
def test_a_lasting_fault_ends_with_a_message_and_is_no_absent_file(google, request, fault, cause):
    if fault == "stall":
        request.getfixturevalue("impatient")
    google.always = fault
    for action in (
        lambda: OUT.exists("a"),
        lambda: fetch(network.filesystem(OUT.url), f"{OUT.url}/a"),
        lambda: OUT.write_bytes("a", b"new"),
    ):
        with pytest.raises(RunError, match=f"gs://studies/run/a in {cause}.*same command"):
            action()


def test_an_upload_that_the_server_stops_taking_ends(google, impatient, monkeypatch):
    monkeypatch.setattr(network, "SILENT_SECONDS", 3600)
    monkeypatch.setattr(network, "_SLOWEST_UPLOAD", 1e8)
    google.always = "stall"
    with pytest.raises(RunError, match="did not answer"):
        OUT.write_bytes("large", bytes(30_000_000))  # more than a socket's buffers hold


@pytest.mark.parametrize("status", [401, 403])
def test_a_refusal_is_named_at_once(google, status):
    google.always = status
    with pytest.raises(UserError, match=r"write gs://studies/run/a: access was refused.*credentials\.$"):
        OUT.write_bytes("a", b"")
    assert len(google.asked) == 1
    with pytest.raises(UserError, match=r"access was refused.*anonymous"):
        opened("gs://studies/era5.zarr")


def test_a_missing_bucket_is_named():
    with pytest.raises(UserError, match="bucket does not exist"), locked(Folder("gs://stduies/run")):
        pass
    with pytest.raises(UserError, match="no file or Zarr store at gs://stduies"):
        opened("gs://stduies/era5.zarr")


def test_public_data_is_opened_without_looking_for_credentials():
    assert network.storage_options(ERA5)["token"] == network.storage_options(OUT.url, True)["token"] == "anon"
    assert "token" not in network.storage_options(OUT.url)


def test_the_users_own_options_of_fsspec_are_kept(monkeypatch):
    monkeypatch.setitem(
        fsspec.config.conf, "gs", {"requests_timeout": 7, "session_kwargs": {"trust_env": False}}
    )
    fs = network.filesystem(OUT.url)
    assert (fs.requests_timeout, fs.session_kwargs) == (7, {"trust_env": False})


@pytest.mark.filterwarnings("ignore")
def test_an_archive_comes_whole_through_a_proxy_from_a_bucket_that_falters(google, proxy, tmp_path):
    write_store(weatherbench_like(4)[["2m_temperature"]], tmp_path / "a.zarr")
    weather(4, first="2002-01-01").to_netcdf(tmp_path / "b.nc")
    weather(4, first="2003-01-01", seed=1).to_netcdf(tmp_path / "c.nc", format="NETCDF3_64BIT")
    google.upload(tmp_path, "weather")
    google.faults.extend([None, 429, None, "drop", None, None, "cut", 503] * 100)
    for name in ("a.zarr", "b.nc", "c.nc"):
        served, local = (whole(opened(f"{root}/{name}"))[1] for root in ("gs://weather", tmp_path))
        np.testing.assert_array_equal(served, local)
    assert len(google.asked) > 20
    assert all("Proxy-Authorization" in headers for _, _, headers in google.asked)


def test_a_web_server_is_reached_through_the_proxy_unless_exempt(proxy, tmp_path, monkeypatch):
    (tmp_path / "a").write_bytes(b"content")
    with FlakyServer(tmp_path) as server:
        fs = network.filesystem(server.url)
        assert (fetch(fs, f"{server.url}/a"), len(proxy.asked)) == (b"content", 1)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert (fetch(fs, f"{server.url}/a"), len(proxy.asked)) == (b"content", 1)


@pytest.mark.parametrize(
    ("fault", "kind", "cause"),
    [
        (403, UserError, "proxy refused"),
        (407, UserError, "proxy refused"),
        ("stall", RunError, "did not answer.*proxy"),
        ("drop", RunError, "proxy"),
    ],
)
def test_a_proxy_that_opens_no_tunnel_is_named_without_its_password(
    google, proxy, monkeypatch, request, fault, kind, cause
):
    if fault == "stall":
        request.getfixturevalue("impatient")
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", google.url.replace("http", "https"))
    proxy.always = fault
    with pytest.raises(kind, match=cause) as error:
        OUT.read_bytes("a")
    assert "hunter2" not in str(error.value) and not google.asked


@pytest.mark.filterwarnings("ignore")
def test_a_bucket_laid_out_as_arco_era5(google, tmp_path):
    """Hourly, padded with records that were never written, with an hourly mask and its own word for hPa."""
    filled = weather(3, hours=1, name="geopotential", units="m**2 s**-2", centre=5e4, levels=[500, 700])
    filled["2m_temperature"] = weather(3, hours=1).t2m
    filled["land_sea_mask"] = (0 * filled["2m_temperature"] + 0.25).assign_attrs(units="(0 - 1)")
    filled = filled.sortby("latitude", ascending=False)
    padded = filled.reindex(time=weather(7, hours=1, first="2000-12-30").time)
    padded.level.attrs["units"] = "Hectopascal(hPa)"
    padded.attrs = {"valid_time_start": "2001-01-01", "valid_time_stop": "2001-01-02"}
    padded.attrs["valid_time_stop_era5t"] = "2001-01-03"
    google.upload(write_store(padded, tmp_path / "era5.zarr", steps=1).parent, "gcp-public-data-arco-era5")
    assert "era5.zarr/geopotential/0.0.0.0" not in google.buckets["gcp-public-data-arco-era5"]

    inputs = ["2m_temperature", "geopotential"]
    archive = opened("gs://gcp-public-data-arco-era5/era5.zarr", inputs=inputs)
    plain = opened(saved(tmp_path / "plain", filled), inputs=inputs)
    assert dates(archive) == ["2001-01-01", "2001-01-02", "2001-01-03"]
    np.testing.assert_allclose(whole(archive)[0], whole(plain)[0], rtol=1e-6)
    np.testing.assert_allclose(archive.land_mask(), 0.25, atol=1e-6)
