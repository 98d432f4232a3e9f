"""The method, or blend of methods, with the best cross-validated Brier score at each lead and quantile.

A blend is a weighted mean of calibrated probabilities. The events of one lead and quantile are often too few
to choose by, so each lead first gets the blend that is best over all quantiles, with a say for the leads
beside it. A quantile has its own only where that is clearly better.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from distheat.methods.method import Method

_PARTS = 4  # weights are multiples of a quarter
_NEIGHBOURS = 0.5  # the say of the next shorter and the next longer lead
_FEWEST_EVENTS = 10  # and as many non-events, for a quantile to count at all
_FEWEST_FOR_OWN = 50
_FEWEST_BLOCKS = 8  # of time, with an event in each
_CLEARLY = 2.5  # standard errors; more than the usual 2, since the best of many blends is being judged
OF_QUANTILE, OF_LEAD, UNCHOSEN = 2, 1, 0  # what a blend was chosen for


class Trial(NamedTuple):
    """How the candidates did at one lead, on cases that they were not fitted to, in each block of time."""

    products: np.ndarray  # (blocks, quantiles, candidates, candidates): Σ weight × error × error
    weight: np.ndarray  # (blocks,)
    classes: np.ndarray  # (blocks, quantiles, 2): the numbers of non-events and events


class Choice(NamedTuple):
    """Each array begins with (leads, quantiles)."""

    weights: np.ndarray  # (..., candidates)
    basis: np.ndarray
    brier: np.ndarray  # (..., candidates): cross-validated; NaN where there was no trial


def choose(trials: list[Trial | None], quantiles: int, default: np.ndarray) -> Choice:
    """`default` is the blend for a lead that has no trial, or too few events at every quantile."""
    options = np.array([one for one in product(range(_PARTS + 1), repeat=len(default)) if sum(one) == _PARTS])
    options = (
        options[np.lexsort((*-options.T[::-1], (options > 0).sum(axis=1)))] / _PARTS
    )  # simple ones first
    shape = (len(trials), quantiles)
    weights, brier = np.tile(default, (*shape, 1)), np.full((*shape, len(default)), np.nan)
    basis, pooled = np.full(shape, UNCHOSEN), np.zeros((len(trials) + 2, len(options)))
    losses = {}  # by lead: (blocks, quantiles, options), whose sum over the blocks is the Brier score
    for lead, trial in enumerate(trials):
        if trial is not None:
            products = trial.products / trial.weight.sum()
            brier[lead] = np.einsum("bqii->qi", products)
            if (counts := trial.classes.sum(axis=0).min(axis=-1) >= _FEWEST_EVENTS).any():
                losses[lead] = np.einsum("bqij,oi,oj->bqo", products, options, options), trial
                pooled[lead + 1] = losses[lead][0][:, counts].sum(axis=(0, 1))
    for lead, (loss, trial) in losses.items():
        shared = _least(pooled[lead + 1] + _NEIGHBOURS * (pooled[lead] + pooled[lead + 2]))
        for quantile in range(quantiles):
            own = _least(loss[:, quantile].sum(axis=0))
            gains = loss[:, quantile, shared] - loss[:, quantile, own]
            clear = _is_clear(gains, trial.weight, trial.classes[:, quantile])
            weights[lead, quantile] = options[own if clear else shared]
            basis[lead, quantile] = OF_QUANTILE if clear else OF_LEAD
    return Choice(weights, basis, brier)


def _least(losses: np.ndarray) -> int:
    """The first that is least, to within rounding."""
    return int(np.argmax(losses <= losses.min() * (1 + 1e-9)))


def _is_clear(gains: np.ndarray, weight: np.ndarray, classes: np.ndarray) -> bool:
    """Whether the gains of the blocks of time add up to more than chance would give."""
    if classes.sum(axis=0).min() < _FEWEST_FOR_OWN or (classes > 0).sum(axis=0).min() < _FEWEST_BLOCKS:
        return False
    blocks, scatter = np.count_nonzero(weight), gains - gains.sum() * weight / weight.sum()
    return bool(gains.sum() > _CLEARLY * np.sqrt(scatter @ scatter * blocks / (blocks - 1)))


METHOD = Method(
    name="best",
    label="Best blend",
    description="At each lead and quantile, the method or blend with the best cross-validated Brier score.",
    score=None,
    kind="fitted",
    blends=("emos", "emos_running", "power", "efi"),  # the first is used where nothing can be chosen
    style=("#000000", "*", "-"),
)
