"""The truth, laid out as a GraphCast store and given to a run as a reference."""

import shutil

import numpy as np
import pandas as pd
import xarray as xr

from distheat.readers.archive.simulated import simulated_weather
from tests.running import TINY, succeed

SHIFTS = {"truth": 0, "early": -1, "late": 1}
START_DAYS = 10


def as_graphcast(daily, shift):
    starts = pd.date_range("2002-05-01", periods=2 * START_DAYS, freq="12h").values
    hours = np.arange(6, 241, 6)
    valid = starts[:, None] + (hours + 24 * shift).astype("timedelta64[h]")
    values = daily.sel(time=valid.ravel(), method="ffill").transpose("time", "longitude", "latitude").values
    return xr.Dataset(
        {daily.name: (("time", "prediction_timedelta", "lon", "lat"), values.reshape(*valid.shape, 64, 32))},
        {
            "time": starts,
            "prediction_timedelta": ("prediction_timedelta", hours, {"units": "hours"}),
            "lon": daily.longitude.values,
            "lat": daily.latitude.values,
        },
    )


def test_the_truth_scores_one_at_every_lead_but_not_when_shifted_by_a_day(finished_run, tmp_path):
    daily = simulated_weather(2002, 2002)["2m_temperature"]
    for name, shift in SHIFTS.items():
        as_graphcast(daily, shift).to_zarr(tmp_path / f"{name}.zarr", zarr_format=2)
    shutil.copytree(finished_run, tmp_path / "out")
    references = [f"evaluate.references.{name}={tmp_path / name}.zarr" for name in SHIFTS]
    succeed("evaluate", TINY, *references, "--out", tmp_path / "out")

    table = pd.read_csv(tmp_path / "out" / "results" / "auc.csv").dropna(subset="auc")
    for name in SHIFTS:
        shared = table[table.split == f"test:{name}"]
        own = shared[shared.method == name]
        assert sorted(own.lead) == sorted([*range(1, 10)] * 3)
        assert {"mean", "power", "persistence"} <= set(shared.method)
        assert (shared.cases == START_DAYS * 96).all()
        assert (own.auc > 1 - 1e-4).all() if name == "truth" else (own.auc < 0.99).all()

    # A day early, lead 1 is the last day that the network sees, against the next day's climatology.
    first = table[(table.split == "test:early") & (table.lead == 1)].set_index(["method", "quantile"]).auc
    np.testing.assert_allclose(first["early"], first["persistence"], atol=0.005)
