"""Archives of simulated weather for the benchmarks."""

import os
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numcodecs
import numpy as np
import zarr

from distheat.commands.run import run
from distheat.core.storage import Folder
from distheat.data.prepared import Prepared
from distheat.readers.archive.simulated import simulated_weather
from distheat.runs.record import RunRecord
from distheat.runtime.session import ray_session
from distheat.settings.loading import load_settings

LEVELS = [50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000]


def daily_files(folder, first, last):
    """A NetCDF file for each year, on the 64 × 32 grid."""
    folder.mkdir()
    for year in range(first, last + 1):
        simulated_weather(year, year).to_netcdf(folder / f"{year}.nc")
    return folder


def weatherbench_store(path, days_by_year):
    """The first days of some years, with the grid, steps, levels, chunks and compressor of WeatherBench 2.

    Fine noise on the interpolated fields makes them about as hard to compress as real ones.
    """
    random, first = np.random.default_rng(0), True
    grid = {"latitude": np.linspace(-90, 90, 121), "longitude": np.arange(240) * 1.5}
    for year, days in days_by_year.items():
        coarse = simulated_weather(year, year).isel(time=slice(days))
        coarse["specific_humidity"] = (coarse.geopotential / 1e7).assign_attrs(units="kg kg**-1")
        for day in range(0, days, 2):
            fine = (
                coarse.isel(time=np.repeat([day, day + 1], 4)).sel(grid, method="nearest").assign_coords(grid)
            )
            fine = fine.sel(level=LEVELS, method="nearest").assign_coords(
                level=("level", LEVELS, {"units": "hPa"})
            )
            fine["time"] = fine.time.values + np.arange(8) % 4 * np.timedelta64(6, "h")
            fine = fine.transpose(..., "longitude", "latitude")
            timed = [name for name in fine.data_vars if "time" in fine[name].dims]
            for name in timed:
                noise = 0.01 * float(coarse[name].std()) * random.random(fine[name].shape, np.float32)
                fine[name] = fine[name].copy(data=fine[name].values + noise)
            if first:
                blosc = {"compressors": numcodecs.Blosc("lz4", 5)}
                encoding = {name: {"chunks": fine[name].shape} | blosc for name in timed}
                encoding["time"] = {"units": "hours since 1959-01-01", "chunks": (10_000,)}
                fine.to_zarr(path, zarr_format=2, encoding=encoding)
            else:
                fine[timed].to_zarr(path, append_dim="time")
            first = False
    return path


def repeated(path, steps, time="time"):
    """Lengthens a store of even time steps by linking its chunks again and again, which takes no disk."""
    group = zarr.open_group(path, use_consolidated=False)
    for name, array in group.arrays():
        if array.attrs["_ARRAY_DIMENSIONS"][0] == time:
            own = array.cdata_shape[0]
            array.resize((steps, *array.shape[1:]))
            if name == time:
                array[:] = array[0] + (array[1] - array[0]) * np.arange(steps)
                continue
            for first, *rest in product(range(own, array.cdata_shape[0]), *map(range, array.cdata_shape[1:])):
                ending = "".join(f".{place}" for place in rest)
                os.link(f"{path}/{name}/{first % own}{ending}", f"{path}/{name}/{first}{ending}")
    zarr.consolidate_metadata(path)
    return path


@contextmanager
def prepared_demo(*overrides):
    """The demo's settings with the paper's network, and its cube, with Ray running."""
    settings = load_settings("demo", ["model.network=paper", "train.optimiser=adam", *overrides])
    with ray_session(), TemporaryDirectory() as scratch:
        out = Folder(Path(scratch, "run"))
        run(settings, out, ["prepare"])
        yield settings, Prepared.open(out, RunRecord.existing(out).latest["prepare"]), out
