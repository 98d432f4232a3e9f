"""Runs the tune and evaluate stages in this process, on simulated forecasts that are held in memory."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from distheat.cases.batch import Layout
from distheat.core.storage import Folder
from distheat.postprocess.postprocessor import Postprocessor
from distheat.runs.ledger import Ledger
from distheat.runs.outputs import read_tuning
from distheat.runtime.context import runtime_for
from distheat.settings.compute import ComputeSettings
from distheat.stages.evaluate import evaluate
from distheat.stages.tune import tune
from distheat.verify.results import Results
from tests.verify.studies import MEMBERS, Forecasts


@dataclass
class HeldCases:
    """Serves whichever split is asked for, so that a stage can read what it should not."""

    data: Forecasts
    layout: Layout
    size: int = 64

    def starts(self, split, leads=None):
        return self.data.starts[self.data.rows(split)]

    def batches(self, split, starts, leads=None):
        return self.data.batches(np.searchsorted(self.data.starts, starts), self.size)


def staged(data, study, path, workers=1, batch=64):
    """The periods are cut into shards as they would be for that many workers."""
    out, cases = Folder(path), HeldCases(data, study.layout, batch)
    with runtime_for(ComputeSettings(), out, inline=True) as runtime:
        runtime.workers = lambda wanted: workers
        tune(runtime, cases, study, None, out)
        evaluate(runtime, cases, study, read_tuning(out), None, out)
    return Results.read(out / "tables")


def stored_postprocessor(path):
    return Postprocessor.from_arrays(Ledger(Folder(path), "postprocessor").read("postprocessor"))


def drifting(days=500, sites=6, leads=(1, 2), drift=0.5, seed=0):
    """An ensemble with too little spread, whose bias differs by site and wanders over weeks."""
    random = np.random.default_rng(seed)
    valid, shape = np.arange(days)[:, None] + np.array(leads), (days + max(leads), sites)
    signal, surprise = 0.85 * random.normal(size=shape), 0.5 * random.normal(size=shape)
    bias = np.linspace(-0.2, 0.8, sites) + drift * lfilter([0.243], [1, -0.97], random.normal(size=shape), 0)
    noise = 0.3 * random.normal(size=(days, len(leads), MEMBERS, sites))
    members, truth = (signal + bias)[valid][:, :, None] + noise, (signal + surprise)[valid]
    return Forecasts(11_000 + np.arange(days), leads, members.astype(np.float32), truth.astype(np.float32))
