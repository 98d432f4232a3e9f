"""Reduces one shard of forecasts to additive statistics (see `statistics`). No member is kept.

Scores a batch with each of a study's methods, and turns the scores into the codes of histogram bins.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distheat.cases.batch import Batch
from distheat.core.storage import Arrays
from distheat.events import event as events
from distheat.methods import power
from distheat.methods.forecasts import Chunk, Exponents
from distheat.methods.kernels import cut, first_members, joined, namespace, over_chunks
from distheat.postprocess.history import Errors
from distheat.postprocess.ranking import Ranking
from distheat.postprocess.study import Study
from distheat.verify import statistics, tails
from distheat.verify import tails as tail_crps
from distheat.verify.accuracy import accuracy_sums
from distheat.verify.calibration import Calibration
from distheat.verify.counting.digesting import Digested, as_digest, digest_chunk, errors_of
from distheat.verify.counts import Counter
from distheat.verify.encoding import stamp
from distheat.verify.groups import Groups
from distheat.verify.paper.tuning import Tuning, mean_and_powers
from distheat.verify.plan import Plan
from distheat.verify.scales import scale_sums
from distheat.verify.tails import tail_sums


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
        forecasts, truth = plan.study.forecasts(batch, self._exponents)
        chunks = ((self._chunk(chunk, truth), self._digest(chunk)) for chunk in forecasts.chunks())
        parts, digest = (joined(side, truth.size) for side in zip(*chunks, strict=True))
        size, grid, tail, *found = (part.reshape(-1, *truth.shape) for part in parts)
        references = [self._reference(batch.deterministic[name], batch) for name in self.references]
        covered = np.array([own for _, own in references], bool).reshape(-1, *truth.shape)
        scores = {"mean": tail} if len(tail) else {}
        for name, values in forecasts.baselines.items() if scores else ():
            scores[name] = tails.of_single(values.reshape(truth.shape), truth, plan.study.thresholds)
        methods = {
            method.name: self._rankings[method.name].codes(values, plan.bins) if method.any_scale else values
            for method, values in zip(self._methods, found, strict=True)
        }
        return Scored(
            starts=batch.starts,
            valid=np.isfinite(truth) & (size[0] > 0),
            bands=events.bands(truth, plan.study.thresholds),
            daily_bands=events.bands(
                plan.study.margins(batch.truth, batch, plan.study.windows[:, :1]), plan.study.thresholds
            ),
            methods=methods,
            references=references,
            grid=grid,
            sizes=self._smaller(forecasts.members.reshape(-1, *truth.shape)[:, :, plan.study.tuning_lead]),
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
        values = self._plan.study.margins(forecast, batch, self._plan.study.windows)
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


def tally(
    study: Study,
    tuning: Tuning,
    split: str,
    batches: Iterable[Batch],
    calibration: Calibration | None = None,
    rankings: Mapping[str, Ranking] | None = None,
    keep: Callable[[Digested, Errors], None] | None = None,
) -> Arrays:
    """The statistics of consecutive batches that hold all leads.

    The test split needs the calibration, and a method whose scores have any scale needs its ranking.
    `keep` is given what the study's fitted methods will need of each batch.
    """
    if split == "test" and calibration is None:
        raise ValueError("The test split is tallied with the calibration that validation gave.")
    plan = Plan(study, split)
    scorer, shard = Scorer(plan, tuning, calibration, rankings), Shard(plan)
    for batch in batches:
        shard.add_sums(accuracy_sums(batch, study.layout, scorer.references))
        shard.add_sums(scale_sums(batch, plan))
        scored = scorer.score(batch)
        shard.add_sums(tail_sums(plan, scored.tails, scored.valid))
        if keep and scored.digested:
            keep(scored.digested, errors_of(plan, batch))
        for span, starts in plan.spans(batch.starts):
            shard.add(span, scored, starts)
    return shard.arrays()


class Shard:
    """Counts scored batches into histograms. Each block of time is compressed once the next begins."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._quantiles = plan, len(plan.study.thresholds)
        self._groups = Groups(plan.study)  # on validation too, so that a bad region is refused early
        self._methods = statistics.methods(plan.study, plan.split)
        self._span = -1
        self._counters: dict[str, Counter] = {}
        names = np.array([method.stored_name for method in plan.study.methods])
        self._arrays = stamp("statistics") | {"methods": names}

    def add_sums(self, sums: Arrays) -> None:
        for name, value in sums.items():
            self._arrays[f"sums/{name}"] = np.asarray(self._arrays.get(f"sums/{name}", 0) + value)

    def add(self, span: int, scored: Scored, starts: slice) -> None:
        self._enter(span)
        for lead in range(len(self._plan.study.leads)):
            self._add_lead(lead, scored, starts)
        if self._plan.split == "test":
            self._add_groups_and_sizes(scored, starts)

    def add_methods(
        self,
        span: int,
        codes: Mapping[str, np.ndarray],
        bands: np.ndarray,
        valid: np.ndarray,
        covered: np.ndarray,
        starts: slice,
    ) -> None:
        """Fills in more methods for cases that another shard has counted. Arrays are as in `Scored`."""
        self._enter(span)
        for lead in range(len(self._plan.study.leads)):
            methods, scored = self._rows(codes, starts, lead), valid[starts, lead]
            for reference, chosen in enumerate([scored, *(scored & covered[:, starts, lead])]):
                name = statistics.lead_table(lead, reference)
                self._count(name, methods, bands[starts, lead], chosen, is_new=False)

    def arrays(self) -> Arrays:
        self._pack()
        return self._arrays

    def _enter(self, span: int) -> None:
        if span < self._span:
            raise ValueError("Batches must come in order of time.")
        if span > self._span:
            self._pack(span)
            self._span = span

    def _rows(self, codes: Mapping[str, np.ndarray], starts: slice, lead: int) -> list[np.ndarray | None]:
        """Each method's codes in the order of a table's rows. None for one that this shard does not count."""
        return [codes[name][:, starts, lead] if name in codes else None for name in self._methods]

    def _add_lead(self, lead: int, scored: Scored, starts: slice) -> None:
        valid, bands = scored.valid[starts, lead], scored.bands[starts, lead]
        methods = self._rows(scored.methods, starts, lead)
        self._count(statistics.lead_table(lead), methods, bands, valid)
        for number, (codes, covered) in enumerate(scored.references, 1):
            name = statistics.lead_table(lead, number)
            self._count(name, [*methods, codes[:, starts, lead]], bands, valid & covered[starts, lead])
        weights, width = self._plan.weights_of(valid), self._quantiles + 1
        daily = np.zeros(width, np.int64)
        np.add.at(daily, scored.daily_bands[starts, lead][valid], 1 if weights is None else weights)
        self.add_sums({f"cases/daily{lead}": daily})
        if len(scored.grid):
            rows = np.arange(len(scored.grid))[:, None] * width + bands[valid]
            counter = self._counter(statistics.grid_table(lead), len(scored.grid) * width)
            counter.add(rows, _picked(scored.grid[:, starts, lead], valid), weights)

    def _add_groups_and_sizes(self, scored: Scored, starts: slice) -> None:
        lead, sites = self._plan.study.tuning_lead, self._groups.sites
        valid, bands = scored.valid[starts, lead], scored.bands[starts, lead]
        pair = [scored.methods[name][:, starts, lead] for name in ("mean", "power")]
        groups = (self._groups.of(scored.starts[starts]), len(self._groups.labels))
        self._count(
            "groups", [part[..., sites] for part in pair], bands[:, sites], valid[:, sites], sites, groups
        )
        if scored.sizes:
            self._count("sizes", [part[:, starts] for size in scored.sizes for part in size], bands, valid)

    def _count(
        self,
        name: str,
        methods: Sequence[np.ndarray | None],
        bands: np.ndarray,
        valid: np.ndarray,
        sites: np.ndarray | slice = slice(None),
        groups: tuple[np.ndarray, int] | None = None,
        is_new: bool = True,
    ) -> None:
        """Adds cases (starts, sites) to the rows (group, method, quantile, class) of a table."""
        count, weights = self._quantiles, self._plan.weights
        if weights is not None:
            weights = np.broadcast_to(weights[sites], valid.shape)[valid]
        group, size = (0, 1) if groups is None else (groups[0][valid], groups[1])
        bands, quantile = bands[valid], np.arange(count)[:, None]
        if is_new:
            cases = np.bincount(group * (count + 1) + bands, minlength=size * (count + 1))
            self.add_sums({f"cases/{name}": cases if groups is None else cases.reshape(size, -1)})
        if not len(bands):
            return
        rows = (group * len(methods) * count + quantile) * 2 + (bands > quantile)
        counter = self._counter(name, size * len(methods) * count * 2)
        for method, codes in enumerate(methods):
            if codes is not None:
                counter.add(rows + method * count * 2, _picked(codes, valid), weights)

    def _counter(self, name: str, rows: int) -> Counter:
        if name not in self._counters:
            self._counters[name] = Counter(rows, self._plan.bins)
        return self._counters[name]

    def _pack(self, next_span: int | None = None) -> None:
        """Stores each table whose block ends before the next span, or all if there is none."""
        for name in list(self._counters):
            block = self._plan.stored_block(name, self._span)
            if next_span is None or block != self._plan.stored_block(name, next_span):
                self._arrays |= self._counters.pop(name).counts().to_arrays(f"counts/{name}/{block}")


def _picked(codes: np.ndarray, valid: np.ndarray) -> np.ndarray:
    flat = codes.reshape(len(codes), -1)
    return flat if valid.all() else flat.compress(valid.ravel(), axis=1)
