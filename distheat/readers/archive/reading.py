"""Reads the time steps of whole days from the files, on the source's grid."""

import atexit
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from types import TracebackType

import numpy as np
import xarray as xr

from distheat.core.errors import UserError
from distheat.core.storage import is_local
from distheat.readers.archive.fields import Field, Part
from distheat.readers.archive.grid import as_slice
from distheat.readers.archive.survey import Stored
from distheat.readers.conventions.times import DAY
from distheat.readers.conventions.units import convert
from distheat.readers.files.datasets import load, open_location
from distheat.settings.data import PLANETS

_AXES = ("expver", "time", "level", "latitude", "longitude")
_REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {"mean": np.mean, "max": np.max, "min": np.min}
_AGREEMENT = 1e-4  # of a field's largest value: what two copies may differ by, beyond their packing


@dataclass(frozen=True)
class Steps:
    """Values (steps, ...) of whole days, in order of time."""

    seconds: np.ndarray
    values: np.ndarray

    def daily(self, statistic: str) -> np.ndarray:
        """(days, ...). A point that is missing at one step is missing for the day."""
        _, first, counts = np.unique(self.seconds // DAY, return_index=True, return_counts=True)
        if counts.max() == 1:
            return self.values
        changes = np.flatnonzero(np.diff(counts)) + 1
        reduced = [
            _REDUCTIONS[statistic](run.reshape(-1, count, *run.shape[1:]), axis=1)
            for run, count in zip(np.split(self.values, first[changes]), counts[[0, *changes]], strict=True)
        ]
        return reduced[0] if len(reduced) == 1 else np.concatenate(reduced)


class Reader:
    """Holds files open for one piece of work. Stores and remote files stay open for the next."""

    def __init__(self, anonymous: bool, token: str) -> None:
        self.anonymous, self.token = anonymous, token
        self._open: dict[str, list[xr.Dataset]] = {}

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        for datasets in self._open.values():
            for dataset in datasets:
                dataset.close()

    def steps(self, field: Field, days: np.ndarray) -> Steps:
        """Values (steps, levels, latitude, longitude) in the field's units."""
        line = field.timeline
        entries = line.entries(days)
        seconds, slots = np.unique(line.seconds[entries], return_inverse=True)
        owners, places = line.parts[entries], line.places[entries]
        if len(seconds) == len(entries) and (owners == owners[0]).all():
            return Steps(seconds, self.values(field.parts[owners[0]], places))

        values = np.empty((len(seconds), len(field.levels), *field.grid.shape), np.float32)
        filled_by = np.full(len(seconds), -1)
        for owner in np.unique(owners):
            own = owners == owner
            for slot, step in zip(slots[own], self.values(field.parts[owner], places[own]), strict=True):
                if filled_by[slot] < 0:
                    values[slot], filled_by[slot] = step, owner
                else:
                    pair = field.parts[filled_by[slot]], field.parts[owner]
                    _merge(values[slot], step, pair, line.calendar.iso(seconds[slot] // DAY))
        return Steps(seconds, values)

    def values(self, part: Part, places: np.ndarray) -> np.ndarray:
        """The steps at some places of one file, (steps, levels, latitude, longitude), in one request."""
        stored = part.stored
        wanted = {"time": places, "level": np.array(part.level_places)}
        ascending = {role: np.unique(indices) for role, indices in wanted.items() if role in stored.axes}
        dataset = self._dataset(stored)
        variable = dataset.variables[stored.name].isel(
            stored.fixed | {stored.axes[role]: as_slice(indices) for role, indices in ascending.items()}
        )
        order = [variable.dims.index(stored.axes[role]) for role in _AXES if role in stored.axes]
        values = load(variable, stored.file).transpose(order)
        values = values[tuple(slice(None) if role in stored.axes else None for role in _AXES)]
        values = values[0] if len(values) == 1 else _merge_versions(values, dataset[stored.axes["expver"]])
        if "time" in ascending:
            values = values[as_slice(np.searchsorted(ascending["time"], places))]
        if "level" in ascending:
            values = values[:, as_slice(np.searchsorted(ascending["level"], wanted["level"]))]
        return stored.grid.orient(convert(values, part.scale, part.offset))

    def _dataset(self, stored: Stored) -> xr.Dataset:
        if stored.location in PLANETS:
            return _simulated_year(stored.location, stored.dataset)
        if stored.is_zarr or not is_local(stored.location):
            return _kept_open(stored.location, self.anonymous, self.token)[stored.dataset]
        if stored.location not in self._open:
            self._open[stored.location] = open_location(stored.location, self.anonymous)
        return self._open[stored.location][stored.dataset]


@lru_cache(maxsize=16)
def _kept_open(location: str, anonymous: bool, token: str) -> list[xr.Dataset]:
    """`token` differs between archives, so a store that was rewritten is not read with old metadata."""
    return open_location(location, anonymous)


atexit.register(_kept_open.cache_clear)  # HDF5 cannot close a file once Python has begun to end


@lru_cache(maxsize=2)
def _simulated_year(planet: str, year: int) -> xr.Dataset:
    from distheat.readers.archive.simulated import simulated_weather

    return simulated_weather(year, year, planet)


def _merge_versions(values: np.ndarray, versions: xr.DataArray) -> np.ndarray:
    """ERA5's final data (expver 1) where there is any, else its preliminary data (expver 5)."""
    first, *others = np.argsort(versions.values)
    merged = values[first]
    for other in others:
        merged = np.where(np.isnan(merged), values[other], merged)
    return merged


def _merge(kept: np.ndarray, again: np.ndarray, parts: tuple[Part, Part], date: str) -> None:
    """Two copies of a time step must agree. The second fills what the first lacks."""
    difference = np.fmax.reduce(np.abs(kept - again), axis=None)
    packing = sum(part.stored.precision * part.scale for part in parts)
    if difference > packing + _AGREEMENT * np.fmax.reduce(np.abs(kept), axis=None):
        one, other = (part.stored for part in parts)
        where = (
            f"{one} has {date} twice, with" if one is other else f"{one} and {other} overlap on {date} with"
        )
        raise UserError(
            f"{where} values that differ by up to {difference:.3g}. "
            "There is no telling which is right: keep only one in data.source."
        )
    np.copyto(kept, again, where=np.isnan(kept))
