"""Calibrated members: EMOS for each variable and lead, tied together by a normal copula.

The copula is the correlation of EMOS's standardised errors in validation, over all leads and variables
(Möller, Lenkoski and Thorarinsdottir 2013, doi:10.1002/qj.2009). At each lead, n members are the
distribution's quantiles at (i − ½) / n. The copula only decides which member gets which.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from distheat.cases.batch import Batch, Layout, LocalClimate
from distheat.cases.bounds import Bounds
from distheat.cases.weather import Variable
from distheat.methods.forecasts import Exponents
from distheat.postprocess.emos import EMOS, EMOS_RUNNING
from distheat.postprocess.history import Errors, History, errors_of
from distheat.postprocess.postprocessor import Postprocessor
from distheat.postprocess.study import Study
from distheat.readers.conventions.names import EXTREMES, TEMPERATURE
from distheat.readers.conventions.units import conversion
from distheat.settings.verify import EventSettings

PERCENTILES = (5, 10, 25, 50, 75, 90, 95)
# Rain in local standard deviations is raised to this power. On validation years, the square root was 1%
# better in Virginia and 2% worse at Frankfurt.
RAIN_POWER = 2 / 3
_DRAWS = {30: 512, 500: 256, np.inf: 128}  # up to so many sites
_PRIOR_CASES, _PRIOR_PERSISTENCE = 10, 0.5  # toward which the correlation of a few cases is shrunk
_SWEEPS = 60
_ORDERED = (EXTREMES["max"], TEMPERATURE, EXTREMES["min"])  # of one day, each is at most the one before


class Distribution(NamedTuple):
    """One variable's calibrated forecast (starts, leads, sites): a normal on the scale of its `Marginal`."""

    mean: np.ndarray  # NaN where there is no member
    deviation: np.ndarray
    climate: LocalClimate

    def part(self, starts: slice, sites: slice) -> "Distribution":
        """The forecast at some of its starts and sites."""
        cut = np.s_[starts, :, sites]
        return Distribution(
            self.mean[cut], self.deviation[cut], self.climate.mapped(lambda values: values[cut])
        )


@dataclass(frozen=True, eq=False)
class Marginal:
    """One variable's EMOS. It is on the scale of anomalies, or for rain on a censored power of the amount."""

    variable: Variable
    post: Postprocessor

    @classmethod
    def unfitted(cls, variable: Variable, study: Study, layout: Layout) -> "Marginal":
        """The marginal of a variable with that `layout`, to be fitted on a study's validation period."""
        censored = bool(variable.bounds.low.tied)
        own = replace(
            study,
            layout=replace(layout, baselines=(), references=(), bounds=Bounds(), censored=censored),
            quantiles=(),
            tied=(),
            event_settings=EventSettings(),
            chosen_methods=(EMOS, EMOS_RUNNING),
            debias=False,
            bias=None,
        )
        return cls(variable, Postprocessor(own, Exponents(np.zeros(0), np.zeros(0), np.zeros(0))))

    def scaled(self, batch: Batch) -> Batch:
        """The batch on the scale of the regression."""
        if not self.post.study.layout.censored:
            return batch
        climate, low = batch.climatology, self.variable.bounds.low
        assert climate is not None, "only raw values have bounds"

        def powered(anomalies: np.ndarray, deviation: np.ndarray) -> np.ndarray:
            values = batch.physical(np.asarray(anomalies))
            return (np.where(values < low.limit, 0, values - low.value) / deviation) ** np.float32(RAIN_POWER)

        members = powered(batch.members, climate.deviation[:, :, None])
        truth = powered(batch.truth, climate.deviation)
        return replace(batch, members=members, truth=truth)

    def errors(self, batch: Batch) -> Errors:
        """What a batch adds to the history."""
        return errors_of(self.post.study, self.scaled(batch))

    def distributions(self, batch: Batch, history: History) -> dict[str, Distribution]:
        """A batch's forecast by each of EMOS's forms. The last is the one to use."""
        summary = self.post.forecast([], self.scaled(batch), history)[0]
        sign = -1 if self.post.study.event.tail == "cold" else 1
        climate, forecasts = batch.climatology or LocalClimate.standard(batch.truth.shape), {}
        for method, fitting, state in self.post.on_summaries([EMOS.name, EMOS_RUNNING.name]):
            normal = fitting.normal(summary, state, self.post)
            forecasts[method.name] = Distribution(sign * normal.mean, normal.deviation, climate)
        return forecasts

    def anomalies(self, forecast: Distribution, noise: np.ndarray) -> np.ndarray:
        """The anomalies (starts, leads, sites, members) at some values of the standard normal."""
        low, high = self.variable.bounds
        mean, deviation = (own[..., None] for own in (forecast.climate.mean, forecast.climate.deviation))
        anomalies = forecast.deviation[..., None] * noise
        anomalies += forecast.mean[..., None]
        if self.post.study.layout.censored:
            anomalies = (
                np.maximum(anomalies, 0) ** np.float32(1 / RAIN_POWER) + (low.value - mean) / deviation
            )
        if np.isfinite([low.value, high.value]).any():
            np.clip(anomalies, (low.value - mean) / deviation, (high.value - mean) / deviation, out=anomalies)
        return anomalies

    @property
    def has_errors(self) -> bool:
        """Whether it keeps the errors that a copula needs, as one of an earlier release does not."""
        return "errors" in self.post.state(EMOS)

    def sampled_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The standardised errors (cases, leads) of validation's sample, and which are only upper bounds."""
        states = [own.state for own in self.post.on_summaries([EMOS.name, EMOS_RUNNING.name])]
        errors = np.where(np.isnan(states[-1]["errors"]), states[0]["errors"], states[-1]["errors"])
        both = errors.astype(float), states[0].get("is_bound", np.zeros(errors.shape, bool))
        errors, is_bound = (np.moveaxis(own, 1, -1).reshape(-1, own.shape[1]) for own in both)
        return errors, is_bound


def serves_as_marginal(study: Study) -> bool:
    """Whether a study's own EMOS forecasts the anomaly, so that none need be fitted for percentiles."""
    return study.event.is_anomaly and bool(study.built_in([EMOS.name]))


@dataclass(frozen=True, eq=False)
class CalibratedMembers:
    """The marginals of a study's variables, the target first, and the copula that ties them.

    Attributes:
        draws: The standard normal values (variables, leads, members) of the members in which events are
            counted. All cases share them, so a wider event holds in all members that a narrower one does.
    """

    marginals: Mapping[str, Marginal]
    seed: int
    draws: np.ndarray | None = None

    def with_draws(self) -> "CalibratedMembers":
        """The same with `draws`, from a scrambled Sobol sequence, which errs less than chance does."""
        from scipy.stats import qmc

        layout = next(iter(self.marginals.values())).post.study.layout
        count, size = next(own for most, own in _DRAWS.items() if layout.sites <= most), len(self._mixing)
        # With the same number of dimensions, a further variable moves no other's draws.
        points = qmc.Sobol(max(size, 1000), rng=self.seed).random(count)
        return replace(self, draws=self._tied(ndtri(points.T[:size].clip(1e-9, 1 - 1e-9))))

    def anomalies(self, forecasts: Mapping[str, Distribution], noise: np.ndarray) -> dict[str, np.ndarray]:
        """Each variable's anomalies (starts, leads, sites, members), with a day's minimum under its maximum.

        `noise` has standard normal values for each variable, which broadcast against that shape.
        """
        each = zip(self.marginals.items(), noise.astype(np.float32), strict=True)
        anomalies = {name: marginal.anomalies(forecasts[name], own) for (name, marginal), own in each}
        for higher, lower, (scale, offset) in self._ordered_pairs:
            high, low = forecasts[higher].climate, forecasts[lower].climate
            slope = scale * high.deviation / low.deviation
            base = (scale * high.mean + offset - low.mean) / low.deviation
            np.copyto(
                anomalies[lower],
                most := base[..., None] + slope[..., None] * anomalies[higher],
                where=anomalies[lower] > most,
            )
        return anomalies

    def percentiles(self, forecasts: Mapping[str, Distribution]) -> dict[str, np.ndarray]:
        """Each variable's `PERCENTILES` in its own units: (percentiles, starts, leads, sites)."""
        return self._values(forecasts, np.tile(ndtri(np.array(PERCENTILES) / 100), (len(self.marginals), 1)))

    def members(self, forecasts: Mapping[str, Distribution], raw: Batch, count: int) -> dict[str, np.ndarray]:
        """So many members of each variable, in its own units: (members, starts, leads, sites).

        They depend on the seed and the start alone. At each site, they are numbered in the order in which
        the `raw` members of the target are warm there, so that a member is warm over the same regions.
        """
        warmth = np.nansum(np.asarray(raw.members), axis=1)[:, np.arange(count) % raw.members.shape[2]]
        ranks, noise = np.argsort(np.argsort(warmth, axis=1, kind="stable"), axis=1), []
        for start, order in zip(raw.starts.tolist(), ranks, strict=True):
            random = np.random.default_rng([self.seed, round(start * 1440) % 2**62])
            tied = self._tied(random.normal(size=(len(self._mixing), count)))
            noise.append(tied[..., np.argsort(tied[0].sum(axis=0))][..., order.T])
        return self._values(forecasts, np.stack(noise, axis=1))

    def _values(self, forecasts: Mapping[str, Distribution], noise: np.ndarray) -> dict[str, np.ndarray]:
        values = {}
        for name, anomalies in self.anomalies(forecasts, noise).items():
            climate, (low, high) = forecasts[name].climate, self.marginals[name].variable.bounds
            own = climate.mean + climate.deviation * np.moveaxis(anomalies, -1, 0)
            at_low = own < low.value + 1e-5 * climate.deviation  # a dry day is exactly dry, despite rounding
            values[name] = np.where(at_low, low.value, np.minimum(own, high.value)).astype(np.float32)
        for higher, lower, (scale, offset) in self._ordered_pairs:
            most = values[higher] * scale + offset
            np.copyto(values[lower], most, where=values[lower] > most)
        return values

    @cached_property
    def _ordered_pairs(self) -> list[tuple[str, str, tuple[float, float]]]:
        """Each temperature with one that cannot exceed it, and the conversion to that one's units."""
        variables = [own.variable for own in self.marginals.values() if not own.variable.is_standardised]
        ordered = [variable for kind in _ORDERED for variable in variables if variable.kind == kind]
        return [
            (high.name, low.name, way)
            for high, low in combinations(ordered, 2)
            if high.kind != low.kind and (way := conversion(high.units, low.units))
        ]

    @cached_property
    def _mixing(self) -> np.ndarray:
        """The lower triangle that turns independent normal values into those of the copula."""
        marginals = list(self.marginals.values())
        errors, is_bound = map(np.hstack, zip(*(own.sampled_errors() for own in marginals), strict=True))
        leads = marginals[0].post.study.layout.leads
        return np.linalg.cholesky(correlation(completed(errors, is_bound, leads), leads))

    def _tied(self, independent: np.ndarray) -> np.ndarray:
        """Evenly spaced normal values (variables, leads, members), ranked as the copula's are."""
        ranks = np.argsort(np.argsort(self._mixing @ independent, axis=1), axis=1)
        values = ndtri((ranks + 0.5) / ranks.shape[1]).astype(np.float32)
        return values.reshape(len(self.marginals), -1, ranks.shape[1])


def completed(errors: np.ndarray, is_bound: np.ndarray, leads: Sequence[float]) -> np.ndarray:
    """The errors, with one drawn below each that is only a bound, as a dry day's is.

    Each is drawn given the case's others, and the correlation is found again, in turn (stochastic EM).
    Taking its mean instead would make wet and dry spells too short.
    """
    random, is_known, drawn = np.random.default_rng(0), np.isfinite(errors), np.nan_to_num(errors)
    is_drawn, bounds = is_bound | ~is_known, np.where(is_known, errors, np.inf)
    for _ in range(_SWEEPS * bool(is_bound.any())):
        precision = np.linalg.inv(correlation(np.where(is_known, drawn, np.nan), leads))
        for column, row in enumerate(precision):
            some, deviation = is_drawn[:, column], row[column] ** -0.5
            mean = drawn[some, column] - (drawn @ row)[some] / row[column]
            below = log_ndtr((bounds[some, column] - mean) / deviation)
            drawn[some, column] = mean + deviation * ndtri_exp(below - random.exponential(size=len(mean)))
    return np.where(is_known, drawn, np.nan)


def correlation(errors: np.ndarray, leads: Sequence[float]) -> np.ndarray:
    """The correlation of errors (cases, variables × leads) with gaps. It is positive definite."""
    present, known, days = np.isfinite(errors).astype(float), np.nan_to_num(errors), np.nan_to_num(leads)
    squares, pairs = known.T**2 @ present, present.T @ present
    found = known.T @ known / np.sqrt(np.maximum(squares * squares.T, 1e-12))
    prior = np.kron(np.eye(len(pairs) // len(days)), _PRIOR_PERSISTENCE ** np.abs(days[:, None] - days))
    matrix = (pairs * found + _PRIOR_CASES * prior) / (pairs + _PRIOR_CASES)
    np.fill_diagonal(matrix, 1)
    values, vectors = np.linalg.eigh(matrix)
    matrix = vectors * np.maximum(values, 1e-4) @ vectors.T
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
