"""Paired differences between two studies, on the cases that they share, with intervals.

Each study's cases come as named arrays (..., starts, leads, sites), with the same starts, leads and sites:

| Name                                   | Is                                               |
|----------------------------------------|--------------------------------------------------|
| `event`                                | (quantiles, ...): 1 or 0, and NaN for no case    |
| `probability/<method>`                 | (quantiles, ...)                                 |
| `codes/<method>`                       | (quantiles, ...): the histogram codes of a score |
| `squared/<method>` and `crps/<method>` | in physical units, and NaN for no case           |
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from distheat.core.storage import Arrays
from distheat.events.event import event_key
from distheat.postprocess.bins import Bins
from distheat.verify.bootstrap import Blocks, Bootstrap, Estimate
from distheat.verify.counts import Counter, Counts
from distheat.verify.encoding import table
from distheat.verify.plan import integer_weights
from distheat.verify.roc import ByClass, ratio

_HALVINGS = 1  # of the bins of scores, since every block's histograms are held at once


@dataclass(frozen=True, eq=False)
class Shared:
    """What two studies have in common."""

    quantiles: tuple[float, ...]
    event_leads: np.ndarray  # at which the event can begin
    leads: np.ndarray  # of single days
    weights: np.ndarray | None  # of the sites
    blocks: Blocks
    bins: tuple[Bins, Bins]  # each study's, in which its codes are


class Differences:
    """An accumulator of two studies' scores, block by block of time."""

    def __init__(self, shared: Shared) -> None:
        self._shared, self._weights = shared, integer_weights(shared.weights)
        self._sums: dict[
            str, np.ndarray
        ] = {}  # (blocks, ..., leads): the weight, each study's, and the count
        self._counts: dict[str, list[tuple[int, Counts]]] = defaultdict(list)
        self._counters: dict[str, Counter] = {}
        self._block = 0

    def add(self, starts: np.ndarray, first: Arrays, second: Arrays) -> None:
        """Adds the cases of some starts, which come in order of time."""
        blocks = self._shared.blocks.of(starts)
        for block in np.unique(blocks).tolist():
            if block != self._block:
                self._pack(block)
            some = slice(*np.searchsorted(blocks, [block, block + 1]))
            self._add(
                *({name: own[..., some, :, :] for name, own in side.items()} for side in (first, second))
            )

    def _add(self, first: Arrays, second: Arrays) -> None:
        is_case, is_event = first["event"] == second["event"], first["event"] == 1
        self._sum("classes", is_case, ~is_event, is_event)
        for name in (name for name in first if name in second):
            kind, sides = name.partition("/")[0], (first[name], second[name])
            if kind == "probability":
                self._sum(name, is_case, *(np.square(side - is_event) for side in sides))
            elif kind in ("squared", "crps"):
                self._sum(name, np.isfinite(sides[0] + sides[1]), *sides)
            elif kind == "codes" and is_case.any():
                count, _, leads, _ = is_case.shape
                rows = (2 * np.arange(count * leads).reshape(count, 1, leads, 1) + is_event)[is_case]
                weights = (
                    None if self._weights is None else np.broadcast_to(self._weights, is_case.shape)[is_case]
                )
                for side, (codes, bins) in enumerate(zip(sides, self._shared.bins, strict=True)):
                    if (own := f"{side}/{name}") not in self._counters:
                        self._counters[own] = Counter(2 * count * leads, bins, _HALVINGS)
                    self._counters[own].add(rows, codes[is_case], weights)

    def _sum(self, name: str, is_case: np.ndarray, *sides: np.ndarray) -> None:
        weights = is_case * (1.0 if self._shared.weights is None else self._shared.weights)
        terms = (weights, *(np.where(is_case, side, 0) * weights for side in sides), is_case)
        sums = np.array([term.sum(axis=(-3, -1)) for term in terms], float)
        self._sums.setdefault(name, np.zeros((len(self._shared.blocks), *sums.shape)))[self._block] += sums

    def _pack(self, next_block: int) -> None:
        while self._counters:
            name, counter = self._counters.popitem()
            self._counts[name].append((self._block, counter.counts()))
        self._block = next_block

    def table(self, bootstrap: Bootstrap) -> pd.DataFrame:
        """The second study less the first: `differences.csv` without its column `study`."""
        self._pack(self._block)
        shared, parts = self._shared, []
        events = np.array(list(map(event_key, shared.quantiles)), object)[:, None]
        for metric, method, estimate, cases in self._estimates(bootstrap):
            of_events, gain = estimate.value.ndim > 1, estimate.even_interval()
            where = {"event": events if of_events else "", "method": method}
            parts.append(
                table(
                    metric=metric,
                    **where,
                    lead=shared.event_leads if of_events else shared.leads,
                    difference=gain.ri,
                    low=gain.low,
                    high=gain.high,
                    cases=cases.astype(np.int64),
                )
            )
        rows = pd.concat(parts, ignore_index=True)
        order = rows["metric"].map(["brier", "auc", "crps", "rmse"].index).argsort(kind="stable")
        return rows.iloc[order].query("cases > 0").reset_index(drop=True)

    def _estimates(self, bootstrap: Bootstrap) -> Iterator[tuple[str, str, Estimate, np.ndarray]]:
        """The metric, the method, the difference and the number of cases, for each pair of those."""
        classes = np.moveaxis(self._sums["classes"][:, 1:3], 1, -1)
        for name, sums in self._sums.items():
            (kind, _, method), terms = name.partition("/"), list(sums[:, :3].swapaxes(0, 1))
            cases = sums[:, 3].sum(axis=0)
            if kind == "probability":
                yield "brier", method, bootstrap.jackknife(_of_means, terms, classes), cases
                if f"0/codes/{method}" in self._counts:
                    first, second = (self._auc(f"{side}/codes/{method}", bootstrap) for side in (0, 1))
                    yield "auc", method, second.less(first), cases
            elif kind != "classes":
                metric, statistic = ("crps", _of_means) if kind == "crps" else ("rmse", _of_roots)
                yield metric, method, bootstrap.jackknife(statistic, terms, terms[0][..., None]), cases

    def _auc(self, name: str, bootstrap: Bootstrap) -> Estimate:
        shared, total = self._shared, Counts.merged([part for _, part in self._counts[name]])
        placed = ByClass(total, (len(shared.quantiles), len(shared.event_leads)), len(shared.blocks))
        for block, part in self._counts[name]:
            placed.add(block, part)
        return bootstrap.auc(placed.placements())


def _of_means(weight: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return ratio(second - first, weight)


def _of_roots(weight: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(ratio(second, weight))) - np.sqrt(np.abs(ratio(first, weight)))
