"""Ensemble model output statistics: a normal distribution, regressed on the members' mean and spread.

`emos_running` also knows each site's recent errors and observations, and so follows a bias as it drifts. The
first pass fits the pooled coefficients to a sample, and the second each site's own terms to all of its cases.
The method is that of Gneiting and others (2005, doi:10.1175/MWR2904.1), fitted by likelihood.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from distheat.core.normal import cdf
from distheat.core.storage import Arrays
from distheat.methods.kernels import kernel, over_chunks
from distheat.methods.method import Method
from distheat.postprocess.cross_validation import Folds, fit_shifts, gathered
from distheat.postprocess.fitting import Fallback, Fits, SummaryFitting, never_rising
from distheat.postprocess.history import Recent, unknown_lead
from distheat.postprocess.regression import (
    FEWEST_CASES,
    FEWEST_STARTS,
    FULL,
    PLAIN,
    UNFITTED,
    Regression,
    RegressionCases,
    SiteTerms,
    best_count,
    fit_censored,
    fit_regression,
)
from distheat.postprocess.summary import EnsembleSummary

_TRUSTED_CASES = (20, 10_000)  # the least and the most that a fit counts as
_WIDEST_ERROR = 4  # standard deviations; one outlier must not decide a correlation
_SEASON = ("season_cos", "season_sin")
_EXTRA_TERMS = ("ensemble_spread", *_SEASON, *(f"ensemble_mean_{wave}" for wave in _SEASON))  # of the mean
_COEFFICIENTS = ("form", "mean", "spread", "ranges")
_DRY_SPREAD = 0.03  # added to that of censored members, so that members that are all dry mean a narrow normal


class Normal(NamedTuple):
    """A regression's forecast of some cases."""

    mean: np.ndarray
    deviation: np.ndarray
    is_own: np.ndarray  # false where its fallback stands in


@dataclass(frozen=True)
class Emos(SummaryFitting):
    """A `Regression` at each lead, and a shift of its probabilities at each lead and quantile.

    With `parts`, it reads recent errors too, and that plainer method serves the cases that have none.
    """

    parts: tuple[str, ...] = ()
    passes: int = 2

    def sums(self, cases: EnsembleSummary, truth: np.ndarray, state: Arrays, fits: Fits) -> Arrays:
        """In the first pass, a sample of the cases. In the second, the sums for each site's own terms."""
        assert fits.design
        arrays = self._predictors(cases, fits) | {"truth": truth}
        if not state:
            return fits.design.sampled(cases.starts, **arrays)
        arrays["starts"], sites = cases.starts, fits.study.layout.sites
        by_lead = enumerate(regressions(state))
        return {
            "sites": np.array(
                [fit.sums(fits.design.cases(arrays, n).complete(), sites) for n, fit in by_lead]
            )
        }

    def fit(self, sums: Arrays, state: Arrays, fits: Fits) -> Arrays:
        """The pooled regressions and their cross-validated shifts, and then the same with site terms."""
        assert fits.design
        if state:
            whole = map(Regression.with_sites, regressions(state), sums["sites"])
            return _as_state(list(whole)) | {
                name: state[name] for name in ("shifts", "errors", "is_bound") if name in state
            }
        sample, pooled, state = gathered(sums), [], {"shifts": np.zeros(fits.study.shape)}
        errors = np.full(sample["truth"].shape, np.nan, np.float16)  # standardised, for the copula
        for lead in range(len(fits.study.leads)):
            cases = fits.design.cases(sample, lead)
            folds = Folds.of(fits.study, fits.design, cases)
            cases = _with_useful_terms(cases, bool(folds), fits)
            pooled.append(fit := self._regression(cases, fits))
            mean, deviation = fit.normal(cases.mean, cases.spread, cases.site)
            standard = (cases.truth - mean) / deviation
            errors[:, lead][np.isfinite(sample["truth"][:, lead])] = standard.clip(
                -_WIDEST_ERROR, _WIDEST_ERROR
            )
            if folds and fits.study.quantiles:
                state[f"held_out{lead}"], state["shifts"][lead] = self._held_out(cases, folds, lead, fits)
        if fits.study.layout.censored:
            state["is_bound"] = sample["truth"] <= 0  # the error is then known only to be at most that
        return _as_state(pooled) | state | ({"errors": errors} if fits.study.event.is_anomaly else {})

    def normal(self, cases: EnsembleSummary, state: Arrays, fits: Fits) -> Normal:
        """The predicted normal of each case. The plainer method's serves where this one has none."""
        if (key := (self, "normal")) not in cases.computed:
            predictors, own = self._predictors(cases, fits), np.empty((2, *cases.mean.shape), np.float32)
            for lead, fit in enumerate(regressions(state)):
                mean, spread = (side[:, :, lead] for side in predictors.values())
                own[:, :, lead] = fit.normal(mean, spread, np.arange(own.shape[-1]))
            is_own = np.ones(cases.mean.shape, bool)
            for _, fitting, plain in fits.on_summaries(self.parts):
                is_own = ~np.isnan(own[0]) & (state["form"] != UNFITTED)[:, None]
                own = np.where(is_own, own, fitting.normal(cases, plain, fits)[:2])
            cases.computed[key] = Normal(own[0], own[1], is_own)
        return cases.computed[key]

    def chances(self, cases: EnsembleSummary, state: Arrays, fits: Fits) -> np.ndarray:
        """The normal's tail beyond each threshold, shifted as validation showed."""
        normal, shifts = self.normal(cases, state, fits), state["shifts"].T[:, None, :, None]
        chances = _event_chances(normal, shifts, np.s_[:, None], fits)
        for _, fitting, plain in fits.on_summaries(self.parts):
            chances = np.where(normal.is_own, chances, fitting.probabilities(cases, plain, fits))
        return chances

    def own_history(self, state: Arrays) -> np.ndarray:
        """The leads at which a regression on recent errors could be fitted."""
        return (state["form"] != UNFITTED) & bool(self.parts)

    def weights(self, state: Arrays, fits: Fits) -> dict[str, np.ndarray]:
        """The plainer method has all the weight at the leads where this one could not be fitted."""
        return dict.fromkeys(self.parts, (state["form"] == UNFITTED)[:, None] * 1.0)

    def stand_ins(
        self, cases: EnsembleSummary, state: Arrays, fits: Fits
    ) -> Iterator[tuple[str, np.ndarray]]:
        """The plainer method, for the cases without recent errors."""
        return ((name, ~self.normal(cases, state, fits).is_own) for name in self.parts)

    def fallbacks(self, name: str, state: Arrays, fits: Fits) -> Iterator[Fallback]:
        """The leads at which validation was too short, or the spread too even, for the full form."""
        form = state["form"][:, None]
        few = {
            needed: f"{{where}}, validation has under {cases} cases or {FEWEST_STARTS[needed]} starts"
            for needed, cases in FEWEST_CASES.items()
        }
        if self.parts and np.isnan(fits.study.layout.leads[0]):
            text = unknown_lead(f"{name} is {self.parts[0]}")
            yield Fallback(f"lead unknown: as {self.parts[0]}", text, form == UNFITTED)
        elif self.parts:
            text = f"{few[FULL]} with recent errors, so {name} is {self.parts[0]}."
            yield Fallback(f"too little history: as {self.parts[0]}", text, form == UNFITTED)
        else:
            text = (
                f"{few[PLAIN]}, so {name} is not fitted: it is the members' mean with the climate's spread."
            )
            yield Fallback("too few cases: not fitted", text, form == UNFITTED)
            text = f"{few[FULL]}, so {name} has one spread for all cases and no terms for each site."
            yield Fallback("few cases: constant spread", text, form == PLAIN)
        text = "{where}, the members are identical or always equally spread, so EMOS ignores their spread."
        unused = state["spread"][:, 1:2] == 0
        yield Fallback("members' spread does not vary: ignored", text, (form == FULL) & unused)

    def tables(self, name: str, state: Arrays, fits: Fits) -> dict[str, dict[str, Any]]:
        """The table `emos`: the coefficients at each lead."""
        recent = [f"recent_{term}" for term in Recent._fields] if self.parts else []
        terms = [("mean", term) for term in ("intercept", "ensemble_mean", *recent, *_EXTRA_TERMS)]
        terms += [("log_deviation", term) for term in ("intercept", "log_spread", *_SEASON)]
        terms += [(of, f"site_{what}") for what in ("rms", "shrinkage") for of in ("mean", "log_deviation")]
        terms += [("probability", f"shift_q{quantile:.10g}") for quantile in fits.study.quantiles]
        sizes = [np.sqrt(np.mean(np.square(state[term]), axis=1)) for term in ("bias", "log_factor")]
        values = np.column_stack(
            [state["mean"], state["spread"], *sizes, state["shrinkage"], state["shifts"]]
        )
        (of, term), leads = np.array(terms).T, np.array(fits.study.leads)[:, None]
        return {"emos": {"method": name, "lead": leads, "of": of, "term": term, "value": values}}

    def _predictors(self, cases: EnsembleSummary, fits: Fits) -> Arrays:
        """Those of the mean and those of the log deviation, each (predictors, starts, leads, sites)."""
        assert cases.recent is not None, "the history is looked up before a fitted method scores"
        spread = np.where(cases.spread > 0, cases.spread, np.nan)  # identical members say nothing of it
        spread = cases.spread + np.float32(_DRY_SPREAD) if fits.study.layout.censored else spread
        phase = fits.study.layout.calendar.phase(cases.starts[:, None] + np.nan_to_num(fits.study.leads))
        angle = (2 * np.pi * phase[..., None]).astype(np.float32)
        season = [np.broadcast_to(wave(angle), spread.shape) for wave in (np.cos, np.sin)]
        extra = [cases.spread, *season, *(cases.mean * wave for wave in season)]
        return {
            "mean": np.array([cases.mean, *(cases.recent if self.parts else ()), *extra]),
            "spread": np.array([np.log(spread), *season]),
        }

    def _regression(self, cases: RegressionCases, fits: Fits) -> Regression:
        """The fit to some cases of one lead. A method that has a fallback needs no simpler form."""
        assert fits.design
        fit = fit_censored if fits.study.layout.censored else fit_regression
        return fit(cases.complete(), len(fits.design.sites), (FULL,) if self.parts else (FULL, PLAIN))

    def _held_out(
        self, cases: RegressionCases, folds: Folds, lead: int, fits: Fits
    ) -> tuple[np.ndarray, ...]:
        """Its probabilities (quantiles, cases) for each fold from the others, and the shifts of all."""
        (mean, deviation), is_own = np.empty((2, len(cases.truth))), np.ones(len(cases.truth), bool)
        for fold in np.unique(cases.fold):
            out = cases.fold == fold
            fit = self._regression(cases.take(~out), fits)
            mean[out], deviation[out] = fit.normal(cases.mean[:, out], cases.spread[:, out], cases.site[out])
            is_own[out] = not self.parts or ~np.isnan(mean[out]) & (fit.form != UNFITTED)
        scores = np.nan_to_num((mean - fits.study.thresholds[:, None]) / deviation)
        by_quantile = zip(scores, folds.events, strict=True)
        shifts = np.array([fit_shifts(*pair, folds.weight * is_own, folds) for pair in by_quantile])
        chances = _event_chances(Normal(mean, deviation, is_own), shifts[:, cases.fold], lead, fits)
        for plain in fits.on_summaries(self.parts):
            chances = np.where(is_own, chances, plain.state[f"held_out{lead}"])
        return chances, shifts[:, -1]


def _with_useful_terms(cases: RegressionCases, has_folds: bool, fits: Fits) -> RegressionCases:
    """The cases with zero for each extra predictor that does not help on stretches that are held out.

    The spread is tried in the mean, and then the season as well, if each month was seen in two years.
    """
    plain, calendar = len(cases.mean) - len(_EXTRA_TERMS), fits.study.layout.calendar
    complete = cases.complete()
    starts = np.unique(complete.start)
    months = np.unique(calendar.years(starts) * 12 + calendar.months(starts)) % 12
    options = [plain, plain + 1, len(cases.mean)][: 3 if np.bincount(months, minlength=12).min() > 1 else 2]
    count = best_count(complete, options) if has_folds else plain
    mean, spread = cases.mean.copy(), cases.spread.copy()
    mean[count:] = 0
    if count < len(mean):
        spread[1:] = 0
    return cases._replace(mean=mean, spread=spread)


def with_extra_terms(state: Arrays) -> Arrays:
    """The state of version 1, which had none of the extra predictors, with coefficients of zero for them."""
    widths = {"mean": len(_EXTRA_TERMS), "spread": len(_SEASON), "ranges": len(_SEASON)}
    return state | {
        part: np.pad(state[part], [(0, 0), (0, width), (0, 0)][: state[part].ndim])
        for part, width in widths.items()
    }


def regressions(state: Arrays) -> list[Regression]:
    """The fit at each lead that a state holds."""
    by_lead = zip(*(state[part] for part in (*_COEFFICIENTS, *SiteTerms._fields)), strict=True)
    return [
        Regression(int(form), mean, spread, ranges, SiteTerms(*sites), "censored" in state)
        for form, mean, spread, ranges, *sites in by_lead
    ]


def _as_state(by_lead: list[Regression]) -> Arrays:
    state = {part: np.array([getattr(fit, part) for fit in by_lead]) for part in _COEFFICIENTS}
    state |= {"censored": np.array(True)} if by_lead[0].censored else {}
    return state | {
        part: np.array([getattr(fit.sites, part) for fit in by_lead]) for part in SiteTerms._fields
    }


def _event_chances(normal: Normal, shifts: np.ndarray, lead: Any, fits: Fits) -> np.ndarray:
    """The chance (quantiles, ...) of each event. `lead` indexes the leads so that they fit the normal's axes.

    A normal's tail is not believed beyond the evidence: it is as if one more case had had the event's own
    rate, which is validation's where the event's definition does not give one.
    """
    study, shape = fits.study, normal.mean.shape
    trust = 1 - 1 / (np.clip(fits.cases, *_TRUSTED_CASES) + 1)
    expected = np.array([study.event.expected_rate(quantile) for quantile in study.quantiles])
    rates = np.where(np.isnan(expected), fits.curves.rates, expected)

    def flat(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, shape).astype(np.float32).ravel()

    def of_chunk(*chunk: np.ndarray) -> list[jax.Array]:
        return [_chances(*chunk, study.thresholds, rates.T.astype(np.float32))]

    leads = np.broadcast_to(np.arange(len(rates), dtype=np.int32)[lead], shape).ravel()
    shifts = np.broadcast_to(shifts.astype(np.float32), (len(expected), *shape)).reshape(len(expected), -1)
    (chances,) = over_chunks(
        of_chunk, flat(normal.mean), flat(normal.deviation), flat(trust[lead]), leads, shifts
    )
    return never_rising(chances.reshape(-1, *shape))


@kernel
def _chances(*arrays: jax.Array) -> jax.Array:
    mean, deviation, trust, lead, shifts, thresholds, rates = arrays
    standard = jnp.where(jnp.isnan(mean), 0, (mean - thresholds[:, None]) / deviation + shifts)
    return trust * cdf(standard) + (1 - trust) * rates.take(lead, axis=1, mode="clip")


EMOS = Method(
    name="emos",
    label="EMOS",
    description="A normal regressed on the members' mean and spread, with each site's own bias and spread.",
    kind="fitted",
    fitting=Emos(),
    phrase="a normal regressed on the members (emos)",
    style=("#8C510A", "P", "--"),
)
EMOS_RUNNING = Method(
    name="emos_running",
    label="EMOS with recent errors",
    description="EMOS that also uses the site's errors and observations from before the forecast's start.",
    kind="fitted",
    fitting=Emos(parts=(EMOS.name,)),
    style=("#01665E", "X", "--"),
)
