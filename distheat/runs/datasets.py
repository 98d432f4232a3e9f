"""A run's cube and members as xarray Datasets. Values are read when they are used."""

import os
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from xarray.core import indexing

from distheat.core.errors import UserError
from distheat.core.storage import Folder
from distheat.data.climatology import Climatology
from distheat.data.day_store import COORDINATE_UNITS, DayStore
from distheat.data.ensemble import EnsembleStore
from distheat.runs.damage import open_prepared
from distheat.runs.record import RunRecord
from distheat.settings.schema import Settings

_VALUES_AT_ONCE = 1 << 21


def open_cube(run: str | os.PathLike[str]) -> xr.Dataset:
    """Open the daily fields that a run prepared. Values are read when they are used.

    Args:
        run: A run folder in which `prepare` has finished.

    Returns:
        Each input under its name and the `target`, in physical units, and the target's standardised
        `anomaly`, over (time, [level,] face, y, x). `latitude` and `longitude` are coordinates. On a region
        they are the dimensions, in place of face, y and x. Further targets are `target_NAME` and
        `anomaly_NAME`.

    Example:
        >>> distheat.open_cube("runs/demo")["anomaly"].dims
        ('time', 'face', 'y', 'x')
    """
    out = Folder(run)
    fingerprints = RunRecord.existing(out).latest.get("prepare")
    if fingerprints is None:
        raise UserError(f"{out} holds no finished cube. Run `distheat prepare` or `distheat run` first.")
    prepared = open_prepared(out, fingerprints)
    cube, days = prepared.cube, prepared.days
    store, variables = cube.store, {}
    levels = sorted({level for _, level, _ in cube.channels if level is not None})

    def channels(read: Callable[[np.ndarray], np.ndarray], rows: list[int], wanted: np.ndarray) -> np.ndarray:
        return read(wanted)[:, rows]

    for name, units in {name: units for name, _, units in cube.channels}.items():
        rows = {level: row for row, (other, level, _) in enumerate(cube.channels) if other == name}
        leading = {} if None in rows else {"level": len(levels)}
        read = partial(
            channels, cube.inputs, [rows[None]] if None in rows else [rows[level] for level in levels]
        )
        variables[name] = _lazy(store, days, leading, read, units=units)
    for place, (name, _, units) in enumerate(cube.target_labels):
        ending = f"_{name}" if place else ""
        values, anomalies = (partial(channels, read, [place]) for read in (cube.targets, prepared.anomalies))
        variables[f"target{ending}"] = _lazy(store, days, {}, values, units=units, long_name=name)
        variables[f"anomaly{ending}"] = _lazy(store, days, {}, anomalies, units="1")
    if prepared.land is not None:
        variables["land_sea_mask"] = xr.Variable(
            cube.grid.dimensions, prepared.land.reshape(cube.grid.field_shape)
        )
    dataset = _dataset(store, days, variables)
    return dataset.assign_coords(level=("level", levels, {"units": "hPa"})) if levels else dataset


def open_ensemble(
    run: str | os.PathLike[str],
    split: str = "validation",
    *,
    physical: bool = False,
    target: str | None = None,
) -> xr.Dataset:
    """Open the members that a run stored, and their observations. Values are read when they are used.

    Args:
        run: A folder of `distheat run`.
        split: `"validation"` or `"test"`. Only a run with `infer.store=all` keeps the test members, and
            leads other than the one at which p is tuned.
        physical: True for values in the target's units, such as kelvin, in place of standardised anomalies.
        target: One of `data.target`; by default the first. The others are kept only with `infer.store=all`.

    Returns:
        `forecast` (time, lead, member, face, y, x) and `obs` (time, lead, face, y, x). `time` is the last
        input day, and `valid_time` the day that is forecast. On a region, latitude and longitude take the
        place of face, y and x.

    Example:
        >>> ensemble = distheat.open_ensemble("runs/demo")
        >>> distheat.crps(ensemble["forecast"], ensemble["obs"]).dims
        ('time', 'lead', 'face', 'y', 'x')
        >>> distheat.open_ensemble("runs/demo", physical=True)["forecast"].units
        'K'
    """
    out = Folder(run)
    if split not in ("validation", "test"):
        raise UserError(f"The split is 'validation' or 'test', not {split!r}.")
    record = RunRecord.existing(out)
    if record.kind != "run":
        raise UserError(f"{out} was made by `distheat {record.kind}`, which stores no members.")
    stage = "infer" if split == "validation" else "evaluate"
    if stage not in record.latest:
        raise UserError(f"{out} has not finished `distheat {stage}`, so it holds no {split} members.")
    settings = Settings.model_validate(record.settings)
    if target not in (None, *settings.data.target):
        raise UserError(f"{out} has no target {target!r}, only {', '.join(settings.data.target)}.")
    place = settings.data.target.index(target) if target else 0
    if (split == "test" or place) and settings.infer.store != "all":
        lacking = f"members of {target}" if place else "test members"
        raise UserError(f"{out} holds no {lacking}. Run it again with infer.store=all to keep them.")
    ensemble = EnsembleStore.open(out / stage / record.latest[stage] / EnsembleStore.name(split, place))
    store, leads, read, about = ensemble.store, np.array(ensemble.leads), ensemble.store.read, {}
    if physical:
        prepared = open_prepared(out, record.latest["prepare"])
        name, _, units = prepared.cube.target_labels[place]
        read = partial(_physical, store, prepared.climate.climatologies[place], leads)
        about = {"units": units, "long_name": name}
    variables = {
        name: _lazy(
            store,
            store.days,
            dict(zip(("lead", "member"), sizes, strict=False)),
            partial(read, name),
            **about,
        )
        for name, sizes in store.leading.items()
    }
    return _dataset(store, store.days, variables).assign_coords(
        lead=("lead", leads, {"long_name": "days after the last input day"}),
        member=np.arange(store.leading["forecast"][1]),
        valid_time=(("time", "lead"), store.calendar.times(store.days[:, None] + leads)),
    )


def _physical(
    store: DayStore, climatology: Climatology, leads: np.ndarray, name: str, starts: np.ndarray
) -> np.ndarray:
    """Stored anomalies (starts, leads, [members,] cells) as values, by their valid days' climatology."""
    anomalies = store.read(name, starts)
    valid = (starts[:, None] + leads).reshape(len(starts), len(leads), *[1] * (anomalies.ndim - 3))
    return (climatology.mean(valid) + climatology.deviation(valid) * anomalies).astype(np.float32)


def _dataset(store: DayStore, days: np.ndarray, variables: dict[str, xr.Variable]) -> xr.Dataset:
    places = {
        name: (*axis, {"units": COORDINATE_UNITS[name]}) for name, axis in store.domain.coordinates().items()
    }
    coordinates = {"time": store.calendar.times(days), **places}
    about = {"title": "Simulated weather"} if store.attributes["simulated"] else {}
    return xr.Dataset(variables, coordinates, about)


def _lazy(
    store: DayStore,
    days: np.ndarray,
    leading: dict[str, int],
    read: Callable[[np.ndarray], np.ndarray],
    **attributes: str,
) -> xr.Variable:
    array = _ByDay(days, (*leading.values(), *store.domain.field_shape), read)
    return xr.Variable(
        ("time", *leading, *store.domain.dimensions), indexing.LazilyIndexedArray(array), attributes
    )


class _ByDay(xr.backends.BackendArray):
    """An array whose first axis is days, which are read a bounded number at a time when it is indexed."""

    def __init__(
        self, days: np.ndarray, day_shape: tuple[int, ...], read: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self.days, self.read = days, read
        self.shape, self.dtype = (len(days), *day_shape), np.dtype(np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._get)

    def _get(self, key: tuple) -> np.ndarray:
        days = np.atleast_1d(self.days[key[0]])
        step = max(1, _VALUES_AT_ONCE // int(np.prod(self.shape[1:])))
        parts = []
        for first in range(0, max(len(days), 1), step):
            some = days[first : first + step]
            part = self.read(some).reshape(len(some), *self.shape[1:])
            for axis in reversed(range(1, len(key))):
                part = part[(slice(None),) * axis + (key[axis],)]
            parts.append(part.copy())
        values = np.concatenate(parts)
        return values[0] if isinstance(key[0], int | np.integer) else values
