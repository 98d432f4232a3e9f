"""The method, or blend of methods, with the best cross-validated Brier score at each lead and quantile.

A blend is a weighted mean of calibrated probabilities. The events of one lead and quantile are often too few
to choose by, so each lead first gets the blend that is best over all quantiles, with a say for the leads
beside it. A quantile has its own only where that is clearly better.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np

from distheat.core.storage import Arrays
from distheat.methods import damped_persistence, efi, linear, persistence, power
from distheat.methods.method import Method
from distheat.postprocess.calibration import Outcomes, calibration_line, on_curve, usual_rate
from distheat.postprocess.counted import CALIBRATED_MEMBERS
from distheat.postprocess.cross_validation import Folds, gathered
from distheat.postprocess.emos import EMOS, EMOS_RUNNING
from distheat.postprocess.fitting import Fallback, Fits, SummaryFitting, never_rising
from distheat.postprocess.frequency import CLIMATOLOGY
from distheat.postprocess.regression import FOLDS, RegressionCases
from distheat.postprocess.study import Study
from distheat.postprocess.summary import LACKING, EnsembleSummary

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
    """The blends that were chosen. Each array begins with (leads, quantiles)."""

    weights: np.ndarray  # (..., candidates)
    basis: np.ndarray
    brier: np.ndarray  # (..., candidates): cross-validated; NaN where there was no trial


def choose(trials: list[Trial | None], quantiles: int, default: np.ndarray) -> Choice:
    """The blends, from each lead's trial. `default` serves a lead that has none, or too few events."""
    mixes = combinations_with_replacement(range(len(default)), _PARTS)
    options = np.array([np.bincount(mix, minlength=len(default)) for mix in mixes])
    simplest_first = np.lexsort((*-options.T[::-1], (options > 0).sum(axis=1)))
    options = options[simplest_first] / _PARTS
    shape = (len(trials), quantiles)
    weights, brier = np.tile(default, (*shape, 1)), np.full((*shape, len(default)), np.nan)
    basis, pooled = np.full(shape, UNCHOSEN), np.zeros((len(trials) + 2, len(options)))
    losses = {}  # by lead: (blocks, quantiles, options), whose sum over the blocks is the Brier score
    for lead, trial in enumerate(trials):
        if trial is not None:
            products = trial.products / trial.weight.sum()
            brier[lead] = np.einsum("bqii->qi", products)
            if (counts := trial.classes.sum(axis=0).min(axis=-1) >= _FEWEST_EVENTS).any():
                losses[lead] = np.einsum("bqij,oi,oj->bqo", products, options, options, optimize=True), trial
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


@dataclass(frozen=True)
class Blend(SummaryFitting):
    """The weights of a blend of those `parts` that a study has. Its state is a `Choice`.

    The first part is the default. It also takes the weight of a baseline that lacks its observation.
    """

    parts: tuple[str, ...] = tuple(
        method.name
        for method in (
            *(EMOS, EMOS_RUNNING, power.METHOD, efi.METHOD),
            *(CLIMATOLOGY, damped_persistence.METHOD, persistence.METHOD, linear.METHOD),
        )
    )

    def sums(self, cases: EnsembleSummary, truth: np.ndarray, state: Arrays, fits: Fits) -> Arrays:
        """A sample of the cases, with the binned score of each calibrated part."""
        assert fits.design
        return fits.design.sampled(cases.starts, truth=truth, **cases.columns)

    def fit(self, sums: Arrays, state: Arrays, fits: Fits) -> Arrays:
        """The weights that did best on folds of validation that the parts were not fitted to."""
        assert fits.design
        study, sample, trials = fits.study, gathered(sums), []
        for lead in range(len(study.leads)):
            cases = fits.design.cases(sample, lead)
            folds = Folds.of(study, fits.design, cases)
            trials.append(self._trial(sample, cases, folds, lead, fits) if folds else None)
        return choose(trials, len(study.quantiles), np.eye(len(study.built_in(self.parts)))[0])._asdict()

    def chances(self, cases: EnsembleSummary, state: Arrays, fits: Fits) -> np.ndarray:
        """The weighted mean of the parts' probabilities."""
        total = np.zeros((len(fits.study.quantiles), *cases.mean.shape), np.float32)
        parts = fits.study.built_in(self.parts)
        fitted = {
            method: partial(fitting.probabilities, cases, own, fits)
            for method, fitting, own in fits.on_summaries(self.parts)
        }
        scores = fits.study.bins.scores(np.arange(fits.study.bins.width))
        for lead, quantile, place in np.argwhere(state["weights"] > 0):
            if parts[place] in fitted:
                chances = fitted[parts[place]]()[quantile, :, lead]
            else:
                by_column = fits.curves.probability(parts[place], lead, quantile, scores).astype(np.float32)
                columns = cases.columns[parts[place].name]
                columns = columns[quantile % len(columns), :, lead]
                chances = by_column.take(columns, mode="clip")
                if (lacking := columns == LACKING).any():
                    chances = np.where(lacking, fitted[parts[0]]()[quantile, :, lead], chances)
            total[quantile, :, lead] += np.float32(state["weights"][lead, quantile, place]) * chances
        return never_rising(total)

    def weights(self, state: Arrays, fits: Fits) -> dict[str, np.ndarray]:
        """Each part's weight (leads, quantiles)."""
        parts = fits.study.built_in(self.parts)
        return {part.name: state["weights"][..., place] for place, part in enumerate(parts)}

    def stand_ins(
        self, cases: EnsembleSummary, state: Arrays, fits: Fits
    ) -> Iterator[tuple[str, np.ndarray]]:
        """The blends that result where a part fell back, with names such as "0.5 emos + 0.5 power"."""
        weights = self.weights(state, fits)
        yield self.parts[0], (state["basis"] == UNCHOSEN).T[:, None, :, None]
        gaps = [
            (part.name, other, where)
            for part, fitting, part_state in fits.on_summaries(self.parts)
            for other, where in fitting.stand_ins(cases, part_state, fits)
        ]
        gaps += [(name, self.parts[0], columns[0] == LACKING) for name, columns in cases.columns.items()]
        patterns = np.sum([where << bit for bit, (_, _, where) in enumerate(gaps)], axis=0)
        mixes = np.stack(list(weights.values()), axis=-1)
        for pattern, mix in product(np.unique(patterns), np.unique(mixes.reshape(-1, len(weights)), axis=0)):
            shares = dict(zip(weights, mix, strict=True))
            for bit, (name, other, _) in enumerate(gaps):
                if pattern >> bit & 1:
                    shares[other], shares[name] = shares[other] + shares[name], 0
            if list(shares.values()) != list(mix):
                terms = [
                    name if share == 1 else f"{share:g} {name}" for name, share in shares.items() if share
                ]
                is_mix = (mixes == mix).all(axis=-1).T[:, None, :, None]
                yield " + ".join(terms), (patterns == pattern) & is_mix

    def fallbacks(self, name: str, state: Arrays, fits: Fits) -> Iterator[Fallback]:
        """The leads and quantiles at which validation had too little to choose by."""
        text = (
            f"{{where}}, validation has too few cases or events to choose by, so {name} is {self.parts[0]}."
        )
        yield Fallback(f"nothing to choose by: as {self.parts[0]}", text, state["basis"] == UNCHOSEN)

    def tables(self, name: str, state: Arrays, fits: Fits) -> dict[str, dict[str, Any]]:
        """The table `blend`: each part's weight and cross-validated Brier score."""
        basis = state["basis"].T[..., None]
        columns = {
            "quantile": np.array(fits.study.quantiles)[:, None, None],
            "lead": np.array(fits.study.leads)[:, None],
            "method": list(self.weights(state, fits)),
            "weight": state["weights"].swapaxes(0, 1),
            "validation_brier": state["brier"].swapaxes(0, 1),
            "chosen_for": np.select(
                [basis == OF_QUANTILE, basis == OF_LEAD], ["quantile", "lead"], "default"
            ),
        }
        return {"blend": columns}

    def _trial(self, sample: Arrays, cases: RegressionCases, folds: Folds, lead: int, fits: Fits) -> Trial:
        """How each part did on the folds of one lead that it was not fitted to."""
        valid = np.isfinite(sample["truth"][:, lead])
        fitted = {part.method: part for part in fits.on_summaries(self.parts)}
        forecasts: list[np.ndarray] = []
        for part in fits.study.built_in(self.parts):
            if part in fitted:
                forecasts.append(fitted[part].fitting.held_out(cases, lead, fitted[part].state, fits))
            else:
                columns = sample[part.name][:, :, lead][:, valid]
                chances = _held_out_curves(fits.study, part, columns, folds)
                forecasts.append(np.where(columns == LACKING, forecasts[0], chances))
        errors = np.stack(forecasts, axis=1) - folds.events[:, None].astype(float)
        firsts = np.unique(folds.block, return_index=True)[1]
        blocks = zip(np.split(errors, firsts[1:], axis=-1), np.split(folds.weight, firsts[1:]), strict=True)
        products = np.array([(block * weight) @ block.swapaxes(1, 2) for block, weight in blocks])
        classes = np.add.reduceat(np.array([~folds.events, folds.events], int), firsts, axis=-1).T
        return Trial(products, np.add.reduceat(folds.weight, firsts), classes)


def _held_out_curves(study: Study, method: Method, columns: np.ndarray, folds: Folds) -> np.ndarray:
    """A calibrated method's probabilities for each fold, by a curve from the others and its scores' bins."""
    width, chances = study.bins.width, np.empty(folds.events.shape)
    scores, tables = on_curve(method, study.bins.scores(np.arange(width))), np.empty((FOLDS, width))
    for place, (quantile, event) in enumerate(zip(study.quantiles, folds.events, strict=True)):
        column = columns[place % len(columns)]
        weight, column = folds.weight * (column != LACKING), np.minimum(column, width - 1)
        counts = np.bincount((folds.fold * 2 + event) * width + column, weight, FOLDS * 2 * width)
        for out in range(FOLDS):
            others = np.delete(counts.reshape(FOLDS, 2, -1), out, axis=0).sum(axis=0)
            used = others.any(axis=0)
            outcomes = Outcomes(scores[used], *others[:, used])
            if outcomes.two_classes:
                tables[out] = np.interp(scores, *calibration_line(outcomes))
            else:
                tables[out] = usual_rate(others[1].sum(), others.sum(), study.event.prior_rate(quantile))
        chances[place] = tables[folds.fold, column]
    return chances


BEST = Method(
    name="best",
    label="Best blend",
    description="At each lead and quantile, the method or blend with the best cross-validated Brier score.",
    kind="fitted",
    fitting=Blend(),
    style=("#000000", "*", "-"),
)

# That of a named event. The calibrated members are its default, since they need no event to learn from.
BEST_FOR_EVENTS = replace(BEST, fitting=Blend((CALIBRATED_MEMBERS.name, *Blend().parts)))


def advised_method(study: Study) -> Method:
    """The method to forecast with: the blend, or the power mean in a study that has none."""
    return study.built_in([BEST.name, power.METHOD.name])[0]
