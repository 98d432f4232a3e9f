"""Reduces one shard of forecasts to additive statistics (see `statistics`). No member is kept."""

from collections.abc import Iterable
from dataclasses import dataclass

import jax
import numpy as np

from distheat.core.storage import Arrays
from distheat.methods import aggregation
from distheat.methods.chunks import by_case, namespace, over_chunks
from distheat.verify import events
from distheat.verify.calibration import Calibration
from distheat.verify.cases import Batch, Study
from distheat.verify.counting import statistics
from distheat.verify.counting.accuracy import accuracy_sums
from distheat.verify.counting.counts import Counter
from distheat.verify.counting.groups import Groups
from distheat.verify.counting.plan import Plan
from distheat.verify.counting.power_codes import mean_and_powers
from distheat.verify.counting.scales import scale_sums
from distheat.verify.encoding import stamp
from distheat.verify.tuning import Tuning


def tally(
    study: Study, tuning: Tuning, split: str, batches: Iterable[Batch], calibration: Calibration | None = None
) -> Arrays:
    """The statistics of consecutive batches that hold all leads. The test split needs the calibration."""
    if split == "test" and calibration is None:
        raise ValueError("The test split is tallied with the calibration that validation gave.")
    plan = Plan(study, split)
    scorer, shard = _Scorer(plan, tuning, calibration), _Shard(plan)
    for batch in batches:
        shard.add_sums(accuracy_sums(batch, study.layout, scorer.references))
        shard.add_sums(scale_sums(batch, plan))
        scored = scorer.score(batch)
        for span, starts in plan.spans(batch.starts):
            shard.add(span, scored, starts)
    return shard.arrays()


@dataclass(frozen=True, eq=False)
class _Scored:
    """A batch as the codes of its scores. The last axes are (starts, leads, sites), unless said otherwise."""

    starts: np.ndarray
    valid: np.ndarray
    bands: np.ndarray
    daily_bands: np.ndarray  # of the first day of a spell
    methods: dict[str, np.ndarray]  # (quantiles or 1, ...)
    references: list[tuple[np.ndarray, np.ndarray]]  # codes (1, ...), and the cases covered
    grid: np.ndarray  # (candidates, ...)
    sizes: list[list[np.ndarray]]  # of mean and power at the tuning lead: (quantiles or 1, starts, sites)


class _Scorer:
    """Does the work on the device."""

    def __init__(self, plan: Plan, tuning: Tuning, calibration: Calibration | None) -> None:
        self._plan, self._quantiles, study = plan, len(tuning.quantiles), plan.study
        testing = plan.split == "test"
        self.references = study.layout.references if testing else ()
        self._sizes = statistics.ensemble_sizes(study.layout) if testing else []
        candidates = np.zeros(0) if testing else statistics.lead_candidates(study, tuning)
        wanted = np.nan_to_num(np.concatenate([tuning.p_opt, tuning.p_fit, candidates]), nan=1)
        distinct, self._power_rows = np.unique(wanted, return_inverse=True)
        self._powers, self._tuned = map(aggregation.padded_powers, (distinct, tuning.p_opt))
        self._lead_powers = np.ones((0, len(plan.leads)), np.float32)
        if testing and calibration is not None:
            self._lead_powers = np.nan_to_num(calibration.lead_powers.T, nan=1).astype(np.float32)

    def score(self, batch: Batch) -> _Scored:
        plan, count = self._plan, self._quantiles
        members, truth = plan.members(batch, plan.windows), plan.single(batch.truth, batch, plan.windows)
        lead_powers = np.broadcast_to(
            self._lead_powers[:, None, :, None], (len(self._lead_powers), *truth.shape)
        )
        found = over_chunks(self._chunk, by_case(members), lead_powers.reshape(-1, truth.size))
        size, mean, highest, fraction, gaussian, powers, *own = (
            part.reshape(-1, *truth.shape) for part in found
        )
        powers = powers[self._power_rows]
        methods = {"mean": mean, "max": highest, "fraction": fraction, "gaussian": gaussian}
        methods |= {"power": powers[:count], "power_fit": powers[count : 2 * count]}
        if own:
            methods["power_lead"] = own[0]
        for name in plan.study.layout.baselines:  # without an observation to persist, it is climatology
            known = np.where(np.isfinite(batch.singles[name]), batch.singles[name], 0)
            methods[name] = self._single(known, batch)[0]
        return _Scored(
            starts=batch.starts,
            valid=np.isfinite(truth) & (size[0] > 0),
            bands=events.bands(truth, plan.thresholds),
            daily_bands=events.bands(plan.single(batch.truth, batch, plan.windows[:, :1]), plan.thresholds),
            methods=methods,
            references=[self._single(batch.singles[name], batch) for name in self.references],
            grid=powers[2 * count :],
            sizes=self._smaller(namespace(members).asarray(members)[:, plan.tuning_lead]),
        )

    def _chunk(self, members: jax.Array, lead_powers: jax.Array) -> list[jax.Array]:
        summary, thresholds = aggregation.summarise(members), self._plan.thresholds
        ratios = aggregation.log_ratios(members, summary)
        scores = [
            summary.mean,
            summary.highest,
            aggregation.fraction(members, summary, thresholds),
            aggregation.gaussian(members, summary, thresholds),
            aggregation.power_mean(ratios, summary, self._powers),
        ]
        if len(lead_powers):
            scores.append(aggregation.power_mean(ratios, summary, lead_powers))
        return [summary.size, *map(self._plan.bins.codes, scores)]

    def _single(self, forecast: np.ndarray, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        values = self._plan.single(forecast, batch, self._plan.windows)
        (codes,) = over_chunks(lambda chunk: [self._plan.bins.codes(chunk)], values.ravel())
        return codes.reshape(1, *values.shape), np.isfinite(values)

    def _smaller(self, members: np.ndarray) -> list[list[np.ndarray]]:
        flat, shape = by_case(members), (-1, len(members), members.shape[-1])

        def scores(size: int) -> list[np.ndarray]:
            _, mean, powers = over_chunks(
                lambda chunk: mean_and_powers(
                    aggregation.first_members(chunk, size), self._tuned, self._plan.bins
                ),
                flat,
            )
            return [mean.reshape(shape), powers[: self._quantiles].reshape(shape)]

        return [scores(size) for size in self._sizes]


class _Shard:
    """Does the counting, and packs each block as soon as the next begins."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._quantiles = plan, len(plan.thresholds)
        self._groups = Groups(plan.study)  # on validation too, so that a bad region is refused early
        self._methods = statistics.methods(plan.study.layout, plan.split)
        self._span = -1
        self._counters: dict[str, Counter] = {}
        self._arrays = stamp("statistics")

    def add_sums(self, sums: Arrays) -> None:
        for name, value in sums.items():
            self._arrays[f"sums/{name}"] = np.asarray(self._arrays.get(f"sums/{name}", 0) + value)

    def add(self, span: int, scored: _Scored, starts: slice) -> None:
        if span < self._span:
            raise ValueError("Batches must come in order of time.")
        if span > self._span:
            self._pack(span)
            self._span = span
        for lead in range(len(self._plan.leads)):
            self._add_lead(lead, scored, starts)
        if self._plan.split == "test":
            self._add_groups_and_sizes(scored, starts)

    def arrays(self) -> Arrays:
        self._pack()
        return self._arrays

    def _add_lead(self, lead: int, scored: _Scored, starts: slice) -> None:
        valid, bands = scored.valid[starts, lead], scored.bands[starts, lead]
        methods = [scored.methods[name][:, starts, lead] for name in self._methods]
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

    def _add_groups_and_sizes(self, scored: _Scored, starts: slice) -> None:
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
        methods: list[np.ndarray],
        bands: np.ndarray,
        valid: np.ndarray,
        sites: np.ndarray | slice = slice(None),
        groups: tuple[np.ndarray, int] | None = None,
    ) -> None:
        """Adds cases (starts, sites) to the rows (group, method, quantile, class) of a table."""
        count, weights = self._quantiles, self._plan.weights
        if weights is not None:
            weights = np.broadcast_to(weights[sites], valid.shape)[valid]
        group, size = (0, 1) if groups is None else (groups[0][valid], groups[1])
        bands, quantile = bands[valid], np.arange(count)[:, None]
        cases = np.bincount(group * (count + 1) + bands, minlength=size * (count + 1))
        self.add_sums({f"cases/{name}": cases if groups is None else cases.reshape(size, -1)})
        if not len(bands):
            return
        rows = (group * len(methods) * count + quantile) * 2 + (bands > quantile)
        counter = self._counter(name, size * len(methods) * count * 2)
        for method, codes in enumerate(methods):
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
