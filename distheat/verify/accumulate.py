"""Reduces one shard of forecasts to additive statistics (see `statistics`). No member is kept."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distheat.cases.batch import Batch
from distheat.core.storage import Arrays
from distheat.events import event
from distheat.methods import power
from distheat.methods.forecasts import Chunk
from distheat.methods.kernels import cut, first_members, joined, namespace, over_chunks
from distheat.postprocess.fitting import Fits, one_blas_thread
from distheat.postprocess.history import Errors, errors_of
from distheat.postprocess.ranking import Ranking
from distheat.postprocess.summary import EnsembleSummary, SummaryBatch, summarise_chunk
from distheat.verify import statistics, tails
from distheat.verify.accuracy import accuracy_sums
from distheat.verify.counts import Counter
from distheat.verify.encoding import stamp
from distheat.verify.paper.tuning import PAIR, mean_and_powers
from distheat.verify.plan import Plan, Subsets
from distheat.verify.scales import scale_sums


def accumulate(
    fits: Fits,
    split: str,
    batches: Iterable[Batch],
    rankings: Mapping[str, Ranking] | None = None,
    keep: Callable[[SummaryBatch, Errors], None] | None = None,
) -> Arrays:
    """One shard of statistics for the methods that read members.

    Args:
        fits: The study, with its members' methods fitted, and for the test each lead's p.
        split: "validation" or "test".
        batches: Consecutive batches that hold all leads.
        rankings: This split's bins for each method whose scores may have any scale.
        keep: Called with each batch's ensemble summary and errors, if any method reads summaries.
    """
    plan = Plan(fits.study, split)
    scorer, shard = Scorer(plan, fits, rankings or {}), Shard(plan)
    for batch in batches:
        shard.add_sums(accuracy_sums(batch, plan.study.layout, scorer.references))
        shard.add_sums(scale_sums(batch, plan))
        scored = scorer.score(batch)
        shard.add_sums(tails.tail_sums(plan, scored.tails, scored.valid))
        if keep and scored.summarised:
            keep(scored.summarised, errors_of(plan.study, batch))
        for span, starts in plan.spans(batch.starts):
            shard.add(span, scored, starts)
    return shard.arrays()


def accumulate_fitted(fits: Fits, split: str, batches: Iterable[SummaryBatch]) -> Arrays:
    """One shard of statistics for the methods that read ensemble summaries.

    It fills the rows that `accumulate` left empty. The arguments are as there.
    """
    plan, thresholds = Plan(fits.study, split), fits.study.thresholds
    shard = Shard(plan)
    with one_blas_thread():
        for batch in batches:
            summary, valid, codes, tail_scores = batch.summary, batch.valid, {}, {}
            for method, fitting, state in fits.on_summaries():
                codes[method.name] = _codes(plan, fits.scores(method, summary))
                if split == "test" and (normal := fitting.normal(summary, state, fits)):
                    flat = map(np.ravel, (normal.mean, normal.deviation, batch.truth))
                    (scores,) = over_chunks(lambda *chunk: [tails.of_normal(*chunk, thresholds)], *flat)
                    tail_scores[method.name] = scores.reshape(-1, *valid.shape)
            bands = event.bands(batch.truth, thresholds)
            for span, starts in plan.spans(batch.starts):
                shard.add_methods(span, codes, bands, valid, batch.covered, starts)
            shard.add_sums(tails.tail_sums(plan, tail_scores, valid))
            shard.add_sums({"no_history": (valid & summary.lacks_history).sum(axis=(0, 2))})
    return shard.arrays()


def _codes(plan: Plan, scores: np.ndarray) -> np.ndarray:
    """The histogram codes of scores (quantiles or 1, ...) on the scale of anomalies."""
    (codes,) = over_chunks(lambda chunk: [plan.bins.codes(chunk)], scores.reshape(len(scores), -1))
    return codes.reshape(scores.shape)


@dataclass(frozen=True, eq=False)
class ScoredBatch:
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
    summarised: SummaryBatch | None  # if a method of the study reads summaries


class Scorer:
    """The part of accumulation that needs the members. It runs on the device that holds them."""

    def __init__(self, plan: Plan, fits: Fits, rankings: Mapping[str, Ranking]) -> None:
        self._plan, self._fits, self._rankings, study = plan, fits, rankings, plan.study
        self._methods = [method for method in statistics.counted(study, plan.split) if method.is_calibrated]
        self._summarises, self._testing = bool(fits.on_summaries()), plan.split == "test"
        self.references = study.layout.references if self._testing else ()

    def score(self, batch: Batch) -> ScoredBatch:
        """The codes of every method's scores, and the batch's summary."""
        plan, study = self._plan, self._plan.study
        forecasts, truth = study.forecasts(batch, self._fits.exponents)
        chunks = (
            (self._chunk(chunk, truth), summarise_chunk(study, chunk) if self._summarises else [])
            for chunk in forecasts.chunks()
        )
        parts, summary = (joined(side, truth.size) for side in zip(*chunks, strict=True))
        size, grid, tail, *scores = (part.reshape(-1, *truth.shape) for part in parts)
        references = [
            study.margins(batch.deterministic[name], batch, study.windows) for name in self.references
        ]
        covered = np.isfinite(references).reshape(-1, *truth.shape)
        tail_scores = {}
        if self._testing:
            tail_scores[PAIR[0]] = tail
            for name, values in forecasts.baselines.items():
                forecast = values.reshape(truth.shape)
                tail_scores[name] = tails.of_deterministic(forecast, truth, study.thresholds)
        methods = {
            method.name: self._rankings[method.name].codes(values, plan.bins) if method.any_scale else values
            for method, values in zip(self._methods, scores, strict=True)
        }
        summarised = None
        if summary:
            summarised = SummaryBatch(EnsembleSummary.of(study, batch.starts, summary), truth, covered)
        first_day = study.margins(batch.truth, batch, study.windows[:, :1])
        return ScoredBatch(
            starts=batch.starts,
            valid=np.isfinite(truth) & (size[0] > 0),
            bands=event.bands(truth, study.thresholds),
            daily_bands=event.bands(first_day, study.thresholds),
            methods=methods,
            references=[(_codes(plan, values[None]), np.isfinite(values)) for values in references],
            grid=grid,
            sizes=self._smaller(forecasts.members.reshape(-1, *truth.shape)[:, :, study.tuning_lead]),
            tails=tail_scores,
            summarised=summarised,
        )

    def _chunk(self, chunk: Chunk, truth: np.ndarray) -> list[Any]:
        """A chunk's member counts, grid codes and threshold-weighted CRPS, and then each method's codes.

        A method whose scores may have any scale gives those in place of codes.
        """
        codes, candidates = self._plan.bins.codes, self._fits.exponents.candidates
        grid: Any = np.zeros((0, chunk.members.shape[1]), np.uint32)
        tail = grid
        if self._testing:
            tail = tails.of_members(
                chunk.members, chunk.summary, cut(truth.ravel(), chunk.span), chunk.thresholds
            )
        else:
            grid = codes(power.shared_power_means(chunk, candidates))
        parts = [chunk.summary.size, grid, tail]
        for method in self._methods:
            scores = self._fits.scores(method, chunk)
            parts.append(scores if method.any_scale else codes(scores))
        return parts

    def _smaller(self, members: Any) -> list[list[np.ndarray]]:
        """The mean and the power mean of each smaller ensemble, from members (members, starts, sites)."""
        flat, shape = namespace(members).reshape(members, (len(members), -1)), (-1, *members.shape[1:])
        p_opt, bins = self._fits.exponents.p_opt, self._plan.bins
        powers = power.padded_powers(p_opt)

        def scores(size: int) -> list[np.ndarray]:
            _, mean, tuned = over_chunks(
                lambda chunk: mean_and_powers(first_members(chunk, size), powers, bins), flat
            )
            return [mean.reshape(shape), tuned[: len(p_opt)].reshape(shape)]

        return [scores(size) for size in statistics.ensemble_sizes(self._plan.study.layout) if self._testing]


class Shard:
    """A shard of statistics under construction. Each block of time is compressed once the next begins."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._quantiles = plan, len(plan.study.thresholds)
        self._subsets = Subsets(plan.study)  # on validation too, so that a bad region is refused early
        self._methods = statistics.methods(plan.study, plan.split)
        self._span = -1
        self._counters: dict[str, Counter] = {}
        names = np.array([method.stored_name for method in plan.study.methods])
        self._arrays = stamp("statistics") | {"methods": names}

    def add_sums(self, sums: Arrays) -> None:
        """Adds to the small sums of these names."""
        for name, value in sums.items():
            self._arrays[f"sums/{name}"] = np.asarray(self._arrays.get(f"sums/{name}", 0) + value)

    def add(self, span: int, scored: ScoredBatch, starts: slice) -> None:
        """Counts those `starts` of a batch that lie in one of the plan's spans of time."""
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
        """Counts more methods for cases that another shard has counted. Arrays are as in `ScoredBatch`."""
        self._enter(span)
        for lead in range(len(self._plan.study.leads)):
            methods, scored = self._rows(codes, starts, lead), valid[starts, lead]
            for reference, chosen in enumerate([scored, *(scored & covered[:, starts, lead])]):
                name = statistics.lead_table(lead, reference)
                self._count(name, methods, bands[starts, lead], chosen, is_new=False)

    def arrays(self) -> Arrays:
        """The finished shard."""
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

    def _add_lead(self, lead: int, scored: ScoredBatch, starts: slice) -> None:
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

    def _add_groups_and_sizes(self, scored: ScoredBatch, starts: slice) -> None:
        lead, sites = self._plan.study.tuning_lead, self._subsets.sites
        valid, bands = scored.valid[starts, lead], scored.bands[starts, lead]
        pair = [scored.methods[name][:, starts, lead] for name in PAIR]
        groups = (self._subsets.of(scored.starts[starts]), len(self._subsets.labels))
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
