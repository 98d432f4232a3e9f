"""Numbers, dates and durations as people write them. What could be read in two ways is refused."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime, time

import numpy as np
import pandas as pd
from dateutil import parser

from distheat.core.errors import UserError
from distheat.readers.conventions.units import SECOND, conversion
from distheat.readers.forecasts.reading import Reading
from distheat.readers.tables.rows import Rows

MISSING = ("", "na", "n/a", "#n/a", "nan", "-nan", "<na>", "null", "none", "missing", "-", "--", ".", "\\n")
_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?"
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d{1,2})\2(\d{1,2})(?!\d)(.*)")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4})(?!\d)(.*)")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[T ]?(\d\d):?(\d\d)?:?(\d\d)?Z?)?")
_CLOCK = re.compile(
    r"(\d{1,2})(?::(\d\d)(?::(\d\d)(?:[.,]\d+)?)?)? ?([AP]M)? ?(?:Z|UTC|GMT)? ?([+-]\d\d(?::?\d\d)?)?"
)


def numbers(rows: Rows, columns: Sequence[str]) -> dict[str, np.ndarray]:
    """The columns as float64, NaN where missing. They share one decimal mark."""
    texts = {column: _tidy(rows.cells[column]) for column in columns}
    decimal = _decimal_mark(rows, texts)
    thousands = re.escape("," if decimal == "." else ".") + "' "
    grouped = rf"[+-]?[1-9][0-9]{{0,2}}(?:[{thousands}][0-9]{{3}})+(?:{re.escape(decimal)}[0-9]*)?"
    values = {}
    for column, text in texts.items():
        text = text.mask(text.str.fullmatch(grouped), text.str.replace(f"[{thousands}]", "", regex=True))
        text = text.str.replace(decimal, ".", regex=False)
        missing = text.isin(MISSING)
        if (wrong := ~(missing | text.str.fullmatch(_NUMBER))).any():
            raise rows.complaint(column, wrong, "is not a number. Correct it, or leave the cell empty.")
        values[column] = text.mask(missing, "nan").to_numpy(object).astype(np.float64)
    return values


def _tidy(text: pd.Series) -> pd.Series:
    for odd, usual in (("[−–]", "-"), ("[\u00a0\u202f\u2009]", " "), ("’", "'")):
        text = text.str.replace(odd, usual, regex=True)
    return text.str.lower()


def _decimal_mark(rows: Rows, texts: dict[str, pd.Series]) -> str:
    """A number such as 1,234 proves nothing; 1,23 and 0,234 do."""
    proven, seen = {}, {}
    for mark in ".,":
        for column, text in texts.items():
            has = text.str.contains(rf"{re.escape(mark)}[0-9]+(?:e[+-]?[0-9]+)?$")
            if has.any():
                seen[mark] = column, has
                proof = has & ~text.str.fullmatch(rf"[+-]?[1-9][0-9]{{0,2}}(?:{re.escape(mark)}[0-9]{{3}})+")
                if proof.any():
                    proven[mark] = column, proof
                    break
    if len(proven) == 2:
        raise rows.complaint(*proven[","], "has a decimal comma, and other cells a point. Use one of them.")
    if proven:
        return next(iter(proven))
    if "," in seen and ("." in seen or rows.delimiter != ";"):
        raise rows.complaint(
            *seen[","], "may hold a decimal comma or thousands. Save numbers with a point and no grouping."
        )
    return "," if "," in seen else "."


def dates(rows: Rows, column: str, reading: Reading) -> np.ndarray:
    """A column as datetime64 in UTC."""
    codes, distinct = pd.factorize(rows.cells[column])
    texts = [" ".join(unicodedata.normalize("NFKC", text).upper().split()) for text in distinct]
    order = reading.units.get("date") or _date_order(texts)
    parsed = np.empty(len(texts), "datetime64[s]")
    for place, text in enumerate(texts):
        problem = None
        if order is None and (match := _YEAR_LAST.fullmatch(text)) and int(match[1]) != int(match[3]):
            problem = (
                "could have the day or the month first. "
                f"Say which with {reading.section}.units.date=day-first or month-first."
            )
        else:
            try:
                parsed[place] = _moment(text, order == "month-first")
            except (ValueError, OverflowError):
                problem = "is not a date with a four-digit year. Write it as 2015-06-30 or 2015-06-30 12:00."
        if problem:
            raise rows.complaint(column, rows.cells[column] == distinct[place], problem)
    return parsed[codes]


def _date_order(texts: list[str]) -> str | None:
    """The order that dates with the year last prove. With full stops, the day comes first everywhere."""
    matches = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    if any(int(match[1]) > 12 for match in matches):
        return "day-first"
    if any(int(match[3]) > 12 for match in matches):
        return "month-first"
    return "day-first" if all(match[2] == "." for match in matches) else None


def _moment(text: str, month_first: bool) -> datetime:
    if match := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second = (int(part or 0) for part in match.groups())
        return datetime(year, month, day, hour, minute, second)
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = int(match[1]), int(match[3]), int(match[4])
    elif match := _YEAR_LAST.fullmatch(text):
        year, month, day = int(match[4]), int(match[3]), int(match[1])
        month, day = (day, month) if month_first else (month, day)
    else:
        return _with_month_name(text)
    return _in_utc(datetime.combine(datetime(year, month, day), _clock(match[5].lstrip("T_, "))))


def _clock(text: str) -> time:
    if not text:
        return time()
    if not (match := _CLOCK.fullmatch(text)):
        raise ValueError(text)
    hour = int(match[1]) % 12 + 12 * (match[4] == "PM") if match[4] else int(match[1])
    return time.fromisoformat(f"{hour:02d}:{match[2] or '00'}:{match[3] or '00'}{match[5] or ''}")


def _with_month_name(text: str) -> datetime:
    """Parsing under two defaults shows whether the text left a part of the date out."""
    if not (re.search(r"[A-Z]{3}", text) and re.search(r"\d{4}", text)):
        raise ValueError(text)
    one, other = (parser.parse(text, default=datetime(2000 + n, n, n), tzinfos=_zone) for n in (1, 3))
    if one != other:
        raise ValueError(text)
    return _in_utc(one)


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:  # an abbreviation such as CST stands for several zones
        raise ValueError(name)
    return offset


def _in_utc(moment: datetime) -> datetime:
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def duration(text: str) -> float:
    """The seconds in a text such as `48 h`, `2 days 06:00:00` or `P2D`."""
    text = text.strip().lstrip("+")
    if match := re.fullmatch(r"(\d+(?:[.,]\d+)?) ?([a-zA-Z]+)", text):
        if way := conversion(match[2], SECOND):
            return float(match[1].replace(",", ".")) * way[0]
    elif re.fullmatch(r"\d+ days?,? \d+:\d\d:\d\d|\d+:\d\d:\d\d|P(\d+D)?(T(\d+[HMS])+)?", text):
        try:
            return pd.Timedelta(text).total_seconds()
        except ValueError:
            pass
    raise UserError(f"The lead {text[:60]!r} is not a duration. Write it as a number and a unit: 48 h.")
