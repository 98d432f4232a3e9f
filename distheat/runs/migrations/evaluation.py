"""Opens the statistics, calibrations and postprocessors that earlier releases stored."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from distheat.cases.batch import UNSCORED, Cases
from distheat.core.errors import UserError
from distheat.core.storage import Arrays, DamagedFile, Folder
from distheat.methods import fraction_tiebreak, power
from distheat.methods.forecasts import Exponents
from distheat.methods.fraction_tiebreak import squashed, undoing_bins, whole_count
from distheat.methods.kernels import Summary, kernel
from distheat.methods.method import Method
from distheat.postprocess.built_in import built_in
from distheat.postprocess.calibration import Curves, usual_rate
from distheat.postprocess.history import starts_in_reach
from distheat.postprocess.postprocessor import Postprocessor
from distheat.postprocess.study import Study
from distheat.runs.ledger import Ledger
from distheat.settings.methods import FIRST_METHODS, METHODS
from distheat.verify.paper.tuning import Tuning
from distheat.verify.results import Results

_FIRST_REVISION_WITH_HISTORY = 4  # of the tables


def stored_postprocessor(arrays: Arrays) -> Postprocessor:
    """The postprocessor that any release stored. Format 1 holds no user's method and names no reference."""
    facts = {"own": {}, "references": []} | json.loads(str(arrays["facts"]))
    known = by_stored_name(tuple(map(built_in, METHODS)))
    return Postprocessor.from_arrays(arrays | {"facts": np.array(json.dumps(facts))}, known)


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


def continued_study(folder: Folder, study: Study, cases: Cases, say: Callable[[str], None]) -> Study:
    """The study with which the evaluation in `folder` goes on, once work that was wrong is removed from it.

    A shard of an earlier release lacks the built-in methods added since. The rest of its study is then
    counted without them too, so that all shards add up and no method is scored on only part of a period.
    """
    ledgers = [Ledger(folder / "ledger" / split, "statistics") for split in ("validation", "test")]
    shard = next((shard for ledger in ledgers for _, shard in ledger.entries()), None)
    begun = study if shard is None else _as_counted(study, shard)
    if any(method.kind == "fitted" for method in begun.methods) and _keeps_no_fits(folder, begun, cases):
        say("evaluate: an earlier release's EMOS lacks later corrections, so the members are read again.")
        for name in (folder / "ledger").names():
            Ledger(folder / "ledger" / name, "statistics").clear()
        (folder / "methods").remove("fits.npz")  # last, so that an interruption leads here again
        return study
    return begun


def _keeps_no_fits(folder: Folder, study: Study, cases: Cases) -> bool:
    """Whether the folder's fits have format 1 and gave wrong numbers. Sound ones are put where they now go.

    That format shrank a spell toward a day's rate, could take an observation for complete too soon, and gave
    the test no history from outside the two periods.
    """
    methods = Ledger(folder / "methods", "postprocessor")
    if "fits" not in methods.names():
        return False
    is_sound = False
    with suppress(DamagedFile, FileNotFoundError, UserError):
        facts = json.loads(str(Ledger(folder, "postprocessor").read("postprocessor")["facts"]))
        if (
            study.event.days == 1
            and facts["layout"]["complete_after"] == study.layout.complete_after
            and not len(starts_in_reach(study, cases, UNSCORED, study.test_starts))
        ):
            Ledger(folder / "methods", "methods").write("fitted-state1", methods.read("fits"))
            methods.folder.remove("fits.npz")
            is_sound = True
    return not is_sound


def lacked_history(results: Results, study: Study, cases: Cases) -> bool:
    """Whether an earlier release made the tables, and left out recent errors that these cases have."""
    is_old = results.summary.get("made_with", {}).get("revision", 0) < _FIRST_REVISION_WITH_HISTORY
    starts = cases.starts("test")
    return is_old and len(starts) > 0 and len(starts_in_reach(study, cases, UNSCORED, starts)) > 0


def method_scores(results: Results, method: str) -> pd.DataFrame:
    """The table `methods`. The first release judged only one `method`, in a table of its own."""
    tables = results.tables
    return tables["methods"] if "methods" in tables else tables["probability"].assign(method=method)


def _as_counted(study: Study, shard: Arrays) -> Study:
    """The study with just the methods that a stored shard holds. Format 1 does not name its methods."""
    known = by_stored_name(study.methods)
    names = shard["methods"].tolist() if "methods" in shard else [n for n in FIRST_METHODS if n in known]
    if unknown := [name for name in names if name not in known]:
        raise UserError(
            f"The run folder's statistics hold the method {unknown[0]!r}, which this study lacks. "
            "If a later release wrote them, upgrade distheat."
        )
    layout = replace(study.layout, baselines=tuple(name for name in names if name in study.layout.baselines))
    return replace(study, layout=layout, chosen_methods=tuple(known[name] for name in names))


def by_stored_name(methods: tuple[Method, ...]) -> dict[str, Method]:
    """Each method on every scale that it has had. A stored study goes on with the one that it began on."""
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
