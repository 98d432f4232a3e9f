"""The ERA-Interim fields, saved again in a random mix of the forms that archives take, give one cube."""

import os
import random
import shutil

import cftime
import numpy as np
import pytest
import xarray as xr

from distheat.grids.cube import Cube
from distheat.grids.regrid import conservative
from tests.readers.archive.sources import dates, opened, whole, write_grib

pytestmark = pytest.mark.filterwarnings("ignore")
FORMATS = ("netcdf3", "netcdf4", "zarr2", "zarr3", "grib", "zip")
EXAMPLES = int(os.environ.get("DISTHEAT_FORMS", 36))
DAYS = 3  # of each summer


@pytest.fixture(scope="module")
def original(shared_data):
    files = sorted((shared_data / "erainterim").glob("*.nc"))
    field = xr.concat([xr.load_dataset(file).t2m[40 : 40 + DAYS] for file in files], "time")
    return field.drop_encoding().drop_attrs().assign_coords(time=field.time.dt.floor("D").values)


@pytest.fixture(scope="module")
def expected(original):
    return conservative(original.latitude, original.longitude, Cube(8))(original.values)


def with_steps(field, luck):
    """A daily cycle that averages to nothing, or one value at some hour."""
    step = luck.choice([1, 3, 6, 6, 12, 24, 24, 24])
    hours = np.arange(luck.choice([0, step // 2]), 24, step)
    cycle = 5 * np.cos(2 * np.pi * np.arange(len(hours)) / len(hours)) * (step < 24)
    shifted = [
        (field + swing).assign_coords(time=field.time + np.timedelta64(hour, "h"))
        for hour, swing in zip(hours, cycle, strict=True)
    ]
    return xr.concat(shifted, "time").sortby("time")


def with_grid(field, luck, plain):
    if luck.random() < 0.5:
        field = field.isel(latitude=slice(None, None, -1))
    if luck.random() < 0.5:
        field = field.assign_coords(longitude=(field.longitude + 180) % 360 - 180)
        field = field.sortby("longitude") if plain or luck.random() < 0.7 else field
    if not plain and luck.random() < 0.3:
        again = field.isel(longitude=[0])
        field = xr.concat([field, again.assign_coords(longitude=again.longitude + 360)], "longitude")
    return field.isel(longitude=slice(None, None, -1)) if not plain and luck.random() < 0.2 else field


def with_calendar(field, luck):
    calendar = luck.choice([None, None, "noleap", "360_day"])
    if calendar is None:
        return field
    times = [cftime.datetime(*time.timetuple()[:4], calendar=calendar) for time in field.indexes["time"]]
    return field.assign_coords(time=times)


def in_parts(field, luck):
    count = field.sizes["time"]
    middle, overlap = luck.choice([count // 2, luck.randrange(1, count)]), luck.choice([0, 0, 2])
    places = luck.choice([[range(count)], [range(min(count, middle + overlap)), range(middle, count)]])
    shuffled = luck.random() < 0.3
    parts = [field.isel(time=luck.sample(own, len(own)) if shuffled else list(own)) for own in places]
    return luck.sample(parts, len(parts))


def dressed(field, luck, name):
    """Each file has its own units, axes, names and packing."""
    units, scale, offset = luck.choice(
        [("K", 1, 0), ("kelvin", 1, 0), ("degC", 1, -273.15), ("°F", 1.8, -459.67)]
    )
    field = field * scale + offset
    low, high = float(field.min()), float(field.max())
    if luck.random() < 0.25:
        early = xr.DataArray(np.arange(field.sizes["time"]) < 2, dims="time")
        field = xr.concat([field.where(~early), field.where(early)], "expver").assign_coords(expver=[5, 1])
    for axis, value in (("number", 0), ("height", 2.0)):
        if luck.random() < 0.3:
            field = (
                field.expand_dims({axis: [value]})
                if luck.random() < 0.5
                else field.assign_coords({axis: value})
            )
    field = field.transpose(*luck.sample(field.dims, field.ndim))
    field.attrs = {"units": units, "standard_name": "air_temperature"} if name == "heat" else {"units": units}
    dataset = field.to_dataset(name=name)
    dataset.latitude.attrs, dataset.longitude.attrs = {"units": "degrees_north"}, {"units": "degrees_east"}
    packed = {"scale_factor": (high - low) / 65_000, "add_offset": (high + low) / 2, "_FillValue": -32767}
    dataset[name].encoding = luck.choice(
        [{"dtype": "int16", **packed}, {"dtype": "float32", "_FillValue": 1e20}, {}]
    )
    dataset.time.encoding = {
        "units": luck.choice(["hours", "days"]) + " since 1900-01-01",
        "dtype": "float64",
    }
    names = luck.choice(["time latitude longitude", "valid_time lat lon", "TIME Lat LON", "when row column"])
    return dataset.rename(dict(zip(("time", "latitude", "longitude"), names.split(), strict=True)))


def write(field, form, folder, luck):
    """Returns the settings that lead to the files."""
    field = with_grid(with_steps(field, luck), luck, plain=form == "grib")
    name = luck.choice(["t2m", "T2M", "tas", "2m_temperature", "heat", "mystery"])
    folder.mkdir()
    for number, part in enumerate(in_parts(field if form == "grib" else with_calendar(field, luck), luck)):
        if form == "grib":
            write_grib(folder / f"{number}.grib", part, edition=luck.choice([1, 2]))
        elif form.startswith("zarr"):
            dressed(part, luck, name).to_zarr(folder / f"{number}.zarr", zarr_format=int(form[-1]))
        else:
            kind = "NETCDF3_64BIT" if form == "netcdf3" else "NETCDF4"
            dressed(part, luck, name).to_netcdf(folder / f"{number}.nc", format=kind)
    source = luck.choice([str(folder), f"{folder}/*", [str(path) for path in sorted(folder.iterdir())]])
    if form == "zip":
        source = str(shutil.move(shutil.make_archive(folder, "zip", folder), folder.parent / "download.nc"))
    return {
        "source": source,
        "names": {"2m_temperature": name} if name == "mystery" and form != "grib" else {},
    }


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_every_form_gives_the_same_cube(seed, original, expected, tmp_path):
    settings = write(original, FORMATS[seed % len(FORMATS)], tmp_path / "files", random.Random(seed))
    archive = opened(**settings, face_size=8)
    inputs, target = whole(archive)
    assert dates(archive) == list(original.time.dt.strftime("%Y-%m-%d").values)
    assert np.abs(target - expected).max() < 0.02
    np.testing.assert_array_equal(inputs[:, 0], target)


def test_the_files_as_delivered(shared_data, expected):
    archive = opened(str(shared_data / "erainterim"), face_size=8)
    assert (len(archive.days), dates(archive)[0], dates(archive)[-1]) == (364, "2012-03-03", "2015-08-31")
    assert archive.land_mask() is None
    assert not archive.simulated
    np.testing.assert_allclose(
        archive.read(archive.days[40 : 40 + DAYS]).targets[:, 0], expected[:DAYS], atol=1e-4
    )
