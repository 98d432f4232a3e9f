"""What validation taught the fitted methods, and the scores that they then give to a digest."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from distheat.core.storage import Arrays
from distheat.methods.best import Choice
from distheat.methods.fitted.digest import Digest, Predictors, Recent
from distheat.methods.fitted.regression import UNFITTED, Regression
from distheat.methods.fitted.site_terms import SiteTerms
from distheat.methods.kernels.chunks import kernel, over_chunks
from distheat.methods.kernels.normal import cdf, inverse_cdf
from distheat.methods.seam.method import Method
from distheat.verify.cases import Study
from distheat.verify.counting.digesting import blended
from distheat.verify.counting.plan import Plan
from distheat.verify.postprocessing.curves import Curves

Normal = tuple[np.ndarray, np.ndarray]  # its mean and its deviation
_TRUSTED_CASES = (20, 10_000)  # the least and the most that a fit counts as, for `trust_in`
_EDGE = 2e-7  # the nearest that a probability in float32 comes to 0 or 1
# The products of matrices here are so thin that BLAS's other threads would only spin.
on_one_thread = threadpool_limits.wrap(limits=1, user_api="blas")
_PARTS = ("form", "mean", "spread", "ranges")


@dataclass(frozen=True, eq=False)
class Fits:
    """Each regression's fit at each lead, and each blend's weights. Empty if the study has neither."""

    regressions: dict[str, list[Regression]]
    choices: dict[str, Choice]
    cases: np.ndarray  # (leads,): of validation

    def to_arrays(self) -> Arrays:
        arrays = {"cases": self.cases}
        for name, fits in self.regressions.items():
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


def with_fallback(own: Normal, fit: Regression, fallback: Normal | None) -> Normal:
    """A regression that has a fallback leaves to it the cases that lack a predictor, and an unfitted lead."""
    if fallback is None:
        return own
    lacking = np.isnan(own[0]) | (fit.form == UNFITTED)
    return np.where(lacking, fallback[0], own[0]), np.where(lacking, fallback[1], own[1])


def normal_probabilities(normal: Normal, trust: np.ndarray, plan: Plan) -> np.ndarray:
    """(quantiles, ...): the chance of each event. The share 1 − `trust` goes to the climate's rate."""
    flat = (one.astype(np.float32).ravel() for one in np.broadcast_arrays(*normal, trust))
    rates = (1 - np.array(plan.study.quantiles)).astype(np.float32)
    (found,) = over_chunks(lambda *chunk: [_chances(*chunk, plan.thresholds, rates)], *flat)
    return found.reshape(-1, *normal[0].shape)


def trust_in(cases: np.ndarray) -> np.ndarray:
    """As if one more case had followed the climate: a normal's tail is not believed beyond the evidence."""
    return 1 - 1 / (np.clip(cases, *_TRUSTED_CASES) + 1)


@kernel
def _chances(
    mean: jax.Array, deviation: jax.Array, trust: jax.Array, thresholds: jax.Array, rates: jax.Array
) -> jax.Array:
    standard = jnp.where(jnp.isnan(mean), 0, (mean - thresholds[:, None]) / deviation)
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
            normal, other = np.empty((2, *digest.mean.shape), np.float32), found.get(method.fallback)
            for lead, fit in enumerate(self.fits.regressions[method.name]):
                own = fit.normal(mean[:, :, lead], spread[:, :, lead], every_site)
                normal[:, :, lead] = with_fallback(own, fit, other and (other[0][:, lead], other[1][:, lead]))
            found[method.name] = normal[0], normal[1]
        return found

    def scores(self, digest: Digest, normals: dict[str, Normal]) -> dict[str, np.ndarray]:
        """(quantiles, starts, leads, sites) for each fitted method. They never rise with the quantile."""
        trust = trust_in(self.fits.cases)[:, None]
        found = {name: normal_probabilities(normal, trust, self.plan) for name, normal in normals.items()}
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
        for quantile in range(1, len(total)):  # each has its own blend, but a rarer event cannot be likelier
            np.minimum(total[quantile - 1], total[quantile], out=total[quantile])
        return total

    @cached_property
    def _by_column(self) -> dict[str, np.ndarray]:
        """(leads, quantiles, columns): each blended method's probability in each bin of a digest."""
        bins, shape, tables = self.plan.fixed_bins, self.curves.rates.shape, {}
        scores = bins.scores(np.arange(bins.width))
        for method in blended(self.plan.study):
            table = [self.curves.probability(method, lead, q, scores) for lead, q in np.ndindex(shape)]
            tables[method.name] = np.array(table, np.float32).reshape(*shape, -1)
        return tables
