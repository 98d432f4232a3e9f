"""`distheat.crps` beside the faster of `scores` and scoringrules, for members in float32 and in float64."""

from functools import partial

import numpy as np
import scoringrules
import xarray as xr
from scores.probability import crps_for_ensemble

import distheat
from benchmarks.sweep import MEMBERS, ensemble
from benchmarks.timing import row, side_by_side


def measure(quick=False):
    cases, rows = 20_000 if quick else 500_000, []
    for kind in (np.float32, np.float64):
        members, truth = (array.astype(kind) for array in ensemble(cases))
        labelled = xr.DataArray(members, dims=("case", "member")), xr.DataArray(truth, dims="case")
        works = [
            partial(distheat.crps, members, truth),
            partial(scoringrules.crps_ensemble, truth, members, estimator="qd"),  # its fastest, by sorting
            partial(crps_for_ensemble, *labelled, "member", preserve_dims="all"),
        ]
        np.testing.assert_allclose(works[0](), works[1](), atol=1e-5)
        ours, *theirs = side_by_side(3, *works)
        best = np.min(theirs, axis=0)
        work, beside = (
            f"crps: {cases:,} × {MEMBERS}, {kind.__name__}",
            "the faster of scores and scoringrules",
        )
        rows.append(row(work, beside, best / ours, at_least=3, seconds=ours, seconds_beside=best))
    return rows
