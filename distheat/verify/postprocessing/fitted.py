"""What validation taught the fitted methods, and the scores that they then give to a digest."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from distheat.core.normal import cdf, inverse_cdf
from distheat.core.storage import Arrays
from distheat.methods.best import Choice
from distheat.methods.fitted.digest import Digest, Predictors, Recent
from distheat.methods.kernels import kernel, over_chunks
from distheat.methods.method import Method
from distheat.postprocess.regression import UNFITTED, Regression, SiteTerms
from distheat.postprocess.study import Study
from distheat.verify.counting.digesting import blended
from distheat.verify.plan import Plan
from distheat.verify.postprocessing.curves import Curves

_TRUSTED_CASES = (20, 10_000)  # the least and the most that a fit counts as, for `trust_in`
_EDGE = 2e-7  # the nearest that a probability in float32 comes to 0 or 1
# The products of matrices here are so thin that BLAS's other threads would only spin.
on_one_thread = threadpool_limits.wrap(limits=1, user_api="blas")
_PARTS = ("form", "mean", "spread", "ranges")


class Normal(NamedTuple):
    """A regression's forecast of some cases."""

    mean: np.ndarray
    deviation: np.ndarray
    is_own: np.ndarray  # false where its fallback stands in


@dataclass(frozen=True, eq=False)
class Fits:
    """Each regression's fit at each lead, and each blend's weights. Empty if the study has neither."""

    regressions: dict[str, list[Regression]]
    shifts: dict[str, np.ndarray]  # (leads, quantiles) for each regression
    choices: dict[str, Choice]
    cases: np.ndarray  # (leads,): of validation

    def to_arrays(self) -> Arrays:
        arrays = {"cases": self.cases}
        for name, fits in self.regressions.items():
            arrays[f"{name}/shifts"] = self.shifts[name]
            arrays |= {f"{name}/{part}": np.array([getattr(one, part) for one in fits]) for part in _PARTS}
            for part in SiteTerms._fields:
                arrays[f"{name}/{part}"] = np.array([getattr(one.sites, part) for one in fits])
        for name, choice in self.choices.items():
            arrays |= {f"{name}/{part}": values for part, values in choice._asdict().items()}
        return arrays

    @classmethod
    def from_arrays(cls, study: Study, arrays: Arrays) -> "Fits":
        def regression(name: str, lead: int) -> Regression:
            form, mean, spread, ranges = (arrays[f"{name}/{part}"][lead] for part in _PARTS)
            sites = SiteTerms(*(arrays[f"{name}/{part}"][lead] for part in SiteTerms._fields))
            return Regression(int(form), mean, spread, ranges, sites)

        leads, blends = range(len(arrays["cases"])), [one.name for one in study.methods if one.blends]
        return cls(
            {one.name: [regression(one.name, lead) for lead in leads] for one in regressions(study)},
            {one.name: arrays[f"{one.name}/shifts"] for one in regressions(study)},
            {name: Choice(*(arrays[f"{name}/{part}"] for part in Choice._fields)) for name in blends},
            arrays["cases"],
        )


def regressions(study: Study) -> tuple[Method, ...]:
    return tuple(method for method in study.methods if method.predictors)


def candidates(study: Study, blend: Method) -> tuple[Method, ...]:
    """The methods of a blend that the study has."""
    built_in = {method.name: method for method in study.methods if method.kind != "user"}
    return tuple(built_in[name] for name in blend.blends if name in built_in)


def stacked_predictors(method: Method, digest: Digest) -> tuple[np.ndarray, np.ndarray]:
    """Those of the mean and those of the deviation, each (predictors, starts, leads, sites)."""
    assert method.predictors is not None
    mean, spread = (np.array(list(side.values())) for side in method.predictors(digest))
    return mean, spread


def predictor_names(method: Method) -> Predictors:
    """The method's predictors for no cases at all, which still have their names."""
    assert method.predictors is not None
    nothing = np.zeros(0)
    return method.predictors(Digest(nothing, nothing, nothing, {}, Recent(nothing, nothing, nothing)))


def with_fallback(own: np.ndarray, is_fitted: np.ndarray, fallback: Normal | None) -> Normal:
    """From the mean and the deviation (2, ...). A fallback serves what lacks a predictor or a fit."""
    if fallback is None:
        return Normal(own[0], own[1], np.ones(own[0].shape, bool))
    is_own = ~np.isnan(own[0]) & is_fitted
    return Normal(
        np.where(is_own, own[0], fallback.mean), np.where(is_own, own[1], fallback.deviation), is_own
    )


def normal_probabilities(
    plan: Plan, normal: Normal, shifts: np.ndarray, trust: np.ndarray, fallback: np.ndarray | None
) -> np.ndarray:
    """(quantiles, ...): the chance of each event, which is `fallback` where the normal is not its own.

    The shifts broadcast against the result. The share 1 − `trust` goes to the climate's rate.
    """
    rates, shape = (1 - np.array(plan.study.quantiles)).astype(np.float32), normal.mean.shape
    flat: list[np.ndarray] = [
        np.broadcast_to(one, shape).astype(np.float32).ravel() for one in (*normal[:2], trust)
    ]
    flat.append(np.broadcast_to(shifts.astype(np.float32), (len(rates), *shape)).reshape(len(rates), -1))
    (found,) = over_chunks(lambda *chunk: [_chances(*chunk, plan.study.thresholds, rates)], *flat)
    found = _ordered(found.reshape(-1, *shape))
    return found if fallback is None else np.where(normal.is_own, found, fallback)


def _ordered(probabilities: np.ndarray) -> np.ndarray:
    """In place. Each quantile is calibrated alone, but a rarer event cannot be likelier."""
    for quantile in range(1, len(probabilities)):
        np.minimum(probabilities[quantile - 1], probabilities[quantile], out=probabilities[quantile])
    return probabilities


def trust_in(cases: np.ndarray) -> np.ndarray:
    """As if one more case had followed the climate: a normal's tail is not believed beyond the evidence."""
    return 1 - 1 / (np.clip(cases, *_TRUSTED_CASES) + 1)


@kernel
def _chances(
    mean: jax.Array,
    deviation: jax.Array,
    trust: jax.Array,
    shifts: jax.Array,
    thresholds: jax.Array,
    rates: jax.Array,
) -> jax.Array:
    standard = jnp.where(jnp.isnan(mean), 0, (mean - thresholds[:, None]) / deviation + shifts)
    return trust * cdf(standard) + (1 - trust) * rates[:, None]


@kernel
def _as_scores(probabilities: jax.Array) -> list[jax.Array]:
    return [inverse_cdf(jnp.clip(probabilities, _EDGE, 1 - _EDGE))]


@dataclass(frozen=True, eq=False)
class FittedScorer:
    """Scores digests with the fitted methods. A score is Φ⁻¹ of the method's probability."""

    plan: Plan
    curves: Curves
    fits: Fits

    def normals(self, digest: Digest) -> dict[str, Normal]:
        """The forecast of each regression: (starts, leads, sites), with NaN where there is no member."""
        found: dict[str, Normal] = {}
        every_site = np.arange(self.plan.study.layout.sites)
        for method in regressions(self.plan.study):
            mean, spread = stacked_predictors(method, digest)
            own, fits = np.empty((2, *digest.mean.shape), np.float32), self.fits.regressions[method.name]
            for lead, fit in enumerate(fits):
                own[:, :, lead] = fit.normal(mean[:, :, lead], spread[:, :, lead], every_site)
            is_fitted = np.array([[fit.form != UNFITTED] for fit in fits])
            found[method.name] = with_fallback(own, is_fitted, found.get(method.fallback))
        return found

    def scores(self, digest: Digest, normals: dict[str, Normal]) -> dict[str, np.ndarray]:
        """(quantiles, starts, leads, sites) for each fitted method. They never rise with the quantile."""
        trust = trust_in(self.fits.cases)[:, None]
        found: dict[str, np.ndarray] = {}
        for method in regressions(self.plan.study):
            shifts, fallback = self.fits.shifts[method.name].T[:, None, :, None], found.get(method.fallback)
            found[method.name] = normal_probabilities(
                self.plan, normals[method.name], shifts, trust, fallback
            )
        for blend in (method for method in self.plan.study.methods if method.blends):
            found[blend.name] = self._blend(blend, digest, found)
        return {
            name: over_chunks(_as_scores, one.reshape(len(one), -1))[0].reshape(one.shape)
            for name, one in found.items()
        }

    def _blend(self, blend: Method, digest: Digest, probabilities: dict[str, np.ndarray]) -> np.ndarray:
        weights, parts = self.fits.choices[blend.name].weights, candidates(self.plan.study, blend)
        total = np.zeros((weights.shape[1], *digest.mean.shape), np.float32)
        for lead, quantile, place in np.argwhere(weights > 0):
            name = parts[place].name
            if name in probabilities:
                part = probabilities[name][quantile, :, lead]
            else:
                columns = digest.columns[name]
                part = self._by_column[name][lead, quantile].take(columns[quantile % len(columns), :, lead])
            total[quantile, :, lead] += np.float32(weights[lead, quantile, place]) * part
        return _ordered(total)

    @cached_property
    def _by_column(self) -> dict[str, np.ndarray]:
        """(leads, quantiles, columns): each blended method's probability in each bin of a digest."""
        bins, shape, tables = self.plan.fixed_bins, self.curves.rates.shape, {}
        scores = bins.scores(np.arange(bins.width))
        for method in blended(self.plan.study):
            table = [self.curves.probability(method, lead, q, scores) for lead, q in np.ndindex(shape)]
            tables[method.name] = np.array(table, np.float32).reshape(*shape, -1)
        return tables
