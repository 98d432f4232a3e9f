"""Tidies a table before it is parsed: whole dates, the wanted rows, and one spelling of each label."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from distheat.core.errors import UserError
from distheat.readers.conventions.choosing import choose, quantity
from distheat.readers.conventions.coordinates import label, loosely
from distheat.readers.conventions.names import ROLES, Description, plain, spelled
from distheat.readers.conventions.options import ReadOptions, listing
from distheat.readers.tables.rows import Rows

_CLOCK_WORDS = ("hour", "time", "hr", "hh", "hhmm", "hourutc", "timeutc", "utc", "uhrzeit", "stunde")
_QUANTITY_COLUMNS = ("variable", "parameter", "param", "element")


def tidied(rows: Rows, options: ReadOptions, role: str, like: Description | None) -> tuple[Rows, str]:
    """The rows to read, and the quantity that they hold if a column names it."""
    cells, heading = _with_whole_dates(rows.cells, options), ""
    for wanted, value in options.select.items():
        for column in spelled(wanted, cells.columns):
            keep = cells[column] == str(value)
            if not isinstance(value, str):
                keep |= (pd.to_numeric(cells[column], errors="coerce") == value).fillna(False)
            if not keep.any():
                raise UserError(
                    f"No row of {rows.name} has {column} = {value!r}. Check {options.section}.select."
                )
            cells = cells[keep]
    if unwanted := set(map(loosely, options.given.exclude.get("stations", ()))):
        for column in options.find("station", cells.columns)[:1]:
            cells = cells[
                ~cells[column].isin([n for n in cells[column].unique() if loosely(label(n)) in unwanted])
            ]
    if cells.empty:
        raise UserError(f"{options.section}.exclude.stations leaves no station in {rows.name}.")
    runs = [name for kind in ("model", "experiment") for name in options.find(kind, cells.columns)]
    for column in [name for name in cells.columns if plain(name) in _QUANTITY_COLUMNS] + runs:
        found = [Description(name) for name in cells[column].unique()]
        if column not in runs and column not in options.names.values() and any(map(quantity, found)):
            chosen = choose(found, "obs" if role == "obs" else "forecast", options, like)
            if len(chosen) == 1:
                cells, heading = cells[cells[column] == chosen[0]].drop(columns=column), chosen[0]
                continue
        elif column not in runs or options.given.join_runs:
            continue
        if len(found) > 1:
            joining = f"; or, if they belong together, set {options.section}.join_runs=true" * (
                column in runs
            )
            raise UserError(
                f"{rows.name} mixes {listing(one.name for one in found)} in its column {column!r}. Choose "
                f"one with {options.section}.select.{column}={found[0].name[:60]}{joining}."
            )
    return replace(rows, cells=cells), heading


def _with_whole_dates(cells: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Joins columns of year, month and day, and each column of dates with its column of clock times."""
    named = {plain(name): name for name in cells.columns}
    if {"year", "month", "day"} <= set(named) and "date" not in named:
        year, month, day = (named[part] for part in ("year", "month", "day"))
        cells = cells.drop(columns=[year, month, day]).assign(
            date=cells[year] + "-" + cells[month] + "-" + cells[day]
        )
    dated = {name: role for role in ("time", "valid", "start") for name in options.find(role, cells.columns)}
    dated = {name: role for name, role in dated.items() if not _is_clock(cells[name])}
    for date, role in dated.items():
        prefix = re.sub(r"(datetime|date|time|day|datum)$", "", plain(date))
        words = [prefix + word for word in _CLOCK_WORDS]
        words += ROLES["hour"].split() * (role == "start" or len(dated) == 1)
        words += _CLOCK_WORDS * (len(dated) == 1)
        clocks = [named[word] for word in words if named.get(word) in cells and named[word] not in dated]
        clocks = [name for name in clocks if name != options.names.get("lead") and _is_clock(cells[name])]
        days = cells[date].str.replace(r"[ T]00:00(:00)?$", "", regex=True) if clocks else None
        if days is None or days.str.contains(":").any():
            continue
        clock, used = cells[clocks[0]].str.upper().str.replace(r"\.0$| ?(Z|UTC)$", "", regex=True), clocks[:1]
        if clock.str.fullmatch(r"\d+").all() and clock.str.len().max() > 2:  # 0, 600, 1200
            clock = clock.str.zfill(4).str.replace(r"(\d\d)$", r":\1", regex=True)
        elif named.get("minute") in cells and clock.str.fullmatch(r"\d+").all():
            clock, used = clock + ":" + cells[named["minute"]].str.zfill(2), [*used, named["minute"]]
        clock = clock.str.replace(r"^(\d)(?!\d)", r"0\1", regex=True)
        cells = cells.assign(**{date: days + " " + clock}).drop(columns=used)
    return cells


def _is_clock(cells: pd.Series) -> bool:
    pattern = r"(?i)(?:[01]?\d|2[0-4])(?::?[0-5]\d){0,1}(?::[0-5]\d)?(?:\.0)? ?(?:[AP]M|Z|UTC)?"
    texts = cells.unique()
    is_count = any(re.fullmatch(r"2[5-9]|[3-9]\d", text) for text in texts[:1000])  # of hours, as in a lead
    return not is_count and all(re.fullmatch(pattern, text) for text in texts)


def one_spelling(labels: np.ndarray, keys: list[np.ndarray], rows: Rows) -> np.ndarray:
    """Labels that differ only in letter case or leading zeros, each in its commonest spelling.

    Two spellings stay apart if they often share the same `keys`, for then they are two things.
    """
    series = pd.Series(labels)
    groups: dict[str, list[str]] = {}
    for text in series.value_counts().index:
        groups.setdefault(loosely(text), []).append(text)
    for texts in (group for group in groups.values() if len(group) > 1):
        own = series.isin(texts).to_numpy()
        cases = pd.DataFrame(dict(enumerate(key[own] for key in (labels, *keys)))).drop_duplicates()
        if cases.drop(columns=0).duplicated().sum() <= 0.5 * cases[0].value_counts().min():
            labels = np.where(own, texts[0], labels)
            rows.notes.append(f"In {rows.name}, {listing(texts[1:])} is taken for {texts[0]!r}.")
    return labels
