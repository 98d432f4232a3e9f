"""`coherence.csv`: whether a member's days, and its variables, belong together as the truth's do.

The variogram score of order ½ (Scheuerer and Hamill 2015) of two values x and y is
(|x − y|^½ of the truth − the members' mean of it)². Here they are standardised anomalies of one site. The
same members with x and y taken from different ones are as good on each day alone, and have no coherence.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from distheat.cases.weather import minutes
from distheat.core.storage import Arrays
from distheat.postprocess.follower import Followed
from distheat.postprocess.members import CalibratedMembers
from distheat.verify.bootstrap import Bootstrap
from distheat.verify.encoding import table
from distheat.verify.plan import Plan
from distheat.verify.roc import ratio
from distheat.verify.statistics import Totals

_DAYS_APART = (1, 3, 7)
_MOST_VALUES = (
    50_000_000  # members of one variable that are used; more are thinned, by starts and then by sites
)
_FEWEST_STARTS = 200
_TERMS = ("weight", "score", "shuffled", "members", "truth", "cases")


class _Pairs(NamedTuple):
    """One row of the table: a variable at some positions among the leads, and another at others."""

    variable: str
    other: str
    days_apart: int
    first: np.ndarray
    second: np.ndarray


def _pairs(members: CalibratedMembers) -> Iterator[_Pairs]:
    names, leads = list(members.marginals), minutes(_plan(members).study.layout.leads)
    kinds = [(name, name, days) for name in names for days in _DAYS_APART]
    for name, other, days in kinds + [
        (*both, days) for both in combinations(names, 2) for days in (-1, 0, 1)
    ]:
        first, second = np.nonzero(leads - leads[:, None] == 1440 * days)
        if len(first):
            yield _Pairs(name, other, days, first, second)


def _plan(members: CalibratedMembers) -> Plan:
    return Plan(next(iter(members.marginals.values())).post.study, "test")


class Variograms:
    """One shard's sums for the table."""

    def __init__(self, members: CalibratedMembers) -> None:
        self._plan, self._pairs, self._sums = _plan(members), list(_pairs(members)), dict[str, np.ndarray]()
        layout, starts = self._plan.study.layout, self._plan.starts
        size = len(starts) * len(layout.leads) * layout.members * layout.sites
        self._starts = starts[:: max(1, min(-(-size // _MOST_VALUES), len(starts) // _FEWEST_STARTS))]
        count = min(
            layout.sites, max(1, layout.sites * len(starts) * _MOST_VALUES // (size * len(self._starts)))
        )
        self._sites = np.sort(np.random.default_rng(0).permutation(layout.sites)[:count])

    def add(self, followed: Followed) -> None:
        """Adds a batch's scores."""
        study, rows = self._plan.study, np.isin(followed.starts, self._starts)
        if not (rows.any() and self._pairs):
            return
        batches = {name: study.judged_days(batch) for name, batch in followed.joint.batches.items()}
        members = {
            name: np.asarray(batch.members[rows].take(self._sites, -1)) for name, batch in batches.items()
        }
        truth = {name: batch.truth[rows].take(self._sites, -1) for name, batch in batches.items()}
        sums, weights = [], 1.0 if study.layout.weights is None else study.layout.weights[self._sites]
        for variable, other, _, first, second in self._pairs:
            x, y = members[variable][:, first], members[other][:, second]
            observed = np.sqrt(np.abs(truth[variable][:, first] - truth[other][:, second]))
            # By two, since the next member may be the antithetic one.
            own, shuffled = (
                _mean_root(x - partner) for partner in (y, np.roll(y, 2 if y.shape[2] > 2 else 1, 2))
            )
            known = np.isfinite(observed + own + shuffled)
            terms = 1, (own - observed) ** 2, (shuffled - observed) ** 2, own, observed
            weighted = [np.where(known, term, 0) * weights for term in terms]
            sums.append([term.sum(axis=(1, 2)) for term in (*weighted, known)])
        for span, some in self._plan.spans(followed.starts[rows]):
            key = f"variograms/{span}"
            self._sums[key] = self._sums.get(key, 0) + np.array(sums)[..., some].sum(axis=-1)

    def arrays(self) -> Arrays:
        """The finished shard."""
        return self._sums


def _mean_root(differences: np.ndarray) -> np.ndarray:
    """The mean of |difference|^½ over the members that have it."""
    roots, present = np.sqrt(np.abs(differences)), np.isfinite(differences)
    return (
        roots.mean(axis=2) if present.all() else ratio(roots.sum(axis=2, where=present), present.sum(axis=2))
    )


def coherence_table(members: CalibratedMembers, shards: Iterable[Arrays]) -> pd.DataFrame | None:
    """The table. None if there is one variable, and no two leads are whole days apart."""
    sums: Arrays = {}
    for shard in shards:
        sums |= {key: sums.get(key, 0) + own for key, own in shard.items()}
    if not sums:
        return None
    plan, pairs = _plan(members), list(_pairs(members))
    by_block = Totals({}, sums, []).by_block("variograms", len(plan.short_blocks))
    terms = dict(zip(_TERMS, np.moveaxis(by_block, -1, 0), strict=True))
    means = {name: ratio(term.sum(axis=0), terms["weight"].sum(axis=0)) for name, term in terms.items()}
    skill = Bootstrap(plan.blocks, None, plan.study.evaluate, plan.study.seed).jackknife(
        lambda own, shuffled: 1 - ratio(own, shuffled),
        [terms["score"], terms["shuffled"]],
        terms["weight"][..., None],
    )
    return table(
        **{name: np.array([getattr(own, name) for own in pairs]) for name in _Pairs._fields[:3]},
        variogram_score=means["score"],
        shuffled_score=means["shuffled"],
        **skill.interval().columns("skill"),
        members_variogram=means["members"],
        truth_variogram=means["truth"],
        cases=np.rint(terms["cases"].sum(axis=0)).astype(int),
    )
