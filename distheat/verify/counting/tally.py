"""Reduces one shard of forecasts to additive statistics (see `statistics`). No member is kept."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from distheat.core.storage import Arrays
from distheat.methods.fitted.history import Errors
from distheat.verify.calibration import Calibration
from distheat.verify.cases import Batch, Study
from distheat.verify.counting import statistics
from distheat.verify.counting.accuracy import accuracy_sums
from distheat.verify.counting.counts import Counter
from distheat.verify.counting.digesting import Digested, errors_of
from distheat.verify.counting.groups import Groups
from distheat.verify.counting.plan import Plan
from distheat.verify.counting.ranking import Ranking
from distheat.verify.counting.scales import scale_sums
from distheat.verify.counting.scoring import Scored, Scorer
from distheat.verify.counting.tails import tail_sums
from distheat.verify.encoding import stamp
from distheat.verify.tuning import Tuning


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
        self._plan, self._quantiles = plan, len(plan.thresholds)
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
        for lead in range(len(self._plan.leads)):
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
        for lead in range(len(self._plan.leads)):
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
        lead, sites = self._plan.tuning_lead, self._groups.sites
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
