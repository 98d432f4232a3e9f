"""Writes a forecast's Dataset as NetCDF or CSV, a few starts at a time, and never over a user's file."""

import math
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from distheat.core.errors import UserError
from distheat.core.storage import Folder, explained
from distheat.readers.files.datasets import open_netcdf
from distheat.readers.files.locations import require_outside
from distheat.report.figures.sheet import is_sheet
from distheat.report.forecast.dataset import (
    MISSING,
    TRUST,
    VARIABLES,
    VERSION_ATTRIBUTES,
    labels_of,
    valid_times,
)
from distheat.report.forecast.product import Product
from distheat.verify.results import table_csv

_CHUNK_VALUES = 1 << 16
_ROWS_AT_ONCE = 200_000
_FIRST_COLUMNS, _ALWAYS = b"start,valid,", b",quantile,method,probability,threshold,units,"


@dataclass(frozen=True)
class Destination:
    """The file that `--out` names. It and its pictures replace only their own kind, and join no input.

    Attributes:
        inputs: The paths, globs and URLs that nothing may be written into, each with what it is in words.
    """

    folder: Folder
    name: str
    inputs: Mapping[str, str]

    @classmethod
    def of(cls, out: str, inputs: Mapping[str, str]) -> "Destination":
        """The destination at a path or URL. Raises UserError if a forecast may not be written there."""
        file = Folder(out)
        parent, _, name = file.url.rpartition("/")
        if not name.lower().endswith((".nc", ".csv")):
            raise UserError(f"--out names a file, but {file} does not end in .nc or .csv. Try forecast.nc.")
        destination = cls(Folder(parent or "/"), name, inputs)
        destination._check(name)
        return destination

    def write(
        self, product: Product, pieces: Iterable[xr.Dataset], pictures: Mapping[str, bytes] | None = None
    ) -> list[str]:
        """Write the file and its pictures, and return their paths. None appears before all are whole.

        Args:
            product: What the pieces are of.
            pieces: The Dataset of one start, or those of the test period in order.
            pictures: PNG files, by the ending that each adds to the file's name.
        """
        folder, stem = self.folder, self.name.rpartition(".")[0]
        drawn = {stem + ending: content for ending, content in (pictures or {}).items()}
        for name in drawn:
            self._check(name)
        with explained(f"write {folder / self.name}"):
            if folder.is_local:
                os.makedirs(folder.url, exist_ok=True)
            with tempfile.TemporaryDirectory(
                ".partial", ".", folder.url if folder.is_local else None
            ) as aside:
                paths = {name: Path(aside, str(place)) for place, name in enumerate([*drawn, self.name])}
                for name, content in drawn.items():
                    paths[name].write_bytes(content)
                if self.name.lower().endswith(".csv"):
                    write_table(paths[self.name], product, pieces)
                else:
                    write_netcdf(paths[self.name], pieces)
                for name, path in paths.items():
                    folder.take(path, name)
        return [str(folder / name) for name in (self.name, *drawn)]

    def _check(self, name: str) -> None:
        file = self.folder / name
        if self.folder.exists(name) and not is_ours(self.folder, name):
            kind = "picture" if name.endswith(".png") else "forecast"
            raise UserError(
                f"{file} exists and is not a distheat {kind}, so it is left as it is. Choose another --out."
            )
        require_outside(file, self.inputs)


def is_ours(folder: Folder, name: str) -> bool:
    """Whether an existing file is a NetCDF file, a table or a picture that `Destination` wrote."""
    url, content = (folder / name).url, None if folder.is_local else folder.read_bytes(name)
    with suppress(OSError, ValueError):
        if name.lower().endswith(".nc"):
            with open_netcdf(url) if content is None else netCDF4.Dataset(name, memory=content) as dataset:
                is_marked = set(VERSION_ATTRIBUTES.values()) & set(dataset.ncattrs())
                return bool(is_marked) and set(dataset.variables) <= VARIABLES  # a user may have added some
        if content is None:
            with open(url, "rb") as file:
                content = file.read(1000)
        if name.endswith(".png"):
            return is_sheet(content)
        return content.startswith(_FIRST_COLUMNS) and _ALWAYS in content[:1000].partition(b"\n")[0]
    return False


def write_netcdf(path: Path, pieces: Iterable[xr.Dataset]) -> None:
    """Write one encoded Dataset, or several that follow each other along `start`."""
    with _system_errors(path), netCDF4.Dataset(path, "w") as file:
        done = 0
        for piece in pieces:
            into = slice(done, done := done + piece.sizes.get("start", 0))
            for name, variable in piece.variables.items():
                if name not in file.variables:
                    _define(file, piece, str(name))
                if "start" in variable.dims:
                    file[str(name)][into] = variable.values
                file[str(name)].setncatts({k: v for k, v in variable.attrs.items() if k != "_FillValue"})
            file.setncatts(piece.attrs)


def _define(file: netCDF4.Dataset, piece: xr.Dataset, name: str) -> None:
    """Add a variable to the file, with its values unless they lie along `start`."""
    variable, attributes = piece.variables[name], {}
    dimensions, values = tuple(map(str, variable.dims)), variable.values
    if values.dtype.kind in "OU":  # CF-1.8's checkers expect text as arrays of letters
        texts = np.array([text.encode() for text in values.ravel().tolist()], "S")
        dimensions, values = (*dimensions, "letter"), texts.view("S1").reshape(*values.shape, -1)
        attributes["_Encoding"] = "utf-8"
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in file.dimensions:
            file.createDimension(dimension, None if dimension == "start" else size)
    options: dict = {"fill_value": variable.attrs.get("_FillValue")}
    is_field = name in piece.data_vars and not name.endswith("_bounds")
    if values.dtype.kind == "f" and (is_field or np.isnan(values).any()):
        options["fill_value"] = np.nan
    if is_field and values.ndim:
        options |= {"zlib": True, "complevel": 1, "chunksizes": _chunks(variable)}
    labels = [
        key
        for key, label in piece.coords.items()
        if key not in piece.dims and set(label.dims) <= set(dimensions)
    ]
    if is_field and labels:
        attributes["coordinates"] = " ".join(map(str, labels))
    stored = file.createVariable(name, values.dtype, dimensions, **options)
    if "start" not in dimensions:
        stored[...] = values
    stored.setncatts(attributes)


def _chunks(variable: xr.Variable) -> list[int]:
    """The shape of a chunk: all of a few starts, or one map of a large grid."""
    sites = [size for name, size in variable.sizes.items() if name not in ("start", "quantile", "lead")]
    if np.prod(sites) > _CHUNK_VALUES:
        return [1] * (variable.ndim - len(sites)) + sites
    sizes = [size for name, size in variable.sizes.items() if name != "start"]
    starts = int(np.clip(_CHUNK_VALUES // np.prod(sizes), 1, 64))
    return [starts, *sizes] if "start" in variable.dims else sizes


@contextmanager
def _system_errors(path: Path) -> Iterator[None]:
    """HDF5 reports a full disk as "HDF error" or as a lack of permission. A plain write tells the cause."""
    try:
        yield
    except (OSError, RuntimeError):
        with path.open("ab") as file:
            file.write(bytes(1 << 20))
        raise


def write_table(path: Path, product: Product, pieces: Iterable[xr.Dataset]) -> None:
    """Write CSV, with a row for each start, lead, site and quantile; of the test period, for each case."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        for number, rows in enumerate(rows for piece in pieces for rows in _rows(product, piece)):
            text = table_csv(rows)
            file.write(text.partition("\n")[2] if number else text)


def _rows(product: Product, piece: xr.Dataset) -> Iterator[pd.DataFrame]:
    places, leads, valid, labels = (
        product.places,
        product.leads,
        valid_times(product, piece),
        labels_of(piece),
    )
    shape = (*valid.shape, places.count, len(product.quantiles))

    def by_row(name: str) -> np.ndarray:
        values = places.listed(piece[name].values).reshape(len(valid), -1, *shape[1:3])
        return np.broadcast_to(np.moveaxis(values, 1, -1), shape)

    last = "event" if "event" in piece else "case_brier_skill"
    fields = {
        name: by_row(name) for name in ("made_by", "probability", "threshold", "score", "mean_anomaly", last)
    }
    for first in range(0, size := math.prod(shape), _ROWS_AT_ONCE):
        at: tuple = np.unravel_index(np.arange(first, min(first + _ROWS_AT_ONCE, size)), shape)
        if "event" in fields:
            at = tuple(np.array(at)[:, fields["event"][at] != MISSING])
        start, lead, site, quantile = at
        starts = valid[start, lead] - product.lead_seconds[lead]
        columns = {
            "start": _words(starts, product.iso) if product.lead_known else "",
            "valid": _words(valid[start, lead], product.iso),
        }
        if product.late:
            columns["date"] = _words(valid[start, lead], product.date)
        columns["lead"] = leads[lead] if (leads % 1).any() else leads[lead].astype(int)
        if places.names is not None:
            columns["station"] = _words(site, places.names.__getitem__)
        elif places.points is None and places.count > 1:
            columns["site"] = site
        if places.points is not None:
            columns |= {"latitude": places.points[site, 0], "longitude": places.points[site, 1]}
        columns |= {
            "quantile": np.array(product.quantiles)[quantile],
            "method": _words(fields["made_by"][at], lambda maker: "" if maker == MISSING else labels[maker]),
            "probability": fields["probability"][at],
            "threshold": fields["threshold"][at],
            "units": _words(0 * site, lambda _: product.units),
            "score": fields["score"][at],
            "mean_anomaly": fields["mean_anomaly"][at],
        }
        if "event" in fields:
            columns["event"] = fields["event"][at]
            columns["weight"] = 1 if places.weights is None else places.weights[site]
        else:
            columns["brier_skill"] = fields["case_brier_skill"][at]
            columns["event_rate"] = piece["event_rate"].values[quantile, lead]
        columns["simulated"] = product.simulated
        if product.event.spell_days > 1:
            columns["spell_days"] = product.event.spell_days
        for name in (name for name in TRUST if name in piece):
            is_by_lead = name not in ("climatology", "site_skill")
            columns[name] = piece[name].values[quantile, lead] if is_by_lead else by_row(name)[at]
        if "skilful" in columns:
            columns["skilful"] = _words(columns["skilful"], {MISSING: "", 0: "False", 1: "True"}.__getitem__)
        yield pd.DataFrame(columns)


def _words(numbers: np.ndarray, word: Callable[[int], str]) -> pd.Categorical:
    """A column of text, of which each distinct cell is made only once."""
    distinct, back = np.unique(numbers, return_inverse=True)
    return pd.Categorical([word(number) for number in distinct.tolist()]).take(back)
