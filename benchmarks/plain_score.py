"""The main tables of `distheat score`, as a careful user makes them with xarray, scores and scikit-learn.

It does less than distheat: no intervals, EMOS, blend, baselines, breakdowns, figures or MLflow. Each score is
computed once, Φ once for all powers, and a lead is read once.
"""

import numpy as np
import scores
import xarray as xr
from scipy.special import ndtr, ndtri
from sklearn.isotonic import IsotonicRegression
from sklearn.metrics import roc_auc_score

GRID = np.array([float(f"{10 ** (step / 25):.4g}") for step in range(76)])  # distheat's values of p
COARSE = GRID[::5]


class Period:
    """The cases of one period at one lead."""

    def __init__(self, forecast, obs, period, lead):
        lead = np.timedelta64(lead, "D")
        first, last = (np.datetime64(day) for day in period)
        members = forecast.sel(lead_time=lead, init_time=slice(first - lead, last - lead))
        self.members = members.load().transpose(..., "member")
        self.truth = obs.sel(time=members.init_time + lead).drop_vars("time").load()
        self.areas = np.cos(np.deg2rad(members.latitude))
        self.weights = self.areas.broadcast_like(self.truth).transpose(*self.truth.dims).values.ravel()
        self.rows = self.members.values.reshape(self.truth.size, -1)
        self.chances = ndtr(self.rows, dtype=float)
        self._top, self._powers = self.chances.max(axis=1), {}
        self._ratios = self.chances / self._top[:, None]  # or large powers would underflow

    def events(self, q):
        return self.truth.values.ravel() >= ndtri(q)

    def auc(self, score, q):
        return roc_auc_score(self.events(q), score, sample_weight=self.weights)

    def power_mean(self, p):
        if p not in self._powers:
            self._powers[p] = self._top * (self._ratios**p).mean(axis=1) ** (1 / p)
        return self._powers[p]

    def forget_powers(self):
        self._powers.clear()

    def methods(self, powers_by_quantile):
        """For each quantile, the scores of each method."""
        mean, deviation = self.rows.mean(axis=1), self.rows.std(axis=1, ddof=1)
        efi = np.arcsin(np.sqrt(self.chances)).mean(axis=1)
        for q, powers in powers_by_quantile.items():
            count = (self.rows >= ndtri(q)).sum(axis=1)
            plain = {"mean": mean, "max": self._top, "efi": efi, "gaussian": (mean - ndtri(q)) / deviation}
            plain |= {"fraction": count, "fraction_tiebreak": count + ndtr(mean, dtype=float)}
            yield q, plain | {name: self.power_mean(p) for name, p in powers.items()}

    def errors(self):
        members, options = (self.members, self.truth, "member"), {"weights": self.areas}
        return {
            "rmse": float(scores.continuous.rmse(self.members.mean("member"), self.truth, **options)),
            "crps": float(scores.probability.crps_for_ensemble(*members, **options)),
            "spread": float(self.members.var("member", ddof=1).weighted(self.areas).mean() ** 0.5),
        }


def open_files(folder):
    return xr.open_zarr(folder / "ensemble.zarr", chunks=None).forecast, xr.open_dataarray(folder / "obs.nc")


def tune(validation, quantiles):
    """Each quantile's p, from a coarse grid and then from the steps around its best, and the paper's fit."""
    best = []
    for q in quantiles:
        aucs = {p: validation.auc(validation.power_mean(p), q) for p in COARSE}
        middle = GRID.tolist().index(max(aucs, key=aucs.get))
        for p in set(GRID[max(middle - 4, 0) : middle + 5]) - set(aucs):
            aucs[p] = validation.auc(validation.power_mean(p), q)
        best.append(max(aucs, key=aucs.get))
    fitted = np.exp(np.polyval(np.polyfit(quantiles, np.log(best), 1), quantiles)).clip(1)
    return {q: {"power": p, "power_fit": fit} for q, p, fit in zip(quantiles, best, fitted, strict=True)}


def score_lead(validation, test, tuned):
    """One lead's rows of auc.csv, methods.csv, errors.csv and ranks.csv."""
    powers, table = {}, {}
    for q, chosen in tuned.items():
        own = max(COARSE, key=lambda p: validation.auc(validation.power_mean(p), q))
        powers[q] = chosen | {"power_lead": own}
    for (q, earlier), (_, later) in zip(validation.methods(powers), test.methods(powers), strict=True):
        for name, score in later.items():
            curve = IsotonicRegression(out_of_bounds="clip")
            curve.fit(earlier[name], validation.events(q), validation.weights)
            table[name, q] = {
                "validation_auc": validation.auc(earlier[name], q),
                "auc": test.auc(score, q),
                "brier": np.average((curve.predict(score) - test.events(q)) ** 2, weights=test.weights),
            }
        tail = scores.probability.tail_tw_crps_for_ensemble(
            test.members, test.truth, "member", ndtri(q), weights=test.areas
        )
        table["mean", q]["twcrps"] = float(tail)
    ranks = np.bincount((test.rows < test.truth.values.reshape(-1, 1)).sum(axis=1), test.weights)
    return table, {"validation": validation.errors(), "test": test.errors()}, ranks / ranks.sum()
