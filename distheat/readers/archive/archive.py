"""A source, opened: its days and channels, and their values on the cube."""

import uuid
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distheat.core.calendars import describe_days
from distheat.core.errors import UserError
from distheat.core.storage import Arrays, is_local
from distheat.grids.cube import Cube
from distheat.grids.regrid import Regridder
from distheat.readers.archive import derived, pieces, requirements
from distheat.readers.archive.catalog import Catalog, Recipe, make_catalog
from distheat.readers.archive.fields import Finder
from distheat.readers.archive.grid import Grid
from distheat.readers.archive.notes import reading_notes
from distheat.readers.archive.reading import Reader, Steps
from distheat.readers.archive.survey import Stored, survey
from distheat.readers.archive.weights import make_regridder
from distheat.readers.conventions.times import DAY
from distheat.readers.conventions.variables import EAST, MASK, NORTH, SPEED
from distheat.readers.files.locations import find_locations
from distheat.settings.data import PLANETS, DataSettings, Splits

_MASK_SAMPLES = 8


class Piece(NamedTuple):
    """Daily values in physical units, NaN where undefined. `facts` are for `review`."""

    days: np.ndarray
    inputs: np.ndarray  # (days, channels, cells)
    target: np.ndarray  # (days, cells)
    facts: Arrays  # each (days, recipes)


def open_archive(data: DataSettings) -> "Archive":
    """Reads metadata only."""
    return Archive(survey(data), data)


class Archive:
    """Holds no open file, so it can be sent to a worker."""

    def __init__(self, found: Sequence[Stored], data: DataSettings) -> None:
        self.data = data
        self.catalog: Catalog = make_catalog(found, data)
        self.notes = reading_notes(self.catalog, Finder(found, data))
        self.days = self.catalog.days
        self.channels = tuple(recipe.channel for recipe in self.catalog.inputs)
        self.target = self.catalog.target.channel
        field = self.catalog.field(self.catalog.target.needs[0], self.target.level)
        self.calendar = field.timeline.calendar
        self.latitude, self.longitude = field.grid.latitude, field.grid.longitude

        used = [part.stored for field in self.catalog.fields for part in field.parts]
        used += [self.catalog.mask.stored] if self.catalog.mask else []
        self.simulated = data.simulated or any(stored.simulated for stored in used)
        locations = dict.fromkeys(stored.location for stored in used if stored.location not in PLANETS)
        self.local_paths = [location for location in locations if is_local(location)]
        self.is_remote = len(self.local_paths) < len(locations)
        self._token = uuid.uuid4().hex
        if data.weights:  # a file for another grid is refused now, before any work
            for grid in {stored.grid for stored in used}:
                self._regridder(grid)
            self.local_paths += find_locations([data.weights]) if is_local(data.weights) else []

    def check_splits(self, splits: Splits) -> None:
        requirements.check_splits(self.days, self.calendar, splits)

    @property
    def day_bytes(self) -> int:
        """The memory that `read` takes for each day."""
        on_cube = 4 * (len(self.channels) + 1) * Cube(self.data.face_size).cells
        return pieces.day_bytes(self.catalog.fields) + on_cube

    def pieces(self, days: ArrayLike) -> list[np.ndarray]:
        """Groups of the days, in order, that fit in memory and share no stored chunk."""
        return pieces.cut(self.catalog.fields, self._present(days), self.day_bytes)

    def download_bytes(self, days: ArrayLike) -> int:
        """Before compression, so the transfer is usually smaller."""
        return pieces.remote_bytes(self.catalog.fields, self._present(days))

    def land_mask(self) -> np.ndarray | None:
        """The share of each cell that is land. Of a mask with a time axis, the earliest."""
        part = self.catalog.mask
        if part is None:
            return None
        mask = self._masks(1)[0]
        if np.isnan(mask).all():
            raise UserError(f"The land-sea mask {part.stored} is all NaN. Repair it or leave its file out.")
        if np.nanmin(mask) < -0.01 or np.nanmax(mask) > 1.01:
            raise UserError(
                f"The land-sea mask {part.stored} runs from {np.nanmin(mask):.3g} to {np.nanmax(mask):.3g}, "
                f"not from 0 to 1. If it is in percent, set data.units.{MASK} to percent."
            )
        return self._regridder(part.stored.grid)(np.nan_to_num(mask)).clip(0, 1)

    def mask_changes(self) -> bool:
        """Whether the land-sea mask differs between a few moments spread over its file."""
        part = self.catalog.mask
        if part is None or "time" not in part.stored.axes:
            return False
        masks = np.nan_to_num(self._masks(_MASK_SAMPLES))
        return bool(np.ptp(masks, axis=0).max() > 0.01)

    def read(self, days: ArrayLike) -> Piece:
        """The given days, ascending. Each is averaged on the source's grid and then regridded."""
        days = self._present(days)
        cube, recipes = Cube(self.data.face_size), self.catalog.recipes
        values = np.empty((len(days), len(recipes), cube.cells), np.float32)
        facts = {name: np.zeros((len(days), len(recipes))) for name in ("low", "high", "missing", "mark")}
        for place, recipe in enumerate(recipes):
            if not recipe.needs:
                values[:, place] = derived.insolation(days, self.calendar, cube.latitude)
        with Reader(self.data.anonymous, self._token) as reader, np.errstate(all="ignore"):
            for recipe, grid, steps in self._steps(reader, days) if days.size else ():
                place, daily = recipes.index(recipe), steps.daily(recipe.statistic)
                values[:, place] = self._regridder(grid)(daily)
                if len(recipe.needs) == 1:
                    for name, fact in _facts(steps, daily, values[:, place]).items():
                        facts[name][:, place] = fact
                else:
                    facts["missing"][:, place] = np.isnan(values[:, place]).mean(axis=1)
        target = values[:, recipes.index(self.catalog.target)]
        return Piece(days, values[:, : len(self.channels)], target, facts)

    def _steps(self, reader: Reader, days: np.ndarray) -> Iterator[tuple[Recipe, Grid, Steps]]:
        """Each recipe's values (steps, latitude, longitude). Only the winds are kept for later."""
        winds = {}
        for field in self.catalog.fields:
            steps = reader.steps(field, days)
            for place, level in enumerate(field.levels):
                at_level = Steps(steps.seconds, steps.values[:, place])
                if field.name in (EAST, NORTH):
                    winds[field.name, level] = at_level
                for recipe in self.catalog.recipes:
                    if recipe.needs == (field.name,) and recipe.channel.level == level:
                        yield recipe, field.grid, at_level
        for recipe in self.catalog.recipes:
            if len(recipe.needs) == 2:
                level = recipe.channel.level
                grid = self.catalog.field(EAST, level).grid
                yield recipe, grid, _from_winds(recipe, winds[EAST, level], winds[NORTH, level], grid)

    def _masks(self, count: int) -> np.ndarray:
        part = self.catalog.mask
        assert part is not None
        order = np.argsort(part.stored.stamps.seconds) if part.stored.stamps else np.zeros(1, int)
        places = order[np.unique(np.linspace(0, len(order) - 1, count).astype(int))]
        with Reader(self.data.anonymous, self._token) as reader:
            return reader.values(part, places)[:, 0]

    def _present(self, days: ArrayLike) -> np.ndarray:
        wanted = np.unique(np.asarray(days, np.int64))
        if (absent := np.setdiff1d(wanted, self.days)).size:
            raise UserError(
                f"The source lacks {describe_days(absent, self.calendar)}, or some of the steps or variables "
                f"there. It has {describe_days(self.days, self.calendar)}."
            )
        return wanted

    def _regridder(self, grid: Grid) -> Regridder:
        settings = self.data.model_dump_json(include={"face_size", "regrid", "weights", "anonymous"})
        token = self._token if self.data.weights else ""  # a weight file may change between archives
        return _regridder(settings, grid.latitude.tobytes(), grid.longitude.tobytes(), token)


@lru_cache(maxsize=4)
def _regridder(settings: str, latitude: bytes, longitude: bytes, token: str) -> Regridder:
    data = DataSettings.model_validate_json(settings)
    return make_regridder(data, np.frombuffer(latitude), np.frombuffer(longitude))


def _from_winds(recipe: Recipe, east: Steps, north: Steps, grid: Grid) -> Steps:
    """Speed is taken at every step. Vorticity is linear, so its mean is that of the mean wind."""
    is_speed = recipe.channel.name == SPEED
    if (not is_speed and recipe.statistic == "mean") or not np.array_equal(east.seconds, north.seconds):
        midnights = np.unique(east.seconds // DAY) * DAY
        east, north = Steps(midnights, east.daily("mean")), Steps(midnights, north.daily("mean"))
    if is_speed:
        return Steps(east.seconds, derived.wind_speed(east.values, north.values))
    return Steps(east.seconds, derived.vorticity(east.values, north.values, grid.latitude, grid.longitude))


def _facts(steps: Steps, daily: np.ndarray, on_cube: np.ndarray) -> Arrays:
    """By day: the extremes of all steps, the share of points missing, and a number that tells days apart."""
    first = np.unique(steps.seconds // DAY, return_index=True)[1]
    low, high = steps.values.min(axis=(1, 2)), steps.values.max(axis=(1, 2))
    missing = np.zeros(len(daily))
    if np.isnan(low).any():
        low, high = np.fmin.reduce(steps.values, axis=(1, 2)), np.fmax.reduce(steps.values, axis=(1, 2))
        missing = np.isnan(daily).mean(axis=(1, 2))
    mark = on_cube.view(np.uint32).sum(axis=1, dtype=np.uint64)
    low, high = np.fmin.reduceat(low, first), np.fmax.reduceat(high, first)
    return {"low": low, "high": high, "missing": missing, "mark": mark}
