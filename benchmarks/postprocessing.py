"""What EMOS, the Extreme Forecast Index and the blend add to `distheat score`, in time and in memory."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.archives import repeated
from benchmarks.timing import row

CYCLE, LEADS, MEMBERS = 73, 7, 30  # the simulated cases repeat every CYCLE days, to save room
# `score` in one process, however large the ensemble, and if asked without the four methods.
_COMMAND = """
import sys
from distheat.settings import methods
for name in methods.YIELDING_METHODS if sys.argv.pop(1) == "without" else ():
    del methods.METHODS[name]
from distheat.commands import score
score.MOST_VALUES_INLINE = float("inf")
from distheat.cli import main
main(sys.argv[1:])
"""


def write_study(folder, years, sites):
    """Returns the arguments that score it, with half of the years for validation."""
    random, days = np.random.default_rng(0), pd.date_range("2001-01-01", periods=365 * years)
    signal, surprise = random.standard_normal((2, CYCLE, sites), np.float32)
    centre = 0.8 * signal[(np.arange(CYCLE)[:, None] + np.arange(1, LEADS + 1)) % CYCLE, None]
    members = centre + 0.3 + 0.5 * random.standard_normal((CYCLE, LEADS, MEMBERS, sites), np.float32)
    places = {"station": np.arange(sites)}
    leads = pd.to_timedelta(np.arange(1, LEADS + 1), "D")
    axes = {"init_time": days[:CYCLE], "lead_time": leads, "member": np.arange(MEMBERS)} | places
    store, layout = folder / "ensemble.zarr", {"chunks": (1, *members.shape[1:]), "compressors": None}
    forecast = xr.DataArray(members, axes, list(axes), "forecast")
    forecast.to_zarr(store, zarr_format=2, encoding={"forecast": layout})
    repeated(store, len(days), "init_time")
    truth = (0.8 * signal + 0.6 * surprise)[np.arange(len(days)) % CYCLE]
    xr.DataArray(truth, {"time": days} | places, ["time", "station"], "obs").to_netcdf(folder / "obs.nc")
    cut = len(days) // 2
    periods = ("--validation", f"{days[0]:%F}:{days[cut - 1]:%F}", "--test", f"{days[cut]:%F}:{days[-1]:%F}")
    return [store, "--obs", folder / "obs.nc", "--anomalies", *periods]


def spent(arguments, methods):
    """The CPU seconds and the peak memory of one command, with empty caches."""
    with TemporaryDirectory() as scratch:
        private = {"XDG_DATA_HOME": scratch, "XDG_CACHE_HOME": scratch, "MLFLOW_TRACKING_URI": ""}
        command = [
            sys.executable,
            "-c",
            _COMMAND,
            methods,
            "score",
            *map(str, arguments),
            "--out",
            f"{scratch}/out",
        ]
        log = Path(scratch, "log")
        with log.open("w") as output:
            process = subprocess.Popen(command, env=os.environ | private, stdout=output, stderr=output)
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise RuntimeError(log.read_text())
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024


def measure(quick=False):
    sites, costs = 100 if quick else 600, {}
    for years in (2, 20):
        with TemporaryDirectory() as scratch:
            arguments = write_study(Path(scratch), years, sites)
            costs[years] = [spent(arguments, methods) for methods in ("with", "without")]
    rows = [
        row(
            f"CPU time of score on {years} years",
            "without the four methods",
            ours[0] / plain[0],
            at_most=1.5,
            value=ours[0],
            value_beside=plain[0],
        )
        for years, (ours, plain) in costs.items()
    ]
    for place, methods in enumerate(("with", "without")):
        long, short = costs[20][place][1], costs[2][place][1]
        rows.append(
            row(
                f"Peak memory on 20 years, {methods} them",
                "on 2 years",
                long / short,
                value=long,
                value_beside=short,
            )
        )
    return rows
