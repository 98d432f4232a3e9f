"""Small studies of simulated forecasts that are held in memory, and float64 oracles to check them by.

A study goes through the real tune and evaluate stages, in this process. The oracles share no code with those.
"""

import tempfile
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri
from sklearn.metrics import roc_auc_score

from distheat.cases.batch import UNSCORED, Batch, Layout, LocalClimate, Past
from distheat.core.calendars import Calendar
from distheat.core.storage import Folder
from distheat.postprocess.follower import Follower
from distheat.postprocess.history import History, errors_of
from distheat.postprocess.joint import JointCases
from distheat.postprocess.members import CalibratedMembers
from distheat.postprocess.study import Study
from distheat.runs.ledger import Ledger
from distheat.runs.migrations.evaluation import stored_postprocessor
from distheat.runs.outputs import read_tuning
from distheat.runtime.context import runtime_for
from distheat.settings.compute import ComputeSettings
from distheat.settings.verify import EvaluateSettings, EventSettings
from distheat.stages import tune as tune_stage
from distheat.stages.evaluate import evaluate
from distheat.verify.results import Results

_SCRATCH = tempfile.TemporaryDirectory(prefix="distheat-studies-")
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
    gap: int = 0  # starts at the end of the first half that lie in neither period

    def rows(self, split):
        half = self.first_test or len(self.starts) // 2
        validation, unscored, test = np.split(np.arange(len(self.starts)), [half - self.gap, half])
        return {"validation": validation, UNSCORED: unscored, "test": test}[split]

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


def drifting(days=500, sites=6, leads=(1, 2), drift=0.5, seed=0):
    """An ensemble with too little spread, whose bias differs by site and wanders over weeks."""
    random = np.random.default_rng(seed)
    valid, shape = np.arange(days)[:, None] + np.array(leads), (days + max(leads), sites)
    signal, surprise = 0.85 * random.normal(size=shape), 0.5 * random.normal(size=shape)
    bias = np.linspace(-0.2, 0.8, sites) + drift * lfilter([0.243], [1, -0.97], random.normal(size=shape), 0)
    noise = 0.3 * random.normal(size=(days, len(leads), MEMBERS, sites))
    members, truth = (signal + bias)[valid][:, :, None] + noise, (signal + surprise)[valid]
    return Forecasts(11_000 + np.arange(days), leads, members.astype(np.float32), truth.astype(np.float32))


@dataclass
class HeldCases:
    """Serves whichever starts are asked for, so that a stage can read what it should not."""

    data: Forecasts
    layout: Layout
    size: int = 64
    wrap: object = np.asarray

    def starts(self, split, leads=None):
        return self.data.starts[self.data.rows(split)]

    def batches(self, split, starts, leads=None):
        return self.data.batches(np.searchsorted(self.data.starts, starts), self.size, self.wrap)

    def past(self):
        """The truth at the first lead serves as the observations."""
        rows = np.concatenate([self.data.rows("validation"), self.data.rows(UNSCORED)])
        return Past(self._valid[rows], np.ones(len(rows), bool))

    def observed(self, days):
        rows = np.searchsorted(self._valid, days)
        local = self.data.climatology(np.s_[:, 0])
        if local:
            quantiles = None if local.quantiles is None else local.quantiles[rows]
            local = LocalClimate(local.mean[rows], local.deviation[rows], quantiles, local.levels)
        return self.data.truth[rows, 0], local

    @property
    def _valid(self):
        return self.data.starts + np.nan_to_num(self.data.leads[0])


@dataclass
class Done:
    """A finished study, as it was stored."""

    data: Forecasts
    study: Study
    path: Path

    @cached_property
    def results(self):
        return Results.read(Folder(self.path) / "tables")

    @property
    def tables(self):
        return self.results.tables

    @property
    def summary(self):
        return self.results.summary

    @cached_property
    def tuning(self):
        return read_tuning(Folder(self.path))

    @cached_property
    def post(self):
        return stored_postprocessor(Ledger(Folder(self.path), "postprocessor").read("postprocessor"))

    def rows(self, table, **where):
        rows = self.tables[table]
        for column, value in where.items():
            rows = rows[rows[column] == value]
        return rows

    def row(self, table, **where):
        (row,) = self.rows(table, **where).to_dict("records")
        return row


def run(data, study=None, path=None, workers=1, evaluated=True, **batching):
    """The periods are cut into shards as they would be for that many workers."""
    study, path = study or data.study(), Path(path or tempfile.mkdtemp(dir=_SCRATCH.name))
    out, cases = Folder(path), HeldCases(data, study.layout, **batching)
    with runtime_for(ComputeSettings(), out, inline=True) as runtime:
        runtime.workers = lambda wanted: workers
        tune_stage.tune(runtime, cases, replace(study, test_starts=study.test_starts[:0]), None, out)
        if evaluated:
            evaluate(runtime, cases, study, read_tuning(out), None, out)
    return Done(data, study, path)


def tune(data, study):
    return run(data, study, evaluated=False).tuning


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


def predicted(post, method, batch, recent=()):
    """A method's probabilities for a batch whose truth is unknown, after some earlier batches."""
    history = History.of(post.study)
    for earlier in recent if post.history_days(method) else ():
        history.add(errors_of(post.study, earlier))
    return post.apply(post.require(method), replace(batch, truth=np.nan * batch.truth), history)


def followed(post, method, cases):
    """A method's probabilities for the test period, batch by batch, as `export` makes them."""
    follower = Follower(JointCases({"target": cases}), CalibratedMembers({}, 0), {None: post.study})
    for batch in follower.read("test", post.study.judged_starts(cases.starts("test"))):
        yield post.apply(post.require(method), batch.joint.target, follower.histories[None])
