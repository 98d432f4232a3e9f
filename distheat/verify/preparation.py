"""What some methods need before a tally: a fit on validation, or bins for scores of any scale.

Both stream over batches, so memory does not grow with the length of a period.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from distheat.cases.batch import Batch
from distheat.core.errors import UserError
from distheat.core.storage import Arrays, fingerprint
from distheat.methods.kernels import joined
from distheat.methods.method import Fitting, Method
from distheat.postprocess.ranking import Ranking
from distheat.postprocess.study import Study
from distheat.verify.plan import Plan

_CASES_AT_ONCE = 65_536  # given to a method's `sums`
_SAMPLE_CASES = 8192  # at each lead, for a ranking
_SAMPLE_STARTS = 32  # at least, since the sites of one day have much the same weather


def fitting_passes(study: Study) -> int:
    return max((method.fitting.passes for method in study.methods if method.fitting), default=0)


def fitting_sums(study: Study, number: int, states: Arrays, batches: Iterable[Batch]) -> Arrays:
    """One shard's part in a pass over validation, for all methods. `states` came from the pass before."""
    plan = Plan(study, "validation")
    totals: Arrays = {}
    for batch in batches:
        forecasts, truth = plan.study.forecasts(batch)
        for first in range(0, truth.size, _CASES_AT_ONCE):
            span = slice(first, first + _CASES_AT_ONCE)
            observed = truth.ravel()[span].astype(float)
            rows, cases = forecasts.table(span, np.isfinite(observed))
            for method, fitting in _in_pass(study, number) if len(rows) else ():
                _add(totals, method, fitting.sums(cases, observed[rows], _own(states, method)))
    return totals


def fitted_states(study: Study, number: int, states: Arrays, shards: Iterable[Arrays]) -> Arrays:
    """The states of all fitted methods after a pass, from the `fitting_sums` of its shards."""
    totals: Arrays = {}
    for shard in shards:
        for method, _ in _in_pass(study, number):
            _add(totals, method, _own(shard, method))
    for method, fitting in _in_pass(study, number):
        state = fitting.fit(_own(totals, method), _own(states, method))
        others = {key: value for key, value in states.items() if not key.startswith(_prefix(method))}
        states = others | {_prefix(method) + key: value for key, value in state.items()}
    return states


def with_states(study: Study, states: Arrays) -> Study:
    """The study with each fitted method ready to score."""
    ready = (one.with_state(_own(states, one)) if one.fitting else one for one in study.methods)
    return replace(study, chosen_methods=tuple(ready))


def sample_rankings(study: Study, split: str, read: Callable[[np.ndarray], Iterable[Batch]]) -> Arrays:
    """The cuts for each method on any scale, from a fixed random sample of the split's cases.

    `read` gives the batches of some starts. Where many cases are missing, it is asked for more.
    """
    plan, random = Plan(study, split), np.random.default_rng(0)
    methods = [method for method in study.methods if method.any_scale]
    order, done = random.permutation(plan.starts), 0
    wanted = max(_SAMPLE_STARTS, _SAMPLE_CASES // study.layout.sites)
    each = -(-_SAMPLE_CASES // min(wanted, len(order)))  # sites of one start and lead
    none = np.zeros((len(methods), len(study.quantiles), 0))
    samples, short = [[none] for _ in plan.study.leads], list(range(len(plan.study.leads)))
    while short and done < len(order):
        for batch in read(np.sort(order[done:wanted])):
            scores, valid = _scores(plan, methods, batch)
            lots = np.where(valid, random.random(valid.shape), np.inf)
            picked = valid & (lots <= np.sort(lots, axis=-1)[..., :each][..., -1:])
            for lead in short:
                samples[lead].append(scores[:, :, :, lead][:, :, picked[:, lead]])
        done, wanted = wanted, 2 * wanted
        short = [lead for lead in short if sum(part.shape[-1] for part in samples[lead]) < _SAMPLE_CASES / 2]
    whole = [np.concatenate(parts, axis=-1) for parts in samples]
    return {
        _prefix(method) + "cuts": Ranking.of([sample[place] for sample in whole]).cuts
        for place, method in enumerate(methods)
    }


def rankings_of(study: Study, stored: Arrays) -> Mapping[str, Ranking]:
    """What `sample_rankings` found, by the name of the method."""
    return {one.name: Ranking(_own(stored, one)["cuts"]) for one in study.methods if one.any_scale}


def _scores(plan: Plan, methods: list[Method], batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Scores (methods, quantiles, starts, leads, sites), and which cases will be counted."""
    forecasts, truth = plan.study.forecasts(batch)
    parts = [[chunk.summary.size, *(one.scores(chunk) for one in methods)] for chunk in forecasts.chunks()]
    size, *scores = (part.reshape(-1, *truth.shape) for part in joined(parts, truth.size))
    shape = (len(plan.study.thresholds), *truth.shape)
    return np.array([np.broadcast_to(one, shape) for one in scores]), np.isfinite(truth) & (size[0] > 0)


def _in_pass(study: Study, number: int) -> list[tuple[Method, Fitting]]:
    return [(one, one.fitting) for one in study.methods if one.fitting and number < one.fitting.passes]


def _add(totals: Arrays, method: Method, sums: Arrays) -> None:
    for key, value in sums.items():
        before = totals.get(_prefix(method) + key)
        if before is not None and before.shape != value.shape:
            raise UserError(
                f"The method {method.name!r} ({method.origin}) returned {key!r} from `sums` with shapes "
                f"{before.shape} and {value.shape}, which cannot be added up. Size it by cases.sites and "
                "cases.leads."
            )
        totals[_prefix(method) + key] = np.asarray(value if before is None else before + value)


def _own(arrays: Arrays, method: Method) -> Arrays:
    prefix = _prefix(method)
    return {key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)}


def _prefix(method: Method) -> str:
    """Of a method's arrays among those of all. A user's name need not be fit for a file."""
    return f"{fingerprint(method.name)}/"
