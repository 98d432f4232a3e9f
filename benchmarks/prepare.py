"""prepare, beside only reading and decoding the same source on the same cores."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import xarray as xr

from benchmarks.archives import repeated, weatherbench_store
from benchmarks.timing import row, side_by_side
from distheat.commands.run import run
from distheat.core.storage import Folder
from distheat.runtime.session import ray_session
from distheat.settings.loading import load_settings


@cache
def source_fields(path):
    return xr.open_zarr(path, chunks=None).drop_vars("land_sea_mask").sel(level=[500, 700])


def read(path, first, end):
    for step in range(first, end, 32):
        source_fields(path).isel(time=slice(step, min(step + 32, end))).compute()


def prepare(settings, scratch):
    run(settings, Folder(mkdtemp(dir=scratch, prefix="run-")), ["prepare"])


def measure(quick=False):
    years = 1 if quick else 2  # of training, beside a quarter of validation and one of test
    days = 365 * years + 182 - years % 2
    with ray_session(), TemporaryDirectory() as scratch:
        import ray

        store = str(repeated(weatherbench_store(Path(scratch, "store.zarr"), {2001: 32}), 4 * days))
        last = 2001 + years
        splits = [f"splits.train=[2001,{last - 1}]", f"splits.validation=[{last}-01-01,{last}-03-31]"]
        splits += [f"splits.test=[{last}-04-01,{last}-07-01]"]
        settings, reader = load_settings(None, [f"data.source={store}", *splits]), ray.remote(read)
        ours, reading = side_by_side(
            3,
            lambda: prepare(settings, scratch),
            lambda: ray.get([reader.remote(store, step, step + 128) for step in range(0, 4 * days, 128)]),
        )
    times = {"seconds": ours, "seconds_beside": reading}
    return [
        row(
            f"prepare: {days} days at 1.5°", "only reading and decoding", ours / reading, at_most=1.5, **times
        )
    ]
