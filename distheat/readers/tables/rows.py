"""Splits delimited text into a header and cells, whatever saved it."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice

import pandas as pd

from distheat.core.errors import UserError
from distheat.readers.conventions.names import plain
from distheat.readers.conventions.options import ReadOptions

_DELIMITERS = ",;\t| "
_PREAMBLE_ROWS = 200
_ROWS_AT_ONCE = 20_000
_LONGEST_CELL = 300  # characters. No date, number or name is longer, and patterns are slow on what is.
_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d|\d\d?[-/. ]+(\d\d?|[A-Za-z]{3,9})[-/. ]+\d{4}|(19|20)\d\d[01]\d[0-3]\d$"
)
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


@dataclass(frozen=True, eq=False)
class Rows:
    """A table's cells as text, and what was learned or assumed in reading them."""

    name: str
    cells: pd.DataFrame  # text; the index holds line numbers
    units: dict[str, str]  # by column
    delimiter: str
    preamble: list[list[str]]  # the rows above the header
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    midnights: set[str] = field(default_factory=set)  # the columns whose times are all a local 00:00

    def complaint(self, column: str, wrong: "pd.Series[bool]", problem: str) -> UserError:
        """An error that points at the first wrong cell of a column."""
        line = wrong.idxmax()
        return UserError(
            f"{self.name}, line {line}, column {column!r}: {self.cells.at[line, column][:60]!r} {problem}"
        )


def split_rows(text: str, name: str, options: ReadOptions) -> Rows:
    """The cells of a table's text. Titles, empty rows, comments and repeated headers are passed over."""
    text = text.translate(INVISIBLE)
    delimiter, header_line, dated = _find_header(text, name, options)
    rows = _numbered(text, delimiter, name)
    preamble: list[list[str]] = []
    for line, header in rows:
        if line >= header_line:
            break
        preamble.append(header)
    first = list(islice(rows, 1))
    if first and delimiter != "," and len(first[0][1]) == len(header) + 1 and first[0][1][-1]:
        header = ["", *header]  # R's write.table gives the names of the rows no heading
    header = [re.sub(r"^Unnamed: \d+$", "", cell) for cell in header]
    notes = []
    if dated is not None and dated < len(header):
        notes = [f"The column {header[dated] or dated + 1!r} of {name} holds dates, and is taken for 'time'."]
        header[dated] = "time"
    width = max((place for place, cell in enumerate(header) if cell), default=0) + 1
    rows = chain(first, rows)
    body = _body(rows, header[:width], name)
    chunks = []
    while chunk := dict(islice(body, _ROWS_AT_ONCE)):
        chunks.append(pd.DataFrame(list(chunk.values()), index=list(chunk), dtype="string"))
    if not chunks:
        raise UserError(f"{name} is empty: it has a header and no rows. Save or download it again.")
    cells = pd.concat(chunks)

    titles = [split_title(cell) for cell in header[:width]]
    units = dict(titles)
    cells.columns = pd.Index([title for title, _ in titles])
    cells = cells.loc[:, cells.columns != ""]  # such as the row numbers that pandas and R write
    if cells.columns.has_duplicates:
        twice = cells.columns[cells.columns.duplicated()][0]
        raise UserError(f"{name} has two columns called {twice!r}. Rename or remove one.")
    # A row of units has no date in it.
    if len(cells) > 1 and cells.size and not cells.iloc[0].str.contains(r"\d\d").any():
        units |= {
            str(column): cell.strip("()[]") for column, cell in cells.iloc[0].items() if cell.strip("()[]-")
        }
        cells = cells.iloc[1:]
    return Rows(name, cells, units, delimiter, preamble, notes)


def split_title(cell: str) -> tuple[str, str]:
    """The name and the units in a heading such as `obs (degC)`."""
    match = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]", cell.lstrip("# "), re.S)
    return (match[1], match[2].strip()) if match else (cell.lstrip("# "), "")


def _numbered(text: str, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip()[:_LONGEST_CELL] for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise UserError(f"{name}, line {reader.line_num}: {error}. Look for an unclosed quote.") from error


def _find_header(text: str, name: str, options: ReadOptions) -> tuple[str, int, int | None]:
    """The delimiter, the header's line, and the column of dates if its heading does not say that it is one.

    The header names a time, and of such rows it is the last before the dates begin.
    """
    for delimiter in _DELIMITERS:
        header, columns = None, []
        for line, row in islice(_numbered(text[:100_000], delimiter, name), _PREAMBLE_ROWS):
            titles = [split_title(cell)[0] for cell in row]
            times = [title for role in ("start", "valid", "time") for title in options.find(role, titles)]
            times += [title for title in titles if plain(title) == "year"]
            if times and sum(map(bool, row)) > 1:
                header, columns = line, [titles.index(title) for title in times]
            elif sum(map(bool, row)) > 1 and any(
                re.search(r"\d\d", row[column]) for column in columns if column < len(row)
            ):
                break
        if header is not None:
            return delimiter, header, None
    for delimiter in _DELIMITERS:
        rows = list(islice(_numbered(text[:100_000], delimiter, name), _PREAMBLE_ROWS))
        dated = [[place for place, cell in enumerate(row) if _DATE.match(cell)] for _, row in rows]
        for place, (line, row) in enumerate(rows[:-2]):
            if (
                len(row) > 1
                and not dated[place]
                and len(dated[place + 1]) == 1
                and dated[place + 1] == dated[place + 2]
            ):
                return delimiter, line, dated[place + 1][0]
    first = text.strip()[:60].partition("\n")[0].strip()
    raise UserError(
        f"{name} is not NetCDF, Zarr or GRIB, nor a table whose header names a time: it begins {first!r}. "
        f"Call the column of dates valid_time or start_time, or name it with {options.remedy('valid')}."
    )


def _body(
    rows: Iterator[tuple[int, list[str]]], header: list[str], name: str
) -> Iterator[tuple[int, list[str]]]:
    width = len(header)
    for line, row in rows:
        is_header = row[:width] == header or (row[1:width] == header[1:] and not row[0])
        if is_header or (row[0].startswith("#") and (len(row) != width or not any(row[1:]))):
            continue
        if len(row) < width or any(row[width:]):
            cause = (
                "The file may be cut off, or end with a note: complete or remove the line."
                if len(row) < width
                else "Quote any cell that holds the delimiter, such as a number with a decimal comma."
            )
            raise UserError(f"{name}, line {line}: {len(row)} cells, where the header has {width}. {cause}")
        yield line, row[:width]
