"""Limits a file's variable to the rows and columns that a region needs, so that the rest is never read."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from distheat.grids.region import Region
from distheat.grids.regrid import column_places, touched
from distheat.readers.contents.grid import Grid
from distheat.readers.contents.sites import Sites
from distheat.readers.contents.variable import FileVariable


@dataclass(frozen=True, eq=False)
class CroppedVariable(FileVariable):
    """Its `sites` are the points that are kept.

    A region across the meridian at which a file begins lies at both ends of each row, and is read in two
    parts. Asking for a list of columns would have NetCDF unpack each chunk again for every one of them.
    """

    parts: tuple[tuple[slice, slice], ...] = ()  # the rows and columns of each, as the file counts them
    kept: tuple[np.ndarray, np.ndarray] | None = None  # the places of the sites in the parts, side by side

    def read(self, records: np.ndarray) -> np.ndarray:
        assert self.kept is not None
        read = []
        for part in self.parts:
            as_stored = Grid(np.empty(0), np.empty(0), slice(None), slice(None))
            window: dict[str, Any] = self.fixed | dict(zip(self.site_dims, part, strict=True))
            read.append(
                FileVariable.read(replace(self, fixed=window, sites=Sites(0, grid=as_stored)), records)
            )
        rows, columns = self.kept
        return np.concatenate(read, axis=-1).take(rows, axis=-2).take(columns, axis=-1)

    @property
    def stored_points(self) -> int:
        """How many points of a field lie in the chunks that are touched."""

        def length(span: slice, dim: str) -> int:
            size = self.chunks.get(dim, 1)
            return size * ((span.stop - 1) // size - span.start // size + 1)

        return sum(length(y, self.site_dims[0]) * length(x, self.site_dims[1]) for y, x in self.parts)


def cropped(variable: FileVariable, region: Region) -> FileVariable:
    """The variable at those of its points whose cells overlap the region."""
    grid = variable.grid
    source = Region.of(grid.latitude, grid.longitude)
    in_rows, in_columns = touched(source, region)
    in_columns = in_columns[column_places(source, grid.longitude)]
    if in_rows.all() and in_columns.all():
        return variable
    # One point alone would not tell how large its cell is.
    in_rows, in_columns = _two_or_more(in_rows), _two_or_more(in_columns)
    rows, columns = _places(grid.rows)[in_rows], _places(grid.columns)[in_columns]
    spans = _spans(np.sort(columns), variable.chunks.get(variable.site_dims[1], 1))
    side_by_side = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    kept = Grid.of(grid.latitude[in_rows], grid.longitude[in_columns])
    same = {field.name: getattr(variable, field.name) for field in fields(FileVariable)}
    same["sites"] = Sites(len(rows) * len(columns), is_grid=True, grid=kept)
    return CroppedVariable(
        **same,
        parts=tuple((slice(int(rows.min()), int(rows.max()) + 1), span) for span in spans),
        kept=(rows - rows.min(), np.searchsorted(side_by_side, columns)),
    )


def _two_or_more(chosen: np.ndarray) -> np.ndarray:
    return chosen if chosen.sum() > 1 else np.convolve(chosen, np.ones(3))[1:-1] > 0


def _places(order: slice | np.ndarray) -> np.ndarray:
    """The file's number for each of a grid's rows, or columns."""
    if isinstance(order, np.ndarray):
        return order
    return np.arange(max(order.start + 1, order.stop or 0))[order]


def _spans(places: np.ndarray, chunk: int) -> list[slice]:
    """Ascending places as runs that are parted only where a whole chunk between them can be left unread."""
    runs = np.split(places, np.flatnonzero(np.diff(places // chunk) > 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs]
