import netCDF4
import numpy as np
import pytest
import xarray as xr

from distheat.core.calendars import Calendar
from distheat.core.storage import Folder
from distheat.report.forecast_file import forecast_netcdf, is_forecast
from distheat.settings.verify import EventSettings
from tests.report.conventions import cf_complaints
from tests.report.made_up import made_up_forecast


def saved(folder, **changes):
    (folder / "f.nc").write_bytes(forecast_netcdf(made_up_forecast(**changes)))
    return folder / "f.nc"


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"calendar": Calendar("360_day"), "longitude": np.arange(72) * 5.0 - 180, "warnings": ("a × b", "c")},
        {"target": "geopotential at 500 hPa", "units": "m2 s-2", "event": EventSettings(tail="cold")},
    ],
)
def test_the_file_passes_a_cf_checker(tmp_path, changes):
    assert cf_complaints(saved(tmp_path, **changes)) == []


def test_the_checker_notices_a_fault(tmp_path):
    with netCDF4.Dataset(saved(tmp_path), "a") as file:
        file["threshold"].units = "warmth"
    assert any("warmth" in complaint for complaint in cf_complaints(tmp_path / "f.nc"))


def test_xarray_reads_the_fields_and_their_dates(tmp_path):
    with xr.open_dataset(saved(tmp_path)) as file:
        assert file["probability"].dims == ("quantile", "lead", "latitude", "longitude")
        np.testing.assert_allclose(file["probability"], made_up_forecast().probability, rtol=1e-6)
        day = file.sel(quantile=0.9, lead=2)
        assert day["time"] == np.datetime64("2015-09-02")
        assert day["forecast_reference_time"] == np.datetime64("2015-08-31")
        assert file["in_season"].values.tolist() == [1, 1, 0, 0]
        assert file["threshold"].units == "K"
        assert (file.simulated, file.distheat_forecast_version) == ("false", 1)


def test_the_file_carries_its_warnings_and_no_credential(tmp_path):
    source = "https://me:hunter2@127.0.0.1/caf\udce9.nc"
    with xr.open_dataset(saved(tmp_path, simulated=True, warnings=("One.", "Two."), source=source)) as file:
        assert file.title.startswith("Simulated weather") and file.simulated == "true"
        assert file.warnings == "One.\nTwo."
        assert "127.0.0.1" in file.input and "hunter2" not in str(file.attrs)


@pytest.mark.parametrize("remote", [False, True])
def test_a_forecast_is_told_from_other_files(tmp_path, remote):
    folder = Folder(f"memory://{tmp_path}" if remote else tmp_path)
    other = bytes(xr.Dataset({"probability": ("x", [0.5])}).to_netcdf(engine="h5netcdf"))
    files = {"ours.nc": forecast_netcdf(made_up_forecast()), "other.nc": other, "a.nc": b"text", "b.nc": b""}
    for name, content in files.items():
        folder.write_bytes(name, content)
    assert [name for name in files if is_forecast(folder, name)] == ["ours.nc"]
