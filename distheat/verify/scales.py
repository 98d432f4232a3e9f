"""The roughness and the spectrum of the members, against those of the truth.

Both are sums that add up over shards. They use the first few members, and the spectrum also uses only a few
leads and starts, so that they cost little beside the scores.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from distheat.cases.batch import Batch, Layout
from distheat.core.storage import Arrays
from distheat.grids.cube import Cube, stencil, unit_vectors
from distheat.grids.harmonics import Harmonics
from distheat.methods.kernels import namespace
from distheat.verify.encoding import table
from distheat.verify.plan import Plan
from distheat.verify.roc import ratio

SAMPLED_MEMBERS = 4
SAMPLED_STARTS = 200  # for the spectrum, spread evenly over a split
_SIDES = [1, 3, 5, 7]  # the cells of a 3 × 3 stencil that share an edge with its centre


@dataclass(frozen=True, eq=False)
class _Grid:
    neighbours: np.ndarray  # (2, pairs): the sites that share an edge, each pair once
    harmonics: Harmonics | None = None  # on the cube only


@lru_cache(maxsize=2)
def _grid(layout: Layout) -> _Grid | None:
    """The grid that the sites form, recognised by their coordinates. None for stations."""
    if layout.latitude is None or layout.longitude is None or layout.names is not None:
        return None
    cube = Cube(round((layout.sites / 6) ** 0.5))
    points = unit_vectors(layout.latitude, layout.longitude)
    if cube.size > 1 and cube.cells == layout.sites and np.allclose(points, cube.centres, atol=1e-4):
        beside = stencil(cube.size, 1)[:, _SIDES]
        cells, sides = np.nonzero(beside > np.arange(cube.cells)[:, None])
        return _Grid(np.array([cells, beside[cells, sides]]), Harmonics(cube))
    (rows, row), (columns, column) = (
        np.unique(axis, return_inverse=True) for axis in (layout.latitude, layout.longitude)
    )
    if min(len(rows), len(columns)) < 2 or (len(rows) * len(columns) != layout.sites and layout.kept is None):
        return None
    sites = np.full((len(rows), len(columns)), -1)
    sites[row, column] = np.arange(layout.sites)
    # A region that straddles the meridian where longitudes wrap has its two edges side by side here.
    above, joined = (steps < 1.5 * np.median(steps) for steps in (np.diff(rows), np.diff(columns)))
    above |= layout.kept is None  # otherwise whole rows may be left out
    north = [sites[:-1][above].ravel(), sites[1:][above].ravel()]
    east = [sites[:, :-1][:, joined].ravel(), sites[:, 1:][:, joined].ravel()]
    pairs = np.hstack([north, east])
    return _Grid(pairs[:, (pairs >= 0).all(axis=0)])


def _spectrum_leads(plan: Plan) -> list[int]:
    """The positions in the layout of the first lead, the tuning lead and the last."""
    return sorted({0, int(plan.study.windows[plan.study.tuning_lead, 0]), len(plan.study.layout.leads) - 1})


def scale_sums(batch: Batch, plan: Plan) -> Arrays:
    """The roughness and spectrum sums of a batch with all leads. Empty unless the sites form a grid."""
    layout = plan.study.layout
    if (grid := _grid(layout)) is None:
        return {}
    xp = namespace(batch.members)
    members, truth = xp.asarray(batch.members), np.asarray(batch.truth, np.float32)
    step = 2 if layout.mirrored else 1  # the second of a pair says little that the first does not
    few = np.asarray(members[:, :, : step * SAMPLED_MEMBERS : step], np.float32)
    sums = {"scales/steps": _step_sums(few, truth, grid, layout)}
    if grid.harmonics is not None:
        sampled = plan.starts[np.linspace(0, len(plan.starts) - 1, SAMPLED_STARTS).round().astype(int)]
        chosen = np.ix_(np.flatnonzero(np.isin(batch.starts, sampled)), np.array(_spectrum_leads(plan)))
        mean = np.asarray(members[chosen].mean(axis=2))
        fields = np.concatenate([truth[chosen][:, :, None], mean[:, :, None], few[chosen]], axis=2)
        sums |= _spectrum_sums(fields, grid.harmonics)
    return sums


def _step_sums(members: np.ndarray, truth: np.ndarray, grid: _Grid, layout: Layout) -> np.ndarray:
    """The weight of the pairs of neighbours, and the members' and the truth's squared steps: (3, leads)."""
    here, there = grid.neighbours
    forecast, observed = (
        np.square(field.take(here, -1) - field.take(there, -1)) for field in (members, truth)
    )
    forecast = forecast.mean(axis=2)
    known = np.isfinite(forecast + observed)
    weights = np.ones(len(here)) if layout.weights is None else layout.weights[grid.neighbours].mean(axis=0)
    return np.array(
        [np.where(known, term, 0).sum(axis=0, dtype=float) @ weights for term in (1, forecast, observed)]
    )


def _spectrum_sums(fields: np.ndarray, harmonics: Harmonics) -> Arrays:
    """The summed power spectra of fields (starts, leads, fields, cells), less forecasts with gaps.

    The fields are the truth, the ensemble mean and then the members.
    """
    whole = np.isfinite(fields).all(axis=(2, 3))
    power = np.zeros((*fields.shape[:3], harmonics.degrees))
    if whole.any():
        power[whole] = harmonics.power(fields[whole])
    total = power.sum(axis=0)
    return {
        "scales/forecasts": whole.sum(axis=0),
        "scales/power": np.array([total[:, 2:].mean(axis=1), total[:, 0], total[:, 1]]),
    }


def scale_tables(plan: Plan, sums: Arrays) -> dict[str, pd.DataFrame]:
    """A split's rows of `roughness.csv` and `spectrum.csv`, if the sites form a grid."""
    if "scales/steps" not in sums:
        return {}
    leads, (weight, *steps) = np.array(plan.study.layout.leads), sums["scales/steps"]
    members, truth = np.sqrt(ratio(np.array(steps), weight))
    tables = {
        "roughness": table(
            split=plan.split, lead=leads, members=members, truth=truth, ratio=ratio(members, truth)
        )
    }
    if np.any(forecasts := sums.get("scales/forecasts", 0)):
        members, truth, mean = ratio(sums["scales/power"], np.asarray(forecasts)[:, None])
        tables["spectrum"] = table(
            split=plan.split,
            lead=leads[_spectrum_leads(plan), None],
            degree=np.arange(members.shape[1]),
            members=members,
            truth=truth,
            mean=mean,
            ratio=ratio(members, truth),
            forecasts=np.asarray(forecasts)[:, None],
        )
    return tables
