"""A run's ensemble, with its truth, baselines and references, in the form that verification takes."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from distheat.cases.batch import UNSCORED, Batch, Layout, LocalClimate, Past, at_sites
from distheat.cases.bounds import Bounds, find_bounds
from distheat.cases.weather import Variable
from distheat.core.storage import Folder
from distheat.data.background import Background
from distheat.data.climatology import Climatology
from distheat.data.cube import ChannelLabel
from distheat.data.ensemble import EnsembleStore, SpareMembers
from distheat.data.linear import Predictors, stored_linear
from distheat.data.prepared import Prepared
from distheat.model.checkpoints import read_weights
from distheat.readers.archive.catalog import own_statistic
from distheat.readers.conventions.choosing import kind_of
from distheat.readers.conventions.names import Description
from distheat.settings.model import HISTORY
from distheat.settings.samples import INPUT_OFFSETS, input_days, target_offsets
from distheat.settings.schema import Settings

if TYPE_CHECKING:
    from distheat.model.forecaster import Forecaster
    from distheat.readers.forecasts.reference import ReferenceForecast

_BATCH_BYTES = 32 << 20
_MOST_STARTS = 16


def run_leads(settings: Settings) -> tuple[float, ...]:
    """The leads of a run's ensemble, in days."""
    return tuple(map(float, target_offsets(settings.model.leads)))


def run_layout(settings: Settings, prepared: Prepared, kept: np.ndarray | None, target: int = 0) -> Layout:
    """The leads, members and sites of one target of a run's ensemble, on the cells that are `kept`."""
    grid = prepared.cube.grid
    return Layout(
        prepared.cube.calendar,
        run_leads(settings),
        settings.infer.members,
        grid.cells if kept is None else int(kept.sum()),
        weights=at_sites(grid.weights, kept),
        latitude=at_sites(grid.latitude, kept),
        longitude=at_sites(grid.longitude, kept),
        land=None if prepared.land is None else at_sites(prepared.land, kept),
        baselines=("persistence", "damped_persistence", *(["linear"] if settings.evaluate.linear else [])),
        references=() if target else tuple(settings.evaluate.references),
        units=prepared.cube.target_labels[target][2],
        mirrored=settings.infer.mirrored,
        complete_after=0.0,  # the start is the last day that the network saw
        bounds=run_bounds(settings, prepared, target),
        kept=kept,
    )


def run_variable(settings: Settings, target: ChannelLabel, bounds: Bounds) -> Variable:
    """A variable that a run's network forecasts. `target` is its name, level and units."""
    name, level, units = target
    daily = "mean" if own_statistic(settings.data, name) else settings.data.daily
    words = ("" if daily == "mean" else f"daily {daily} ") + (
        name if level is None else f"{name} at {level:g} hPa"
    )
    kind = kind_of(Description(name, statistic=daily, has_pressure=level is not None))
    return Variable(name, words, kind, units, bounds=bounds)


def run_bounds(settings: Settings, prepared: Prepared, target: int = 0) -> Bounds:
    """The range of one of a run's targets, as its training days show it."""
    cube, days = prepared.cube, prepared.starts["train"] + 1
    about = (cube.grid.cells, cube.target_labels[target][2], cube.calendar, settings.evaluate.months)
    return find_bounds(lambda places: cube.targets(days[places])[:, target], days, *about)


class _Loaded:
    """The network on this process's device, and its last members, which the cases of all targets share."""

    forecaster: "Forecaster | None" = None
    starts: list[int] | None = None
    members: Any = None

    def __reduce__(self) -> tuple:
        return _Loaded, ()


@dataclass(frozen=True, eq=False)
class RunCases:
    """The `Cases` of one of a run's targets. Members are computed, unless the store holds the leads."""

    settings: Settings
    prepared: Prepared
    layout: Layout
    weights_url: str
    stored: EnsembleStore | None = None  # of the validation split
    references: dict[str, "ReferenceForecast"] = field(default_factory=dict)  # compared on the test split
    linear_url: str | None = None  # of the linear baseline, which only the evaluate stage fits
    spare: SpareMembers | None = None  # of the validation split
    target: int = 0  # its position in `data.target`
    loaded: _Loaded = field(default_factory=_Loaded)

    def of_targets(self) -> dict[str, "RunCases"]:
        """These cases, which are the first target's, and those of each other target, by name."""
        first, *others = self.settings.data.target
        cases = {first: self}
        for target, name in enumerate(others, 1):
            own = run_layout(self.settings, self.prepared, self.layout.kept, target)
            layout = replace(own, baselines=self.layout.baselines)
            cases[name] = replace(self, layout=layout, stored=None, references={}, target=target)
        return cases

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
        leads = leads or self.layout.leads
        stored = self.stored if split == "validation" else None
        if stored and not set(leads) <= set(stored.leads):
            stored = None
        is_alone = len(self.settings.data.target) == 1  # or else all targets need batches of one size
        fields = len(stored.leads) if stored and is_alone else self.settings.outputs
        each = 4 * self.prepared.cube.grid.cells * self.layout.members * fields
        size = int(np.clip(_BATCH_BYTES // each, 1, _MOST_STARTS))
        for first in range(0, len(starts), size):
            some = starts[first : first + size]
            if stored:
                members = at_sites(stored.members(some, leads), self.layout.kept)
            else:
                members = self._members(split, some, leads)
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
        return anomalies, local_climate(self._climatology, days)

    def first_noise(self, start: int) -> tuple[tuple[int, ...], np.ndarray]:
        """The Perlin noise of one forecast's first member, for a figure."""
        prepared = self.prepared.for_model(self.settings.model)
        memory = Background.read(prepared, np.array([start])).at(0).memory
        return self._forecaster.first_noise(prepared.tensors(start + INPUT_OFFSETS), start, memory)

    @cached_property
    def _climatology(self) -> Climatology:
        return self.prepared.climate.climatologies[self.target].at(self.layout.kept)

    @property
    def _forecaster(self) -> "Forecaster":
        from distheat.model.forecaster import Forecaster, static_fields

        if self.loaded.forecaster is None:
            grid, weights = self.prepared.cube.grid, read_weights(Folder(self.weights_url))
            static = static_fields(grid, self.prepared.land, self.settings.model)
            self.loaded.forecaster = Forecaster.load(self.settings, grid, weights, static)
        return self.loaded.forecaster

    def _anomalies(self, days: np.ndarray) -> np.ndarray:
        held = np.isin(days, self.prepared.held_days)
        anomalies = np.full((len(days), self.layout.sites), np.nan, np.float32)
        values = at_sites(self.prepared.cube.targets(days[held])[:, self.target], self.layout.kept)
        anomalies[held] = self._climatology.anomalies(values, days[held])
        return anomalies

    def _outputs(self, leads: tuple[float, ...]) -> np.ndarray:
        """The positions of some of this target's leads among the network's outputs."""
        return self.target * len(self.layout.leads) + np.array(leads, int) - 1

    def _members(self, split: str, starts: np.ndarray, leads: tuple[float, ...]) -> Any:
        import jax.numpy as jnp

        from distheat.model.devices import gpu_memory

        loaded = self.loaded
        if loaded.starts != starts.tolist():
            loaded.starts = loaded.members = None
            if self.spare and split == "validation":
                members = self.spare.members(starts, self._forecasts)
            else:
                members = self._forecasts(starts)
            loaded.starts, loaded.members = starts.tolist(), (jnp if gpu_memory() else np).stack(members)
        return (
            loaded.members
            if len(leads) == self.settings.outputs
            else loaded.members.take(self._outputs(leads), axis=1)
        )

    def _forecasts(self, starts: np.ndarray) -> list[Any]:
        """Each start's members (outputs, members, sites)."""
        from distheat.model.devices import gpu_memory

        prepared, days = self.prepared.for_model(self.settings.model), input_days(starts)
        tensors, firsts = prepared.tensors(days), np.searchsorted(days, starts + INPUT_OFFSETS[0])
        background, count = Background.read(prepared, starts), self.layout.members
        fields = [
            self._forecaster.members(tensors[first : first + HISTORY], start, count, background.at(place))
            for place, (first, start) in enumerate(zip(firsts, starts, strict=True))
        ]
        return [at_sites(own if gpu_memory() else np.asarray(own), self.layout.kept) for own in fields]

    def _batch(self, split: str, starts: np.ndarray, leads: tuple[float, ...], members: Any) -> Batch:
        rows, kept = np.array(leads, int) - 1, self.layout.kept
        climatology, valid = self._climatology, starts[:, None] + rows + 1
        days = np.union1d(starts, valid)
        anomalies = self._anomalies(days)
        truth = anomalies[np.searchsorted(days, valid)]
        damping = at_sites(self.prepared.climate.damping[self.target, rows], kept)
        deterministic = persistence_baselines(damping, anomalies[np.searchsorted(days, starts)])
        if self.linear_url:
            linear = stored_linear(self.linear_url)
            forecast = linear.forecast(Predictors.of(self.prepared, starts, linear.has_memory))
            deterministic["linear"] = at_sites(forecast[:, self._outputs(leads)], kept)
        for name in self.layout.references:
            if split == "test":
                values = np.array([self.references[name].read(int(start))[rows] for start in starts])
                deterministic[name] = climatology.anomalies(at_sites(values, kept), valid)
            else:
                deterministic[name] = np.full_like(truth, np.nan)
        return Batch(starts, leads, members, truth, deterministic, local_climate(climatology, valid))


def persistence_baselines(damping: np.ndarray, latest: np.ndarray) -> dict[str, np.ndarray]:
    """Persistence and damped persistence (starts, leads, sites), from the anomalies on the starts' days."""
    latest = np.nan_to_num(latest)[:, None]  # as the network sees it, so that no case is lost to a baseline
    return {
        "persistence": np.repeat(latest, len(damping), axis=1),
        "damped_persistence": latest * np.nan_to_num(damping),
    }


def local_climate(climatology: Climatology, days: np.ndarray) -> LocalClimate:
    """The climatology on some days, as a batch holds it."""
    moments = climatology.mean(days), climatology.deviation(days)
    return LocalClimate(*moments, climatology.local_quantiles(days), climatology.quantile_levels)
