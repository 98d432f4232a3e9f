"""Opens any file, be it NetCDF, Zarr, GRIB, ZIP or a table, as datasets that a worker can open again."""

import atexit
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import xarray as xr

from distheat.core.errors import UserError, did_you_mean
from distheat.core.redaction import redact
from distheat.core.storage import explained, is_local
from distheat.core.text import declared_encoding
from distheat.readers.conventions.names import Description, spelled
from distheat.readers.conventions.options import ReadOptions, listing
from distheat.readers.files import copies
from distheat.readers.files.datasets import open_location
from distheat.readers.files.locations import find_locations

LARGEST_TABLE_BYTES = 1 << 30
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_SPREADSHEET_SUFFIXES = (".xlsx", ".xls", ".ods", ".numbers")


@dataclass(frozen=True)
class Source:
    """The address of one dataset in a file, store or table."""

    location: str
    index: int  # its place among the datasets of that location
    options: ReadOptions
    role: str  # what the file was given as: "archive", "forecast", "obs" or "reference"
    like: Description | None = None  # the quantity that is wanted of a table

    def open(self) -> xr.Dataset:
        """The lazy dataset, which each process opens once."""
        return _datasets(self.location, self.options, self.role, self.like)[self.index]

    def release(self) -> None:
        """Closes a local file, which opens again by itself when it is next read."""
        dataset = self.open() if os.path.isfile(self.location) else xr.Dataset()
        if dataset._close:
            dataset._close()  # `close()` works only once


def open_sources(
    patterns: Sequence[str], options: ReadOptions, role: str, like: Description | None = None
) -> Iterator[tuple[Source, xr.Dataset]]:
    """Every dataset in the given paths, folders, globs and URLs. Only tables are read whole."""
    for location in find_locations(patterns, options.given.anonymous):
        for index, dataset in enumerate(_datasets(location, options, role, like)):
            yield Source(location, index, options, role, like), dataset


@lru_cache(maxsize=64)
def _datasets(location: str, options: ReadOptions, role: str, like: Description | None) -> list[xr.Dataset]:
    name, ending, anonymous = redact(location), location.partition("?")[0].lower(), options.given.anonymous
    if ending.endswith(_SPREADSHEET_SUFFIXES):
        raise UserError(f"{name} is a spreadsheet. Save its table as CSV.")
    if not is_local(location) and ending.endswith(_TABLE_SUFFIXES):
        location = copies.downloaded(location, anonymous)
    with explained(f"read {name}"):
        if role == "archive" or not (os.path.isfile(location) and _is_text(location)):
            return open_location(location, anonymous)
        if os.path.getsize(location) > LARGEST_TABLE_BYTES:
            raise UserError(
                f"{name} is past the limit of {LARGEST_TABLE_BYTES >> 30} GiB for a table, which is read "
                "whole. Use NetCDF or Zarr, which are read in pieces."
            )
        content = Path(location).read_bytes()
    from distheat.readers.tables.table import read_table

    return [read_table(content, name, options, role, like)]


atexit.register(_datasets.cache_clear)  # HDF5 cannot close a file once Python has begun to end


def _is_text(path: str) -> bool:
    with open(path, "rb") as file:
        head = file.read(4096)
    if not head or head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF", b"PK\x03\x04")):
        return False
    return declared_encoding(head) is not None or b"\0" not in head or path.lower().endswith(".csv")


def names_in(dataset: xr.Dataset) -> set[str]:
    """The names of a dataset's variables and dimensions, and of its columns if it is a table."""
    return {str(name) for name in (*dataset.variables, *dataset.dims, *dataset.encoding.get("columns", ()))}


def check_named(options: ReadOptions, present: set[str], roles: Sequence[str] = ()) -> None:
    """Refuses a `select`, or a name for one of `roles`, that no file has, since it would do nothing."""
    named = {f"names.{role}": name for role, name in options.names.items() if role in roles}
    for key, name in (named | {f"select.{name}": name for name in options.given.select}).items():
        if not spelled(name, present) and (key, name) != ("names.member", "file"):
            raise UserError(
                f"{options.section}.{key} names {name!r}, but the files have only "
                f"{listing(sorted(present), 12)}.{did_you_mean(name, present)}"
            )
