"""When does the power mean beat the ensemble mean? A small study on simulated ensembles.

Run it whole with `python examples/study.py`, or cell by cell.
"""

# %% Two simulated ensembles. One is as sure of every day; the other knows that some days are less certain.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

import distheat


def simulate(spreads: list[float], members: int = 20) -> xr.Dataset:
    """Standardised anomalies, of which the observation is one more draw from the forecast's distribution."""
    random, days = np.random.default_rng(1), pd.date_range("2010-01-01", "2021-12-31")
    spread = random.choice(spreads, size=(len(days), 1))
    draws = 0.6 * random.normal(size=(len(days), 1)) + spread * random.normal(size=(len(days), members + 1))
    draws /= draws.std()
    return xr.Dataset(
        {"forecast": (("valid_time", "member"), draws[:, 1:]), "obs": ("valid_time", draws[:, 0])},
        {"valid_time": days, "lead": ((), 5, {"units": "days"})},
    )


ensembles = {"constant spread": simulate([0.8]), "varying spread": simulate([0.2, 0.6, 1.2])}


# %% A method of our own: the share of members past the threshold, with each one blurred by a normal kernel.
def dressed(members: np.ndarray, threshold: float) -> np.ndarray:
    """The mean over the members of each kernel's probability of passing the threshold."""
    return np.nanmean(ndtr((members - threshold) / 0.4), axis=1)


# %% Tune p on the first six years, and score every method on the last six.
studies = {
    name: distheat.score(
        ensemble,
        validation=(2010, 2015),
        test=(2016, 2021),
        anomalies=True,
        quantiles=[0.8, 0.9, 0.95],
        settings={"evaluate.methods.dressed": dressed, "data.simulated": True},
        out=f"runs/study/{name.replace(' ', '-')}",
    )
    for name, ensemble in ensembles.items()
}
print(studies["varying spread"])

# %% The tables are DataFrames.
tables = {name: results.tables["auc"].query("split == 'test'") for name, results in studies.items()}
auc = pd.concat(tables, names=["ensemble"]).pivot_table("auc", ["ensemble", "quantile"], "method")
print(auc[["mean", "power", "dressed"]].round(3))

# %% A figure of our own: the power mean's gain over the ensemble mean, with its 95% interval.
figure, axes = plt.subplots(layout="constrained")
for name, results in studies.items():
    gain = results.tables["rivals"].query("rival == 'mean'")
    axes.plot(gain["quantile"], gain["ri"], marker="o", label=name)
    axes.fill_between(gain["quantile"], gain["ri_low"], gain["ri_high"], alpha=0.2)
axes.axhline(0, color="grey", linewidth=0.8)
axes.set(xlabel="Quantile", ylabel="Gain in test AUC, %", title="Simulated ensembles")
axes.legend()
figure.savefig("runs/study/gain.png")
