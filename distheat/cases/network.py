"""A run's ensemble, with its truth, baselines and references, in the form that verification takes."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from distheat.cases.batch import UNSCORED, Batch, Layout, LocalClimate, Past
from distheat.cases.bounds import Bounds, find_bounds
from distheat.cases.weather import Variable
from distheat.core.storage import Folder
from distheat.data.climate import Climate
from distheat.data.climatology import Climatology
from distheat.data.ensemble import EnsembleStore, SpareMembers
from distheat.data.linear import stored_linear
from distheat.data.prepared import Prepared
from distheat.model.checkpoints import read_weights
from distheat.readers.conventions.choosing import kind_of
from distheat.readers.conventions.names import Description
from distheat.settings.model import HISTORY, LEADS
from distheat.settings.samples import INPUT_OFFSETS, TARGET_OFFSETS, input_days
from distheat.settings.schema import Settings

if TYPE_CHECKING:
    from distheat.model.forecaster import Forecaster
    from distheat.readers.forecasts.reference import ReferenceForecast

ALL_LEADS = tuple(float(lead) for lead in TARGET_OFFSETS)
_BATCH_BYTES = 32 << 20
_MOST_STARTS = 16


def run_layout(settings: Settings, prepared: Prepared) -> Layout:
    """The leads, members and sites of a run's ensemble."""
    grid = prepared.cube.grid
    return Layout(
        prepared.cube.calendar,
        ALL_LEADS,
        settings.infer.members,
        grid.cells,
        weights=grid.weights,
        latitude=grid.latitude,
        longitude=grid.longitude,
        land=prepared.land,
        baselines=("persistence", "damped_persistence", *(["linear"] if settings.evaluate.linear else [])),
        references=tuple(settings.evaluate.references),
        units=prepared.cube.target[2],
        mirrored=settings.infer.mirrored,
        complete_after=0.0,  # the start is the last day that the network saw
        bounds=run_bounds(settings, prepared),
    )


def run_variable(settings: Settings, target: tuple[str, int | None, str], bounds: Bounds) -> Variable:
    """The one variable that a run's network forecasts. `target` is its standard name, level and units."""
    (name, level, units), daily = target, settings.data.daily
    words = ("" if daily == "mean" else f"daily {daily} ") + (
        name if level is None else f"{name} at {level:g} hPa"
    )
    kind = kind_of(Description(name, statistic=daily, has_pressure=level is not None))
    return Variable(settings.data.target, words, kind, units, bounds=bounds)


def run_bounds(settings: Settings, prepared: Prepared) -> Bounds:
    """The range of a run's target, as its training days show it."""
    cube, days = prepared.cube, prepared.starts["train"] + 1
    about = (cube.grid.cells, cube.target[2], cube.calendar, settings.evaluate.months)
    return find_bounds(lambda places: cube.targets(days[places]), days, *about)


@dataclass(frozen=True, eq=False)
class RunCases:
    """A run's `Cases`. Members are read from the store if it holds the leads, and are otherwise computed."""

    settings: Settings
    prepared: Prepared
    layout: Layout
    weights_url: str
    stored: EnsembleStore | None = None  # of the validation split
    references: dict[str, "ReferenceForecast"] = field(default_factory=dict)  # compared on the test split
    linear_url: str | None = None  # of the linear baseline, which only the evaluate stage fits
    spare: SpareMembers | None = None  # of the validation split

    def starts(self, split: str, leads: tuple[float, ...] | None = None) -> np.ndarray:
        """The ascending starts of a split. Unscored ones are all others whose input days the cube holds."""
        if split != UNSCORED:
            return self.prepared.starts[split]
        days = self.prepared.held_days
        seen = days[np.isin(days[:, None] + np.append(INPUT_OFFSETS, 1), days).all(axis=1)]
        return np.setdiff1d(seen, np.concatenate([self.starts("validation"), self.starts("test")]))

    def batches(
        self, split: str, starts: np.ndarray, leads: tuple[float, ...] | None = None
    ) -> Iterator[Batch]:
        """The forecasts of these starts in order, in batches of bounded size."""
        leads = leads or ALL_LEADS
        stored = self.stored if split == "validation" else None
        if stored and not set(leads) <= set(stored.leads):
            stored = None
        each = 4 * self.layout.sites * self.layout.members * (len(stored.leads) if stored else LEADS)
        size = int(np.clip(_BATCH_BYTES // each, 1, _MOST_STARTS))
        for first in range(0, len(starts), size):
            some = starts[first : first + size]
            members = stored.members(some, leads) if stored else self._members(split, some, leads)
            yield self._batch(split, some, leads, members)

    def past(self) -> Past:
        """The days of training and validation, and all others in the cube that precede the test's starts."""
        days, calendar, splits = self.prepared.held_days, self.layout.calendar, self.settings.splits
        training = calendar.within(days, splits.train)
        usable = training | calendar.within(days, splits.validation) | (days <= self.starts("test")[0])
        usable &= ~calendar.within(days, splits.test) & self.prepared.climate.climatology.covers(days)
        return Past(days[usable], training[usable])

    def observed(self, days: np.ndarray) -> tuple[np.ndarray, LocalClimate]:
        """The anomalies (*days.shape, cells) on some days, with their climatology. NaN if not held."""
        days = np.rint(days).astype(np.int64)
        distinct = np.unique(days)
        anomalies = self._anomalies(distinct)[np.searchsorted(distinct, days)]
        return anomalies, local_climate(self.prepared.climate.climatology, days)

    def first_noise(self, start: int) -> tuple[tuple[int, ...], np.ndarray]:
        """The Perlin noise of one forecast's first member, for a figure."""
        window = self.prepared.for_model(self.settings.model).tensors(start + INPUT_OFFSETS)
        return _forecaster(self).first_noise(window, start)

    def _anomalies(self, days: np.ndarray) -> np.ndarray:
        held = np.isin(days, self.prepared.held_days)
        anomalies = np.full((len(days), self.layout.sites), np.nan, np.float32)
        anomalies[held] = self.prepared.anomalies(days[held])
        return anomalies

    def _members(self, split: str, starts: np.ndarray, leads: tuple[float, ...]) -> Any:
        import jax.numpy as jnp

        from distheat.model.devices import gpu_memory

        if self.spare and split == "validation":
            members = self.spare.members(starts, self._forecasts)
        else:
            members = self._forecasts(starts)
        stacked = (jnp if gpu_memory() else np).stack(members)
        return stacked if leads == ALL_LEADS else stacked[:, np.array(leads, int) - 1]

    def _forecasts(self, starts: np.ndarray) -> list[Any]:
        prepared, days = self.prepared.for_model(self.settings.model), input_days(starts)
        forecaster = _forecaster(self)
        tensors, firsts = prepared.tensors(days), np.searchsorted(days, starts + INPUT_OFFSETS[0])
        return [
            forecaster.members(tensors[first : first + HISTORY], start, self.layout.members)
            for first, start in zip(firsts, starts, strict=True)
        ]

    def _batch(self, split: str, starts: np.ndarray, leads: tuple[float, ...], members: Any) -> Batch:
        climate, rows = self.prepared.climate, np.array(leads, int) - 1
        climatology, valid = climate.climatology, starts[:, None] + rows + 1
        days = np.union1d(starts, valid)
        anomalies = self._anomalies(days)
        truth = anomalies[np.searchsorted(days, valid)]
        persisting = persistence_baselines(climate, anomalies[np.searchsorted(days, starts)])
        deterministic = {name: values[:, rows] for name, values in persisting.items()}
        if self.linear_url:
            deterministic["linear"] = stored_linear(self.linear_url).forecast(self.prepared, starts)[:, rows]
        for name in self.layout.references:
            if split == "test":
                values = np.array([self.references[name].read(int(start))[rows] for start in starts])
                deterministic[name] = climatology.anomalies(values, valid)
            else:
                deterministic[name] = np.full_like(truth, np.nan)
        return Batch(starts, leads, members, truth, deterministic, local_climate(climatology, valid))


def persistence_baselines(climate: Climate, latest: np.ndarray) -> dict[str, np.ndarray]:
    """Persistence and damped persistence (starts, leads, cells), from the anomalies on the starts' days."""
    latest = np.nan_to_num(latest)[:, None]  # as the network sees it, so that no case is lost to a baseline
    return {
        "persistence": np.repeat(latest, LEADS, axis=1),
        "damped_persistence": latest * np.nan_to_num(climate.damping),
    }


def network_batch(climatology: Climatology, starts: np.ndarray, members: Any, truth: np.ndarray) -> Batch:
    """A batch of the network's members (starts, leads, members, cells) at all leads, with no baselines."""
    local = local_climate(climatology, starts[:, None] + TARGET_OFFSETS)
    return Batch(starts, ALL_LEADS, members, truth, climatology=local)


def local_climate(climatology: Climatology, days: np.ndarray) -> LocalClimate:
    """The climatology on some days, as a batch holds it."""
    moments = climatology.mean(days), climatology.deviation(days)
    return LocalClimate(*moments, climatology.local_quantiles(days), climatology.quantile_levels)


@lru_cache(maxsize=1)
def _forecaster(cases: RunCases) -> "Forecaster":
    from distheat.model.forecaster import Forecaster, static_fields

    settings, prepared = cases.settings, cases.prepared
    static = static_fields(prepared.cube.grid, prepared.land, settings.model)
    weights = read_weights(Folder(cases.weights_url))
    return Forecaster.load(settings, prepared.cube.grid, weights, static)
