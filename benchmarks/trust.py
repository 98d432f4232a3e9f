"""Whether distheat claims skill where there is none, and whether `compare`'s intervals cover.

    python -m benchmarks.trust [TRIALS]

All weather here is simulated. TRIALS is the number of studies of each kind without skill.
"""

import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri
from sklearn.metrics import roc_auc_score

import distheat
from distheat.events.event import thresholds
from distheat.postprocess.bins import Bins
from distheat.settings.verify import EvaluateSettings
from distheat.verify.accuracy import normal_crps
from distheat.verify.bootstrap import Blocks, Bootstrap
from distheat.verify.differences import Differences, Shared
from distheat.verify.plan import block_days

SITES, MEMBERS, LEADS = 8, 20, (1, 2)
UNITS = {"temperature": "degC", "rain": "mm", "cloud": "okta"}
# The years of observations before the test, of which the last two are validation, and the warming a year.
RECORDS = {"two years": (2, 0.0), "fifteen years": (15, 0.0), "warming": (25, 0.04)}


def weather(variable, days, warming, random, shape=()):
    """Independent draws (*days.shape, *shape, sites) from a climate that differs by site and season."""
    site = np.linspace(0, 1, SITES)
    years = (days / 365.25).reshape(*days.shape, *[1] * (len(shape) + 1))
    season, z = np.sin(2 * np.pi * (years + site / 3)), random.normal(size=(*days.shape, *shape, SITES))
    shift = warming * (0.5 + site) * (years - 40)
    if variable == "temperature":
        skewed = z + (0.25 * season + 0.2 * (site - 0.5)) * (z**2 - 1) / 2
        return 12 + 10 * site + 9 * season + (3 + season) * (skewed + shift)
    if variable == "rain":
        return np.round(np.maximum(z + shift - 0.7 + (0.3 + 0.6 * site) * season, 0) ** 1.5 * 8, 1)
    return np.clip(np.rint(3 + 2 * (site - 0.5) + 1.2 * season + 2 * (z + shift)), 0, 8)


def study_without_skill(variable, years, warming, thresholds, seed, quantiles=(0.7, 0.8, 0.9)):
    """The results for an ensemble whose members are draws from the true climate of their day."""
    random, dates = np.random.default_rng(seed), pd.date_range(f"{2010 - years}", "2012-01-05")
    days = dates.to_numpy("datetime64[D]").astype(int)
    starts = np.flatnonzero((dates.year >= 2008) & (dates.year <= 2011))
    members = weather(variable, days[starts, None] + LEADS, warming, random, (MEMBERS,))
    about, stations = {"units": UNITS[variable]}, {"station": [f"s{site}" for site in range(SITES)]}
    axes = {"start": dates[starts], "lead": pd.to_timedelta(LEADS, "D"), "member": range(MEMBERS)} | stations
    forecast = xr.DataArray(members, axes, list(axes), "forecast", about)
    obs = xr.DataArray(
        weather(variable, days, warming, random), {"time": dates} | stations, name="obs", attrs=about
    )
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        return distheat.score(
            forecast,
            obs,
            climatology=(2010 - years, 2009),
            validation=(2008, 2009),
            test=(2010, 2011),
            quantiles=quantiles,
            powers=(1, 3, 10, 30),
            settings={"event.thresholds": thresholds, "data.limits.all": [-100, 1000]},
        )


def claims(results):
    """Whether skill is claimed at any quantile, and whether any gain of the power mean is."""
    summary, tables = results.summary, results.tables
    verdicts = pd.concat([tables[name]["verdict"] for name in ("rivals", "pooled", "breakdown", "claims")])
    gain = verdicts.isin(["better", "supported"]).any() or summary["answer"].startswith(("Yes", "A little"))
    return any(summary["advice"]["skilful_leads"].values()), bool(gain)


def two_forecasts(days, sites, random, memory=4):
    """Two calibrated forecasts of weather with a memory, one a little better, as `Differences` takes them."""

    kept = np.exp(-1 / memory)

    def field():
        noise = 0.8 * random.normal(size=(days + 50, 1, sites)) + 0.6 * random.normal(size=(days + 50, 1, 1))
        return lfilter([np.sqrt(1 - kept**2)], [1, -kept], noise, axis=0)[50:]

    truth, level, bins = field(), ndtri(0.8), Bins(thresholds([0.8]), exact=True)
    for correlation in (0.75, 0.8):
        deviation = np.sqrt(1 - correlation**2)
        mean = correlation * (correlation * truth + deviation * field())
        yield {
            "event": (truth >= level)[None] * 1.0,
            "probability/m": ndtr((mean - level) / deviation)[None],
            "codes/m": np.asarray(bins.codes(mean.astype(np.float32)))[None],
            "crps/m": normal_crps(mean - truth, deviation),
            "squared/m": (mean - truth) ** 2,
        }


def true_differences():
    """Each metric's difference, from two million cases."""
    scores = [
        {
            "brier": np.mean((side["probability/m"] - side["event"]) ** 2),
            "auc": roc_auc_score(side["event"].ravel(), side["probability/m"].ravel()),
            "crps": side["crps/m"].mean(),
            "rmse": np.sqrt(side["squared/m"].mean()),
        }
        for side in two_forecasts(2_000_000, 1, np.random.default_rng(10**6))
    ]
    return pd.Series(scores[1]) - pd.Series(scores[0])


def coverage(days, sites, trials, truth, memory=4):
    """The share of the trials in which each metric's interval holds its true difference."""
    starts, settings, covered = np.arange(days), EvaluateSettings(resamples=500), []
    blocks, bins = Blocks.covering(starts, block_days(1, settings)), Bins(thresholds([0.8]), exact=True)
    for seed in range(trials):
        differences = Differences(Shared((0.8,), np.ones(1), np.ones(1), None, blocks, (bins, bins)))
        differences.add(starts, *two_forecasts(days, sites, np.random.default_rng(seed), memory))
        rows = differences.table(Bootstrap(blocks, None, settings, seed)).set_index("metric").loc[truth.index]
        covered.append((rows["low"] <= truth) & (truth <= rows["high"]))
    return pd.concat(covered, axis=1).mean(axis=1)


def main(trials=12):
    truth = true_differences()
    for days, sites, memory in ((365, 1, 4), (365, 8, 4), (1460, 1, 4), (1460, 8, 15), (365, 1, 15)):
        covered = coverage(days, sites, 500, truth, memory).to_dict()
        print(f"{days} days, {sites} sites, a memory of {memory} days: {covered}", flush=True)
    for variable, (record, (years, warming)) in product(UNITS, RECORDS.items()):
        kinds = ("normal", "empirical")
        made = [claims(study_without_skill(variable, years, warming, kinds[n % 2], n)) for n in range(trials)]
        skill, gain = np.sum(made, axis=0)
        print(f"{variable}, {record}: of {trials} trials, {skill} claim skill and {gain} a gain", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
