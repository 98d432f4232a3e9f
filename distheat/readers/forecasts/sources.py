"""Opens files of any kind as datasets, and finds the variable to read in them."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import xarray as xr

from distheat.core.errors import UserError, did_you_mean
from distheat.core.redaction import redact
from distheat.core.storage import explained, is_local
from distheat.core.text import declared_encoding, decode_text
from distheat.readers.conventions.coordinates import attribute
from distheat.readers.files import copies
from distheat.readers.files.datasets import open_location
from distheat.readers.files.locations import find_locations
from distheat.readers.forecasts.reading import Reading, listing, spelled
from distheat.readers.tables.rows import split_rows
from distheat.readers.tables.table import table_dataset

LARGEST_TABLE_BYTES = 1 << 30
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_SPREADSHEET_SUFFIXES = (".xlsx", ".xls", ".ods", ".numbers")


@dataclass(frozen=True)
class Source:
    """The address of one dataset. A worker that is sent it opens the file for itself."""

    location: str
    index: int
    reading: Reading
    role: str  # "forecast", "obs" or "reference"

    def open(self) -> xr.Dataset:
        return _datasets(self.location, self.reading, self.role)[self.index]


Sources = dict[Source, xr.Dataset]


def open_sources(pattern: Sequence[str], reading: Reading, role: str) -> Sources:
    return {
        Source(location, index, reading, role): dataset
        for location in find_locations(pattern, reading.anonymous)
        for index, dataset in enumerate(_datasets(location, reading, role))
    }


@lru_cache(maxsize=64)
def _datasets(location: str, reading: Reading, role: str) -> list[xr.Dataset]:
    name, ending = redact(location), location.partition("?")[0].lower()
    if ending.endswith(_SPREADSHEET_SUFFIXES):
        raise UserError(f"{name} is a spreadsheet. Save its table as CSV.")
    if not is_local(location) and ending.endswith(_TABLE_SUFFIXES):
        location = copies.downloaded(location, reading.anonymous)
    with explained(f"read {name}"):
        if not (os.path.isfile(location) and _is_text(location)):
            return open_location(location, reading.anonymous)
        if os.path.getsize(location) > LARGEST_TABLE_BYTES:
            raise UserError(
                f"{name} is past the limit of {LARGEST_TABLE_BYTES >> 30} GiB for a table, which is read "
                "whole. Use NetCDF or Zarr, which are read in pieces."
            )
        text = _decoded(Path(location).read_bytes(), name)
    return [table_dataset(split_rows(text, name, reading), reading, role)]


def _decoded(content: bytes, name: str) -> str:
    """Windows-1252 is the fallback for what is not UTF-8, and a mix of both would split a station in two."""
    if declared_encoding(content) is None and re.search(rb"\xc3[\x80-\xbf]", content):
        try:
            content.decode()
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            raise UserError(f"{name} is UTF-8, but line {line} is not. Correct that line.") from None
    return decode_text(content, name)


def _is_text(path: str) -> bool:
    with open(path, "rb") as file:
        head = file.read(4096)
    if not head or head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF", b"PK\x03\x04")):
        return False
    return declared_encoding(head) is not None or b"\0" not in head or path.lower().endswith(".csv")


def check_named(reading: Reading, datasets: Sequence[xr.Dataset]) -> None:
    """A mistyped name must not fall back on the usual one."""
    present = sorted(
        {
            str(name)
            for one in datasets
            for name in (*one.variables, *one.dims, *one.encoding.get("columns", ()))
        }
    )
    named = {f"names.{role}": name for role, name in reading.names.items() if role != "forecast"}
    for key, name in (named | {f"select.{name}": name for name in reading.select}).items():
        if not spelled(name, present):
            raise UserError(
                f"{reading.section}.{key} names {name!r}, but the files have only {listing(present, 12)}."
                + did_you_mean(name, present)
            )


def variable_names(datasets: Sequence[xr.Dataset], reading: Reading, role: str, like: str = "") -> list[str]:
    """The name of the "forecast" or the "obs" in each dataset; empty where one lacks it.

    `like` is the name of the forecast, where it lies in other files.
    """
    tables = ["columns" in dataset.encoding for dataset in datasets]
    others = [dataset for dataset, table in zip(datasets, tables, strict=True) if not table]
    chosen = _choose(others, reading, role, like) if others else ""
    names = [role if table else chosen for table in tables]
    return [name if name in dataset.data_vars else "" for name, dataset in zip(names, datasets, strict=True)]


def _choose(datasets: list[xr.Dataset], reading: Reading, role: str, like: str) -> str:
    variables = {str(name): one for dataset in datasets for name, one in dataset.data_vars.items()}
    present, where = list(variables), datasets[0].encoding["source"]
    if wanted := reading.names.get(role):
        if found := spelled(wanted, present):
            return found[0]
        raise UserError(
            f"{where} has no variable {wanted!r}, only {listing(present)}.{did_you_mean(wanted, present)}"
        )
    if found := reading.find(role, present):
        return found[0]
    if role == "obs" and not like:
        return ""
    side = [name for kind in ("obs", "land", "latitude", "longitude") for name in reading.find(kind, present)]
    fields = [
        name
        for name, one in variables.items()
        if one.dtype.kind in "fiu" and one.ndim and name not in side and not name.endswith(("bnds", "bounds"))
    ]
    if role == "forecast":
        fields = [name for name in fields if member_coordinate(variables[name], reading)] or fields
    found = spelled(like, fields) if like else []
    if not like or reading.find("temperature", [like]) or reading.find("forecast", [like]):
        found = found or reading.find("temperature", fields)
    if found or len(fields) == 1:
        return (found or fields)[0]
    raise UserError(
        f"Cannot tell which variable of {where} is the {'observation' if role == 'obs' else role}: it has "
        f"{listing(present)}. Name it with {reading.remedy(role)}."
    )


def member_coordinate(data: xr.DataArray, reading: Reading) -> str | None:
    """The dimension of members, else the scalar coordinate that labels a file's only member."""
    for names in (data.dims, [name for name, one in data.coords.items() if not one.ndim]):
        marked = [name for name in names if attribute(data[name], "standard_name") == "realization"]
        if found := reading.find("member", map(str, names)) or marked:
            return str(found[0])
    return None
