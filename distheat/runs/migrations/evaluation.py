"""Opens the calibrations, postprocessors and tables that earlier releases stored."""

import json
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from distheat.cases.batch import UNSCORED, Cases
from distheat.core.storage import Arrays, Folder
from distheat.methods import fraction_tiebreak, power
from distheat.methods.forecasts import Exponents
from distheat.methods.fraction_tiebreak import squashed, undoing_bins, whole_count
from distheat.methods.kernels import Summary, kernel
from distheat.methods.method import Method
from distheat.postprocess.built_in import built_in
from distheat.postprocess.calibration import Curves, usual_rate
from distheat.postprocess.emos import with_extra_terms
from distheat.postprocess.history import starts_in_reach
from distheat.postprocess.postprocessor import Postprocessor
from distheat.postprocess.study import Study
from distheat.runs.ledger import Ledger
from distheat.settings.methods import METHODS
from distheat.verify.paper.tuning import Tuning
from distheat.verify.results import Results

_FIRST_REVISION_WITH_HISTORY = 4  # of the tables
_LATER_FACTS: dict[str, Any] = {
    "own": {},
    "named": None,
    "references": [],
    "baselines": [],
    "bounds": [],
    "tied": [],
    "months": [*range(1, 13)],
}


def stored_postprocessor(arrays: Arrays) -> Postprocessor:
    """The postprocessor that any release stored. It gives the probabilities that it gave then.

    Format 1 holds no user's method and names no reference. Formats 1 and 2 hold no baseline, and so a blend
    without them, and an EMOS with fewer predictors.
    """
    facts = _LATER_FACTS | json.loads(str(arrays["facts"]))
    first_fits = [name for name in ("emos", "emos_running", "best") if facts["methods"].get(name) == 1]
    facts["methods"] |= dict.fromkeys(first_fits, 2)
    known = by_stored_name(tuple(built_in(name, bool(facts["named"])) for name in METHODS))
    post = Postprocessor.from_arrays(arrays | {"facts": np.array(json.dumps(facts))}, known)
    padded = {name: with_extra_terms(post.states[name]) for name in first_fits if name != "best"}
    return replace(post, states={**post.states, **padded})


def calibration_as_postprocessor(
    folder: Folder, study: Study, tuning: Tuning, results: Results
) -> Postprocessor:
    """The postprocessor of an evaluation in `folder` that calibrated nothing but the power mean."""
    stored, rows = Ledger(folder, "calibration").read("calibration"), results.tables["events"]
    rows = rows[rows["split"] == "validation"]
    events, cases = (rows[name].to_numpy().reshape(study.shape[::-1]).T for name in ("events", "cases"))
    rates = usual_rate(events, cases, np.array([study.event.prior_rate(q) for q in study.quantiles]))
    layout = replace(study.layout, baselines=(), references=())
    return Postprocessor(
        replace(study, layout=layout, chosen_methods=(power.METHOD,), bias=tuning.bias),
        Exponents(tuning.p_opt, tuning.p_fit, stored["lead_powers"]),
        curves=Curves({power.METHOD.name: np.array([stored["scores"], stored["probabilities"]])}, rates),
        cases=cases[:, 0],
    )


def lacked_history(results: Results, study: Study, cases: Cases) -> bool:
    """Whether an earlier release made the tables, and left out recent errors that these cases have."""
    is_old = results.summary.get("made_with", {}).get("revision", 0) < _FIRST_REVISION_WITH_HISTORY
    starts = cases.starts("test")
    return is_old and len(starts) > 0 and len(starts_in_reach(study, cases, UNSCORED, starts)) > 0


def method_scores(results: Results, method: str) -> pd.DataFrame:
    """The table `methods`. The first release judged only one `method`, in a table of its own."""
    tables = results.tables
    return tables["methods"] if "methods" in tables else tables["probability"].assign(method=method)


def by_stored_name(methods: tuple[Method, ...]) -> dict[str, Method]:
    """Each method on every scale that it has had. A stored curve holds only for its own."""
    if fraction_tiebreak.METHOD in methods:
        first = partial(fraction_tiebreak.score, scale=_on_even_intervals)
        methods = (*methods, replace(fraction_tiebreak.METHOD, score=first, scale=1))
    return {method.stored_name: method for method in methods}


@kernel
def _on_even_intervals(past: jax.Array, summary: Summary, thresholds: jax.Array, members: float) -> jax.Array:
    """`fraction_tiebreak` on its first scale, whose bins break too few ties among small counts."""
    excess = summary.mean - thresholds[:, None]
    some = (whole_count(past, summary, members) + 0.49 * squashed(excess, 0.5)) / members - 0.5
    mean = 0.12 * (squashed(summary.mean, 1.0) + squashed(summary.mean, 0.05))
    every = past == jnp.maximum(summary.size, 1)
    return undoing_bins(jnp.where(past == 0, mean - 0.75, jnp.where(every, mean + 0.75, some)))
