"""One truth, saved in random layouts, must always be read back as it was."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.readers.archive import sources
from tests.readers.forecasts.ensembles import DAY, assert_holds, ensemble, opened

HOUR = np.timedelta64(1, "h")


def picker(seed):
    random = np.random.default_rng(seed)
    return random, lambda *choices: choices[random.integers(len(choices))]


def shuffled(data, random):
    """With its axes in any order, and each in any direction."""
    directions = {dim: slice(None, None, random.choice([1, -1])) for dim in data.dims}
    return data.isel(directions).transpose(*map(str, random.permutation(data.dims)))


def time_axis(times, pick, bounds=None):
    """The times as numbers from some origin, with their attributes, and the bounds in the same units."""
    unit, step = pick(("days", DAY), ("hours", HOUR), ("seconds", np.timedelta64(1, "s")))
    origin, zone = pick("1900-01-01", "1970-01-01", "2001-01-03"), pick(0, 0, 5)
    units = f"{unit} since {origin}" + (
        f" 00:00:00 +0{zone}:00" if zone else pick("", " 00:00", "T00:00:00Z")
    )
    zero = np.datetime64(origin) - zone * HOUR
    return (times - zero) / step, {"units": units}, None if bounds is None else (bounds - zero) / step


@pytest.mark.parametrize("seed", range(30))
def test_an_archive(tmp_path, seed):
    random, pick = picker(seed)
    truth = sources.weather(8, seed=seed).t2m
    expected = sources.whole(sources.opened(sources.saved(tmp_path / "plain", truth)))[1]

    hours = pick(24, 24, 12, 6, 3)
    cycle = xr.DataArray(4 * np.cos(2 * np.pi * np.arange(0, 24, hours) / 24) * (hours < 24), dims="step")
    values = (truth + cycle).transpose("time", "step", ...).values.reshape(-1, *truth.shape[1:])
    begins = truth.time.values[0] + np.arange(len(values)) * hours * HOUR
    stamp = pick(None, 0, 0.5, 1)  # where in its period a mean is stamped; None if it has no bounds
    (tmp_path / "random").mkdir()
    cuts = np.sort(random.choice(np.arange(2, len(values) - 1, 2), pick(0, 1, 2), replace=False))
    for number, part in zip(random.permutation(9), np.split(np.arange(len(values)), cuts), strict=False):
        time, north, east = pick("time", "valid_time"), pick("lat", "latitude"), pick("lon", "longitude")
        units, scale, offset = pick(("K", 1, 0), ("degC", 1, -273.15), ("degrees F", 1.8, -459.67))
        stamps = begins[part] + np.timedelta64(round((stamp or 0) * hours * 60), "m")
        numbers, attributes, ends = time_axis(stamps, pick, begins[part, None] + np.array([0, hours]) * HOUR)
        longitude = pick(sources.LONGITUDE, (sources.LONGITUDE + 180) % 360 - 180)
        coords = {time: (time, numbers, attributes), north: sources.LATITUDE, east: longitude}
        field = xr.DataArray(values[part] * scale + offset, coords, list(coords), attrs={"units": units})
        field = field.sortby(east).expand_dims(pick({}, {"height": [2.0]}, {"number": [0]}))
        name = pick("t2m", "tas", "T2M", "2m_temperature")
        dataset = shuffled(field, random).to_dataset(name=name)
        if stamp is not None:
            dataset["bounds"] = xr.DataArray(ends, {time: numbers}, (time, "nb"))
            dataset[time].attrs = attributes | {"bounds": "bounds"}
        packing = {
            "dtype": "int16",
            "scale_factor": 0.002,
            "add_offset": 285 * scale + offset,
            "_FillValue": -32767,
        }
        encoding = {name: pick({}, {"dtype": "float32"}, packing)}
        if form := pick("NETCDF4", "NETCDF3_64BIT", None):
            dataset.to_netcdf(tmp_path / "random" / f"{number}.nc", format=form, encoding=encoding)
        else:
            dataset.to_zarr(tmp_path / "random" / f"{number}.zarr", zarr_format=2, encoding=encoding)
    archive = sources.opened(str(tmp_path / "random"))
    assert sources.dates(archive) == [f"2001-01-0{day}" for day in range(1, 9)]
    assert_allclose(sources.whole(archive)[1], expected, atol=2e-3)


def as_table(data, path, pick, random):
    """Long, or wide in its members, in some country's conventions."""
    table = data.to_dataframe().reset_index().sample(frac=1, random_state=random)
    if (member := next((dim for dim in ("member", "number") if dim in data.dims), None)) and pick(0, 1):
        keys = [name for name in table if name not in (member, data.name)]
        table = table.pivot(index=keys, columns=member, values=data.name)
        table = table.reset_index()
    table = table.rename(columns={"lead": f"lead ({data.lead.units})"} if "lead" in data.coords else {})
    delimiter, decimal = pick((",", "."), (";", ","), ("\t", "."), ("|", ","))
    form = pick("%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d %b %Y", "%Y%m%d%H")
    text = table[list(random.permutation(table.columns))].to_csv(
        index=pick(True, False),
        sep=delimiter,
        decimal=decimal,
        date_format=form,
        lineterminator=pick("\n", "\r\n"),
    )
    path.write_bytes(
        (pick("", "Daily values\n\n", "# a note\n") + text).encode(pick("utf-8", "utf-16", "cp1252"))
    )


def stored(data, path, pick, random):
    data, form = shuffled(data, random), pick(".csv", ".csv", ".nc", ".zarr")
    if form == ".csv":
        as_table(data, path.with_suffix(form), pick, random)
    elif form == ".nc":
        data.to_netcdf(path.with_suffix(form))
    else:
        objects = {name: one.astype(object) for name, one in data.coords.items() if one.dtype.kind == "U"}
        data.assign_coords(objects).to_zarr(path.with_suffix(form), zarr_format=2)


@pytest.mark.parametrize("seed", range(30))
def test_an_ensemble(tmp_path, seed):
    random, pick = picker(seed)
    sites = pick(
        {}, {"station": ["Bern", "Genève", "Zürich"]}, {"latitude": [10.5, 20.5], "longitude": [5.5, 355.5]}
    )
    forecast, obs = ensemble(sites, first="2001-01-10", last="2001-02-20", seed=seed)
    layout = forecast.assign_coords(lead=pick(forecast.lead, ("lead", [24, 48], {"units": "hours"})))
    layout["member"] = [f"{prefix}{n}" for prefix in [pick("m", "ens_")] for n in range(4)]
    layout, axis = layout.rename(pick("forecast", "t2m")), pick("lead", "member", *sites)
    (tmp_path / "f").mkdir()
    for number, part in enumerate(np.array_split(np.arange(layout.sizes[axis]), pick(1, 1, 2))):
        one = layout.isel({axis: part}).rename(member=pick("member", "number"))
        if pick(0, 1):
            ahead = one.lead.drop_attrs() * (DAY if one.lead.units == "days" else HOUR)
            one = one.assign_coords(valid_time=(("time", "lead"), (one.time + ahead).values))
        stored(
            one.rename(time=pick("init_time", "start", "time")),
            tmp_path / "f" / f"part{'ab'[number]}",
            pick,
            random,
        )
    stored(obs.rename(pick("obs", "t2m")).rename(time=pick("time", "date")), tmp_path / "obs", pick, random)
    assert_holds(opened(tmp_path / "f" / "*", obs=str(next(tmp_path.glob("obs.*")))).cases, forecast, obs)
