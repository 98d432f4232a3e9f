"""Splits delimited text into a header and cells, whatever saved it."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from distheat.core.errors import UserError
from distheat.readers.forecasts.reading import Reading, plain

_DELIMITERS = ",;\t| "
_PREAMBLE_ROWS = 200
_ROWS_AT_ONCE = 20_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


@dataclass(frozen=True, eq=False)
class Rows:
    name: str
    cells: pd.DataFrame  # text; the index holds line numbers
    units: dict[str, str]  # by column
    delimiter: str

    def complaint(self, column: str, wrong: "pd.Series[bool]", problem: str) -> UserError:
        """An error that points at the first wrong cell of a column."""
        line = wrong.idxmax()
        return UserError(
            f"{self.name}, line {line}, column {column!r}: {self.cells.at[line, column][:60]!r} {problem}"
        )


def split_rows(text: str, name: str, reading: Reading) -> Rows:
    """Titles above the header, empty rows, comments and repeated headers are passed over."""
    text = text.translate(_INVISIBLE)
    delimiter, header_line = _find_header(text, name, reading)
    rows = (row for row in _numbered(text, delimiter, name) if row[0] >= header_line)
    header = next(rows)[1]
    width = max(place for place, cell in enumerate(header) if cell) + 1
    body = _body(rows, header[:width], name)
    chunks = []
    while chunk := dict(islice(body, _ROWS_AT_ONCE)):
        chunks.append(pd.DataFrame(list(chunk.values()), index=list(chunk), dtype="string"))
    if not chunks:
        raise UserError(f"{name} is empty: it has a header and no rows. Save or download it again.")
    cells = pd.concat(chunks)

    titles = [_title(cell) for cell in header[:width]]
    units = dict(titles)
    cells.columns = pd.Index([title for title, _ in titles])
    cells = cells.loc[:, cells.columns != ""]  # such as the row numbers that pandas and R write
    if cells.columns.has_duplicates:
        twice = cells.columns[cells.columns.duplicated()][0]
        raise UserError(f"{name} has two columns called {twice!r}. Rename or remove one.")
    if len(cells) > 1 and not cells.iloc[0].str.contains(r"\d\d").any():  # a row of units; no date is in it
        units |= {
            str(column): cell.strip("()[]") for column, cell in cells.iloc[0].items() if cell.strip("()[]-")
        }
        cells = cells.iloc[1:]
    return Rows(name, cells, units, delimiter)


def _title(cell: str) -> tuple[str, str]:
    """The name and the units in a heading such as `obs (degC)`."""
    match = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]", cell.lstrip("# "), re.S)
    return (match[1], match[2].strip()) if match else (cell.lstrip("# "), "")


def _numbered(text: str, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise UserError(f"{name}, line {reader.line_num}: {error}. Look for an unclosed quote.") from error


def _find_header(text: str, name: str, reading: Reading) -> tuple[str, int]:
    """The header names a time, and of such rows it is the last before the dates begin."""
    for delimiter in _DELIMITERS:
        header, columns = None, []
        for line, row in islice(_numbered(text[:100_000], delimiter, name), _PREAMBLE_ROWS):
            titles = [_title(cell)[0] for cell in row]
            times = [title for role in ("start", "valid", "time") for title in reading.find(role, titles)]
            times += [title for title in titles if plain(title) == "year"]
            if times and sum(map(bool, row)) > 1:
                header, columns = line, [titles.index(title) for title in times]
            elif sum(map(bool, row)) > 1 and any(
                re.search(r"\d\d", row[column]) for column in columns if column < len(row)
            ):
                break
        if header is not None:
            return delimiter, header
    first = text.strip()[:60].partition("\n")[0].strip()
    raise UserError(
        f"{name} is not NetCDF, Zarr or GRIB, nor a table whose header names a time: it begins {first!r}. "
        f"Call the column of dates valid_time or start_time, or name it with {reading.remedy('valid')}."
    )


def _body(
    rows: Iterator[tuple[int, list[str]]], header: list[str], name: str
) -> Iterator[tuple[int, list[str]]]:
    width = len(header)
    for line, row in rows:
        if row[:width] == header or (row[0].startswith("#") and (len(row) != width or not any(row[1:]))):
            continue
        if len(row) < width or any(row[width:]):
            cause = (
                "The file may be cut off, or end with a note: complete or remove the line."
                if len(row) < width
                else "Quote any cell that holds the delimiter, such as a number with a decimal comma."
            )
            raise UserError(f"{name}, line {line}: {len(row)} cells, where the header has {width}. {cause}")
        yield line, row[:width]
