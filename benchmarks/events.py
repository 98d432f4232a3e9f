"""What five named events add to `distheat score`, and their memory with ten times the years.

The weather is simulated.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

from benchmarks.commands import cost
from benchmarks.timing import row

LEADS, MEMBERS = np.arange(1, 11), 30
EVENTS = {
    "hot": {"at_least": "28 degC"},
    "this_week": {"at_least": "28 degC", "within": [1, 7]},
    "soon": {"at_least": "q0.8", "days": 3, "within": [1, 5]},
    "wave": {"at_least": "q0.8", "days": 3, "within": [1, 10]},
    "no_relief": {"all": [{"at_least": "q0.8"}, {"variable": "tmin", "at_least": "q0.8"}]},
}


def write_study(folder, sites, years):
    """Writes an ensemble for a year of validation and some `years` of test. Returns the command."""
    random, days = np.random.default_rng(0), pd.date_range("1995", f"{2001 + years}-01-10")
    high, low = lfilter([0.6], [1, -0.8], random.normal(size=(2, len(days), sites)), 1)
    normal = 20 + 7 * np.sin(2 * np.pi * days.day_of_year.values / 365)[:, None]
    truth = {"tmax": normal + 3 * high, "tmin": normal - 9 + 2 * high + low}
    stations, units = {"station": [f"s{site}" for site in range(sites)]}, {"units": "degC"}
    folder.mkdir()
    observed = {name: (("time", "station"), own.astype("f4"), units) for name, own in truth.items()}
    xr.Dataset(observed, {"time": days} | stations).to_netcdf(folder / "obs.nc")
    for year in range(2000, 2001 + years):
        starts = np.flatnonzero(days.year == year)
        axes = {
            "start": days[starts],
            "lead": pd.to_timedelta(LEADS, "D"),
            "member": range(MEMBERS),
        } | stations
        errors = 0.7 * random.normal(size=(len(starts), len(LEADS), 1, sites)).cumsum(axis=1)
        errors = errors + random.standard_normal((len(starts), len(LEADS), MEMBERS, sites), np.float32)
        members = {name: own[starts[:, None] + LEADS, None] + errors for name, own in truth.items()}
        variables = {name: (list(axes), own.astype("f4"), units) for name, own in members.items()}
        xr.Dataset(variables, axes).to_netcdf(folder / f"forecast{year}.nc")
    periods = "--climatology", "1995:2000", "--validation", "2000", "--test", f"2001:{2000 + years}"
    return "score", folder / "forecast*.nc", "--obs", folder / "obs.nc", *periods, "data.names.forecast=tmax"


def measure(quick=False):
    rows, events = [], f"evaluate.events={EVENTS}"
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def spent(name, *arguments, **options):
            return cost(*arguments, "--out", folder / name, scratch=folder / "home", **options)

        for sites in (6,) if quick else (6, 100):
            study = write_study(folder / f"sites{sites}", sites, 1)
            spent(f"warm{sites}", *study, events, watch_memory=False)  # compiles
            plain, named = (
                spent(f"{name}{sites}", *study, *more, watch_memory=False).seconds
                for name, more in (("plain", ()), ("named", (events,)))
            )
            facts = {"value": named, "value_beside": plain}
            rows.append(
                row(f"score with five events, {sites} sites", "without", named / plain, at_most=2, **facts)
            )
        studies = {years: write_study(folder / f"data{years}", sites, years) for years in (1, 10)}
        one, ten = (spent(f"years{years}", *own, events, "infer.workers=2") for years, own in studies.items())
    facts = {"value": ten.memory, "value_beside": one.memory, "seconds": ten.seconds}
    return [
        *rows,
        row("Its memory with ten years of test", "one year", ten.memory / one.memory, at_most=1.25, **facts),
    ]
