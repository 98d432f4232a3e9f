"""Scores a batch with each of a study's methods, and turns the scores into the codes of histogram bins."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distheat.methods import power
from distheat.methods.kernels import tail_crps
from distheat.methods.kernels.chunks import by_case, cut, joined, namespace, over_chunks
from distheat.methods.kernels.summary import first_members
from distheat.methods.seam.forecasts import Chunk, Exponents, Forecasts
from distheat.verify import events
from distheat.verify.calibration import Calibration
from distheat.verify.cases import Batch
from distheat.verify.counting import statistics, tails
from distheat.verify.counting.digesting import Digested, as_digest, digest_chunk
from distheat.verify.counting.plan import Plan
from distheat.verify.counting.power_codes import mean_and_powers
from distheat.verify.counting.ranking import Ranking
from distheat.verify.tuning import Tuning


def as_forecasts(
    plan: Plan, batch: Batch, exponents: Exponents | None = None, baselines: bool = True
) -> tuple[Forecasts, np.ndarray]:
    """A batch as the methods see it, and its truth (starts, leads, sites), both as values of the event."""
    layout = plan.study.layout
    singles = {}
    for name in layout.baselines if baselines else ():  # one that lacks its observation forecasts climatology
        known = np.where(np.isfinite(batch.singles[name]), batch.singles[name], 0)
        singles[name] = plan.single(known, batch, plan.windows).ravel()
    members = by_case(plan.members(batch, plan.windows))
    where = (batch.starts, plan.leads, layout.sites)
    forecasts = Forecasts(members, *where, plan.study.quantiles, plan.thresholds, singles, exponents)
    return forecasts, plan.single(batch.truth, batch, plan.windows)


@dataclass(frozen=True, eq=False)
class Scored:
    """A batch as the codes of its scores. The last axes are (starts, leads, sites), unless said otherwise."""

    starts: np.ndarray
    valid: np.ndarray  # whether a case has both its truth and a member
    bands: np.ndarray  # how many thresholds the truth reaches
    daily_bands: np.ndarray  # the same, for the first day of a spell alone
    methods: dict[str, np.ndarray]  # (quantiles or 1, ...)
    references: list[tuple[np.ndarray, np.ndarray]]  # codes (1, ...), and the cases covered
    grid: np.ndarray  # (candidates, ...): the power means among which each lead chooses its own p
    sizes: list[list[np.ndarray]]  # of mean and power at the tuning lead: (quantiles or 1, starts, sites)
    tails: dict[str, np.ndarray]  # (quantiles, ...): the threshold-weighted CRPS, in the test period
    digested: Digested | None  # if the study has fitted methods


class Scorer:
    """Does the part of a tally that needs the members, on the device that holds them."""

    def __init__(
        self,
        plan: Plan,
        tuning: Tuning,
        calibration: Calibration | None,
        rankings: Mapping[str, Ranking] | None = None,
    ) -> None:
        self._plan, self._rankings, study = plan, rankings or {}, plan.study
        self._methods = [method for method in statistics.counted(study, plan.split) if method.score]
        self._digests = any(method.kind == "fitted" for method in study.methods)
        if unready := [
            m.name for m in self._methods if m.fitting or m.any_scale > (m.name in self._rankings)
        ]:
            raise ValueError(f"The methods {unready} need their fit or their ranking before a tally.")
        testing = plan.split == "test"
        self.references = study.layout.references if testing else ()
        self._sizes = statistics.ensemble_sizes(study.layout) if testing else []
        chosen = Exponents(tuning.p_opt, tuning.p_fit)
        if testing and calibration is not None:
            self._exponents = replace(chosen, by_lead=calibration.lead_powers)
        else:
            self._exponents = replace(chosen, candidates=statistics.lead_candidates(study, tuning))

    def score(self, batch: Batch) -> Scored:
        plan = self._plan
        forecasts, truth = as_forecasts(plan, batch, self._exponents)
        chunks = ((self._chunk(chunk, truth), self._digest(chunk)) for chunk in forecasts.chunks())
        parts, digest = (joined(side, truth.size) for side in zip(*chunks, strict=True))
        size, grid, tail, *found = (part.reshape(-1, *truth.shape) for part in parts)
        references = [self._reference(batch.singles[name], batch) for name in self.references]
        covered = np.array([own for _, own in references], bool).reshape(-1, *truth.shape)
        scores = {"mean": tail} if len(tail) else {}
        for name, values in forecasts.baselines.items() if scores else ():
            scores[name] = tails.of_single(values.reshape(truth.shape), truth, plan.thresholds)
        methods = {
            method.name: self._rankings[method.name].codes(values, plan.bins) if method.any_scale else values
            for method, values in zip(self._methods, found, strict=True)
        }
        return Scored(
            starts=batch.starts,
            valid=np.isfinite(truth) & (size[0] > 0),
            bands=events.bands(truth, plan.thresholds),
            daily_bands=events.bands(plan.single(batch.truth, batch, plan.windows[:, :1]), plan.thresholds),
            methods=methods,
            references=references,
            grid=grid,
            sizes=self._smaller(forecasts.members.reshape(-1, *truth.shape)[:, :, plan.tuning_lead]),
            tails=scores,
            digested=Digested(as_digest(plan, batch.starts, digest), truth, covered) if digest else None,
        )

    def _digest(self, chunk: Chunk) -> list[Any]:
        return digest_chunk(self._plan, chunk) if self._digests else []

    def _chunk(self, chunk: Chunk, truth: np.ndarray) -> list[Any]:
        """The number of members, the grid's codes, the members' threshold-weighted CRPS, and each method's
        codes, or its scores if they are on any scale."""
        observed = cut(truth.ravel(), chunk.span)
        codes, candidates = self._plan.bins.codes, self._exponents.candidates
        none = np.zeros((0, chunk.members.shape[1]), np.uint32)
        found = [
            chunk.summary.size,
            codes(power.shared_power_means(chunk, candidates)) if len(candidates) else none,
            tail_crps.of_members(chunk.members, chunk.summary, observed, chunk.thresholds)
            if self._plan.split == "test"
            else none,
        ]
        for method in self._methods:
            scores = method.scores(chunk)
            found.append(scores if method.any_scale else codes(scores))
        return found

    def _reference(self, forecast: np.ndarray, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        values = self._plan.single(forecast, batch, self._plan.windows)
        (codes,) = over_chunks(lambda chunk: [self._plan.bins.codes(chunk)], values.ravel())
        return codes.reshape(1, *values.shape), np.isfinite(values)

    def _smaller(self, members: Any) -> list[list[np.ndarray]]:
        """The mean and the power mean of each smaller ensemble, from members (members, starts, sites)."""
        flat, shape = namespace(members).reshape(members, (len(members), -1)), (-1, *members.shape[1:])
        p_opt, bins = self._exponents.p_opt, self._plan.bins
        powers = power.padded_powers(p_opt)

        def scores(size: int) -> list[np.ndarray]:
            _, mean, tuned = over_chunks(
                lambda chunk: mean_and_powers(first_members(chunk, size), powers, bins), flat
            )
            return [mean.reshape(shape), tuned[: len(p_opt)].reshape(shape)]

        return [scores(size) for size in self._sizes]
