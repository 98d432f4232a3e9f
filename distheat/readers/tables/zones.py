"""Finds the time zone of a table's clock times: in the settings, a heading, a column, or above the header."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from distheat.core.errors import UserError
from distheat.readers.conventions.names import plain
from distheat.readers.conventions.options import ReadOptions
from distheat.readers.tables.rows import Rows

# Best first. Open-Meteo gives a zone's name too, but keeps one offset all year.
_KEYS = ("utcoffsetseconds", "utcoffsetminutes", "utcoffsethours", "utcoffset", "gmtoffset", "timezone", "tz")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-]?)(\d{1,2})(?::?(\d\d)|(\.\d+))? ?h?", re.IGNORECASE)
_LOCAL = re.compile(r"(?i:\blocal\b)|\b(?!GMT)([A-Z]{1,3}[SD]T|[CEW]ET|MES?Z)\b")


def to_utc(times: np.ndarray, rows: Rows, column: str, options: ReadOptions) -> np.ndarray:
    """Local clock times in UTC; NaT for an hour that the change to or from summer time repeats or skips."""
    setting = f"{options.section}.timezone"
    if not options.given.timezone and (times == times.astype("datetime64[D]")).all():
        return times  # dates, which name a local day and no moment
    said = pd.Series(options.given.timezone or _stated(rows, column, options), rows.cells.index)
    result = times.copy()
    for text in filter(None, said.unique()):
        zone, own = _zone(text), (said == text).to_numpy()
        if zone is None and options.given.timezone:
            raise UserError(
                f"{setting} is {text!r}. Give an offset such as UTC+3, or a name such as Asia/Tokyo."
            )
        if zone is None:
            rows.warnings.append(
                f"The times of {rows.name} are marked {text[:40]!r}, which is no certain offset from UTC, "
                f"and are read as they stand. To convert them, set {setting} to an offset or a name such as "
                "Asia/Tokyo."
            )
            continue
        local = pd.DatetimeIndex(times[own]).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        result[own] = local.tz_convert("UTC").tz_localize(None).to_numpy()
        if (result[own] != times[own]).any():
            rows.notes.append(f"The times of {rows.name} are converted from {zone} to UTC.")
    return result


def _stated(rows: Rows, column: str, options: ReadOptions) -> "str | pd.Series":
    """What the table says of the zone: one text, or one for each row."""
    heading = rows.units.get(column, "")
    if plain(column).endswith("utc") or _LOCAL.search(heading) or (not heading.isdigit() and _zone(heading)):
        return heading or "UTC"
    tables = [rows.cells]
    for place, keys in enumerate(rows.preamble):  # a row of keys, with rows of values below it
        below = [row for row in rows.preamble[place + 1 :] if len(row) == len(keys)]
        if (
            below
            and len(set(keys)) == len(keys) > 1
            and not any(re.search(r"^[+-]?\d|:", key) for key in keys)
        ):
            tables.append(pd.DataFrame(below, columns=keys))
    for key in _KEYS:
        for table in tables:
            if names := [name for name in table.columns if plain(name) == key]:
                texts = table[names[0]].map(lambda text, key=key: _in_hours(text, key))
                stations = options.find("station", set(table.columns) & set(rows.cells.columns))
                if table is not rows.cells and stations:
                    return (
                        rows.cells[stations[0]]
                        .map(dict(zip(table[stations[0]], texts, strict=True)))
                        .fillna("")
                    )
                if table is rows.cells or _zone(texts.iloc[0]):
                    return texts if table is rows.cells else texts.iloc[0]
        for line in map(" ".join, rows.preamble):
            match = re.fullmatch(r"\W{0,9}([A-Za-z_ ()]{2,30}?) ?[:= ] ?(\S+)", " ".join(line.split()))
            if match and plain(match[1]) == key:
                return _in_hours(match[2], key)
    text = " ".join(map(" ".join, rows.preamble))
    found = re.search(r"(UTC|GMT) ?[+-]\d\d?(:\d\d)?", text) or re.search(
        r"(?i)local (standard )?time|\bLST\b", text
    )
    return found[0] if found else ""


def _in_hours(text: str, key: str) -> str:
    if not re.fullmatch(r"[+-]?[0-9]{1,6}(\.0)?", text):
        return text
    per_hour = 60 if "minutes" in key else 3600 if "seconds" in key or abs(float(text)) > 1400 else 0
    return f"{float(text) / per_hour:+.4f}" if per_hour else text


def _zone(text: str) -> tzinfo | None:
    if match := _OFFSET.fullmatch("0" if text.upper() in ("UTC", "GMT", "Z") else text):
        minutes = round(60 * (int(match[2]) + float(match[4] or 0))) + int(match[3] or 0)
        return (
            timezone(timedelta(minutes=-minutes if match[1] == "-" else minutes))
            if minutes <= 14 * 60
            else None
        )
    try:  # an abbreviation such as CST stands for several zones
        return ZoneInfo(text) if re.fullmatch(r"[A-Za-z]+(/[\w+-]+){1,2}", text) else None
    except (KeyError, ValueError, OSError):
        return None
