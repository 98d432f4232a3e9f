"""Small simulated ensembles whose right answer is known by construction."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

from distheat.commands.score import open_cases
from distheat.commands.score_request import parse_request

PERIODS = {"validation": "2001-01-01:2001-01-31", "test": "2001-02-01:2001-02-20"}
GRID = {"latitude": [10.1, 40.1, 70.1], "longitude": [0.3, 10.3, 340.3, 350.3]}
STATIONS = {"station": ["007", "<b>", "=1+1", "NA", "Zürich; Kloten"]}
DAY = np.timedelta64(1, "D")


def ensemble(sites=None, leads=(1, 2), first="2000-12-20", last="2001-02-25", members=4, seed=0):
    """Anomalies by start (`time`), and the observations by their own time. Values have two decimals."""
    random, sites = np.random.default_rng(seed), sites or {}
    shape = [len(values) for values in sites.values()]
    times = pd.date_range(first, pd.Timestamp(last) + max(leads) * DAY)
    weather = lfilter([0.8], [1, -0.6], random.standard_normal((len(times), *shape)), axis=0).round(2)
    starts = len(times) - max(leads)
    truth = np.stack([weather[lead : starts + lead] for lead in leads], axis=1)
    values = truth[:, :, None] + 0.3 * random.standard_normal((starts, len(leads), members, *shape))
    lead = ("lead", list(leads), {"units": "days"})
    axes = {"time": times[:starts], "lead": lead, "member": np.arange(members), **sites}
    forecast = xr.DataArray(values.round(2), dims=list(axes), coords=axes, name="forecast")
    return forecast, xr.DataArray(weather, {"time": times, **sites}, name="obs")


def paired(forecast, obs):
    """One dataset, with each forecast's observation beside it."""
    valid = forecast.time + forecast.lead * DAY
    beside = obs.rename(time="valid").sel(valid=valid).drop_vars("valid")
    return xr.Dataset({"forecast": forecast, "obs": beside})


def saved(data, path, **options):
    if path.suffix == ".zarr":
        data.to_zarr(path, consolidated=False, **options)
    elif path.suffix == ".csv":
        data.to_dataframe().to_csv(path, **options)
    else:
        data.to_netcdf(path, **options)
    return str(path)


def opened(forecast, *overrides, **flags):
    flags = PERIODS | {"anomalies": "climatology" not in flags} | flags
    return open_cases(parse_request(str(forecast), overrides, **flags))


def gathered(cases, split="test"):
    """A whole split: starts, members, truth, and the single forecasts by name."""
    batches = list(cases.batches(split, cases.starts(split)))
    found = {key: [getattr(batch, key) for batch in batches] for key in ("starts", "members", "truth")}
    found |= {name: [batch.deterministic[name] for batch in batches] for name in batches[0].deterministic}
    return {key: np.concatenate(values) for key, values in found.items()}


def assert_holds(cases, forecast, obs, tolerance=1e-6):
    """The test split is exactly these data, as looked up by label."""
    found, whole = gathered(cases), paired(forecast, obs)
    valid = whole.time + whole.lead * DAY
    inside = (valid >= np.datetime64("2001-02-01")) & (valid <= np.datetime64("2001-02-20"))
    whole = whole.assign(obs=whole.obs.where(inside)).sel(time=inside.any("lead"))
    assert cases.layout.leads == tuple(whole.lead.values)
    np.testing.assert_array_equal(found["starts"], whole.time.values.astype("datetime64[D]").astype(int))
    for key, expected in (("members", whole.forecast), ("truth", whole.obs)):
        np.testing.assert_allclose(found[key].ravel(), expected.values.ravel(), rtol=0, atol=tolerance)
