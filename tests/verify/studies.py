"""Small studies held in memory, and float64 oracles that share no code with distheat."""

from dataclasses import dataclass, field, replace

import numpy as np
from distheat.verify.calibration import Calibration, fit_calibration
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri
from sklearn.metrics import roc_auc_score

from distheat.cases.batch import Batch, Layout, LocalClimate
from distheat.core.calendars import Calendar
from distheat.core.storage import pack_arrays, unpack_arrays
from distheat.postprocess.study import Study
from distheat.settings.verify import EvaluateSettings, EventSettings
from distheat.verify import preparation
from distheat.verify.accumulate import tally
from distheat.verify.finish import finish
from distheat.verify.paper.tuning import Tuning, coarse_powers, fine_powers, finish_tuning, sweep

QUANTILES = (0.5, 0.8, 0.95)
MEMBERS = 12


@dataclass
class Forecasts:
    """The first half of the starts is validation, the second half test."""

    starts: np.ndarray
    leads: tuple
    members: np.ndarray
    truth: np.ndarray
    deterministic: dict = field(default_factory=dict)
    scale: np.ndarray | None = None
    local_quantiles: np.ndarray | None = None
    quantile_levels: np.ndarray | None = None
    first_test: int | None = None

    def rows(self, split):
        half = self.first_test or len(self.starts) // 2
        return np.arange(half) if split == "validation" else np.arange(half, len(self.starts))

    def batches(self, rows, size=64, wrap=np.asarray):
        for part in np.split(rows, range(size, len(rows), size)):
            deterministic = {name: values[part] for name, values in self.deterministic.items()}
            members, truth = wrap(self.members[part]), self.truth[part]
            yield Batch(self.starts[part], self.leads, members, truth, deterministic, self.climatology(part))

    def climatology(self, rows):
        if self.scale is None and self.local_quantiles is None:
            return None
        scale = np.ones_like(self.truth[rows]) if self.scale is None else self.scale[rows]
        quantiles = None if self.local_quantiles is None else self.local_quantiles[rows]
        return LocalClimate(0 * scale, scale, quantiles, self.quantile_levels)

    def study(self, quantiles=QUANTILES, powers=(1, 3, 10, 100), lead=None, event=(), evaluate=(), **layout):
        _, _, members, sites = self.members.shape
        return Study(
            Layout(Calendar(), self.leads, members, sites, **layout),
            self.leads[0] if lead is None else lead,
            quantiles,
            powers,
            EventSettings(**dict(event)),
            EvaluateSettings(**dict(evaluate)),
            0,
            self.starts[self.rows("validation")],
            self.starts[self.rows("test")],
        )


def forecasts(days=400, sites=6, leads=(1, 2, 3), seed=0):
    """A reliable ensemble whose spread varies from case to case, so that the power mean gains."""
    random = np.random.default_rng(seed)
    shape = (days, len(leads), 1, sites)
    centre, spread = 0.5 * random.normal(size=shape), random.choice([0.3, 1.2], shape)
    draws = (centre + spread * random.normal(size=(days, len(leads), MEMBERS + 1, sites))).astype(np.float32)
    return Forecasts(11_000 + np.arange(days), leads, draws[:, :, 1:], draws[:, :, 0])


def stored(arrays):
    return unpack_arrays(pack_arrays(arrays), "a test")


def tune(data, study):
    study, rows = replace(study, test_starts=np.zeros(0, int)), data.rows("validation")
    powers = coarse_powers(study)
    groups = [powers[first : first + 8] for first in range(0, len(powers), 8)]
    sweeps = [stored(sweep(study, data.batches(rows), group)) for group in groups]
    sweeps += [sweep(study, data.batches(rows), group) for group in fine_powers(study, sweeps)]
    return Tuning.from_arrays(stored(finish_tuning(study, sweeps).to_arrays()))


@dataclass
class Done:
    study: Study
    tuning: Tuning
    calibration: Calibration
    tables: dict
    summary: dict

    def rows(self, table, **where):
        rows = self.tables[table]
        for column, value in where.items():
            rows = rows[rows[column] == value]
        return rows

    def row(self, table, **where):
        (row,) = self.rows(table, **where).to_dict("records")
        return row


def run(data, study=None, shards=1, **batching):
    study = study or data.study()
    tuning = tune(data, study)

    def parts(split):
        return [data.batches(part, **batching) for part in np.array_split(data.rows(split), shards)]

    states = {}
    for number in range(preparation.fitting_passes(study)):
        sums = [stored(preparation.fitting_sums(study, number, states, part)) for part in parts("validation")]
        states = stored(preparation.fitted_states(study, number, states, sums))
    study = preparation.with_states(study, states)

    def read(starts):
        return data.batches(np.searchsorted(data.starts, starts), **batching)

    def tallies(split, calibration=None):
        any_scale = any(method.any_scale for method in study.methods)
        cuts = stored(preparation.sample_rankings(study, split, read)) if any_scale else {}
        rankings = preparation.rankings_of(study, cuts)
        return [tally(study, tuning, split, part, calibration, rankings) for part in parts(split)]

    validation = list(map(stored, tallies("validation")))
    calibration = Calibration.from_arrays(stored(fit_calibration(study, tuning, validation).to_arrays()))
    test = tallies("test", calibration)
    results = finish(study, tuning, calibration, lambda: iter(validation), lambda: iter(test))
    return Done(study, tuning, calibration, results.tables, results.summary)


def log_power_mean(members, p, axis=-1):
    logs = p * log_ndtr(np.asarray(members, float))
    size = (~np.isnan(logs)).sum(axis)
    return (logsumexp(np.where(np.isnan(logs), -np.inf, logs), axis) - np.log(size)) / p


def oracle_score(method, members, quantile, p=None):
    """Members are (cases, n)."""
    members, threshold = members.astype(float), ndtri(quantile)
    if method.startswith("power"):
        return log_power_mean(members, p)
    if method == "gaussian":
        return (np.nanmean(members, 1) - threshold) / np.nanstd(members, 1, ddof=1)
    if method == "efi":
        return np.nanmean(np.arcsin(np.sqrt(ndtr(members))), 1)
    if method == "fraction_tiebreak":
        count = np.floor(oracle_score("fraction", members, quantile) * members.shape[1] + 0.500001)
        return 1000 * count + np.nanmean(members, 1)
    if method == "fraction":
        return (members >= threshold).sum(1) / (~np.isnan(members)).sum(1)
    return {"mean": np.nanmean, "max": np.nanmax}[method](members, 1)


def oracle_auc(scores, truth, quantile, weights=None):
    return roc_auc_score(truth.astype(float) >= ndtri(quantile), scores, sample_weight=weights)


def flat(data, split, lead):
    """Members (cases, n) and truth (cases,) at one lead."""
    rows, lead = data.rows(split), data.leads.index(lead)
    members = data.members[rows, lead].transpose(0, 2, 1)
    return members.reshape(-1, members.shape[-1]), data.truth[rows, lead].ravel()
