"""Turns a long or a wide table into a dataset over (case, member, site), like that of any other file."""

import re
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd
import xarray as xr

from distheat.core.errors import UserError
from distheat.readers.forecasts.reading import Reading, lead_units, listing, plain, spelled
from distheat.readers.tables.rows import Rows
from distheat.readers.tables.spellings import MISSING, dates, duration, numbers

LARGEST_VALUES = 1 << 29  # with every absent combination of time, member and site filled in
_NOT_MEMBERS = ("lead", "leadtime", "day", "days", "d", "step", "h", "hour", "station", "site", "q", "obs")
_Axis = tuple[np.ndarray, pd.DataFrame]  # each row's place along an axis, and the labels of the places


def table_dataset(rows: Rows, reading: Reading, role: str) -> xr.Dataset:
    """`role` is "forecast", "obs" or "reference": what the table was given as."""
    rows = _selected(_with_whole_dates(rows), reading)
    columns = list(rows.cells.columns)
    times = [name for kind in ("start", "valid", "time") for name in reading.find(kind, columns)]
    lead, member, station, latitude, longitude = (
        reading.find(kind, columns)[:1] for kind in ("lead", "member", "station", "latitude", "longitude")
    )
    position = latitude + longitude if latitude and longitude else []
    rest = [name for name in columns if name not in times + lead + member + station + latitude + longitude]
    variables = _variables(rows, rest, reading, role, long=bool(member), placed=bool(station + position))
    values = numbers(rows, [name for names in variables.values() for name in names])

    when = {name: dates(rows, name, reading) for name in times} | {name: _leads(rows, name) for name in lead}
    where = {name: _labels(rows, name) for name in station} | numbers(rows, position)
    for name in position:
        if not station and np.isnan(where[name]).any():
            raise rows.complaint(name, pd.Series(np.isnan(where[name]), rows.cells.index), "is no position.")
    case, site = _axis(when, rows), _axis(where, rows, by=station)
    members = _axis({name: _labels(rows, name) for name in member}, rows)

    coordinates: dict = {}
    for dimension, (_, labels) in (("case", case), ("place", site)):
        for name, label in labels.items():
            coordinates[name] = (dimension, label.to_numpy(), {"units": rows.units.get(str(name), "")})
    dataset = xr.Dataset(coords=coordinates)
    for variable, names in variables.items():
        attributes = {"units": _shared_units(rows, names)}
        if len(names) > 1:
            dimension = "station" if role == "obs" else "member"
            stack = [_spread(rows, name, values[name], [case, site]) for name in names]
            dataset[variable] = (("case", "place", dimension), np.stack(stack, -1), attributes)
            dataset.coords[dimension] = names
        elif member and variable == "forecast":
            spread = _spread(rows, names[0], values[names[0]], [case, site, members])
            dataset[variable] = (("case", "place", "member"), spread, attributes)
            dataset.coords["member"] = members[1][member[0]].to_numpy()
        else:
            spread = _spread(rows, names[0], values[names[0]], [case, site])
            dataset[variable] = (("case", "place"), spread, attributes)
    dataset = _observations_apart(dataset, reading)
    unused = [name for name in rest if name not in values]
    dataset.encoding = {"source": rows.name, "columns": columns, "unused": unused}
    return dataset


def _with_whole_dates(rows: Rows) -> Rows:
    """Joins columns of year, month and day, and a column of dates with one of clock times."""
    cells, named = rows.cells, {plain(name): name for name in rows.cells.columns}
    if {"year", "month", "day"} <= set(named) and "date" not in named:
        year, month, day = (named[part] for part in ("year", "month", "day"))
        date = cells[year] + "-" + cells[month] + "-" + cells[day]
        cells, named["date"] = cells.drop(columns=[year, month, day]).assign(date=date), "date"
    clock = named.get("time") or named.get("hour")
    if "date" in named and clock and cells[clock].str.fullmatch(r"\d{1,2}(:\d\d){0,2}").all():
        cells = cells.assign(**{named["date"]: cells[named["date"]] + " " + cells[clock]}).drop(columns=clock)
    return replace(rows, cells=cells)


def _selected(rows: Rows, reading: Reading) -> Rows:
    cells = rows.cells
    for wanted, value in reading.select.items():
        for column in spelled(wanted, list(cells.columns)):
            keep = cells[column] == str(value)
            if not isinstance(value, str):
                keep |= (pd.to_numeric(cells[column], errors="coerce") == value).fillna(False)
            if not keep.any():
                raise UserError(f"No row of {rows.name} has {column} = {value!r}. Check data.select.")
            cells = cells[keep]
    return replace(rows, cells=cells)


def _variables(
    rows: Rows, columns: list[str], reading: Reading, role: str, long: bool, placed: bool
) -> dict[str, list[str]]:
    """The columns of each variable: several for the members of a wide table, or for its stations."""
    obs = reading.find("obs", columns)[:1]
    singles = reading.find("single", columns) if role == "forecast" else []
    rest = [name for name in columns if name not in obs + singles and _is_numeric(rows.cells[name])]
    if role == "obs":
        if "obs" in reading.names:
            found = spelled(reading.names["obs"], columns)
        else:
            found = obs or _one_value(rest, reading) or ([] if placed else rest)
        if not found:
            raise UserError(
                f"Cannot tell which column of {rows.name} holds the observations: it has "
                f"{listing(columns)}. Name it with {reading.remedy('obs')}."
            )
        return {"obs": found}
    if pattern := reading.names.get("forecast"):
        patterns = [part.strip() for part in pattern.split(",")]
        matching = [name for name in rest if any(fnmatchcase(name, part) for part in patterns)]
        found = spelled(pattern, columns) or matching
    else:
        found = [] if long else _numbered_columns(rest)
        found = found or reading.find("forecast", rest)[:1] or _one_value(rest, reading)
    if not found or (long and len(found) > 1):
        raise UserError(
            f"Cannot tell which columns of {rows.name} hold the forecast: it has {listing(columns)}. A long "
            "table has a member column and one of values; a wide one has numbered columns such as m1, m2. "
            f"Name them with {reading.remedy('forecast')}, which may be a pattern or a list: 't2m_*', 'a,b'."
        )
    others = {name: [name] for name in singles if name not in found}
    return {"forecast": found} | others | ({"obs": obs} if obs and role == "forecast" else {})


def _is_numeric(cells: pd.Series) -> bool:
    """Loosely, so that a mistyped number is reported and does not hide its column."""
    return bool((cells.str.contains("[0-9]") | cells.str.lower().isin(MISSING)).mean() > 0.5)


def _one_value(columns: list[str], reading: Reading) -> list[str]:
    usual = reading.find("temperature", columns) + spelled("value", columns)
    return usual[:1] or (columns if len(columns) == 1 else [])


def _numbered_columns(columns: list[str]) -> list[str]:
    """The only family of names that differ in a number alone."""
    families: dict[tuple[str, ...], list[str]] = {}
    for name in columns:
        parts = re.split(r"\d+", plain(name))
        if len(parts) > 1 and parts[0] not in _NOT_MEMBERS and parts[-1] not in ("h", "d"):
            families.setdefault(tuple(parts), []).append(name)
    several = [names for names in families.values() if len(names) > 1]
    return several[0] if len(several) == 1 else []


def _labels(rows: Rows, column: str) -> np.ndarray:
    if (empty := rows.cells[column] == "").any():
        raise rows.complaint(column, empty, "is empty. Fill it in on every row.")
    return rows.cells[column].to_numpy(object)


def _leads(rows: Rows, column: str) -> np.ndarray:
    """Numbers, whose unit is settled later, or durations if the cells spell one."""
    cells = rows.cells[column]
    if (empty := cells.str.lower().isin(MISSING)).any():
        raise rows.complaint(column, empty, "is no lead. Fill it in on every row.")
    if lead_units(column) or not cells.str.contains("[a-df-zA-DF-Z:]").any():
        return numbers(rows, [column])[column]
    codes, texts = pd.factorize(cells)
    return np.rint([duration(text) for text in texts]).astype("timedelta64[s]")[codes]


def _axis(labels: dict[str, np.ndarray], rows: Rows, by: list[str] | None = None) -> _Axis:
    if not labels:
        return np.zeros(len(rows.cells), np.int64), pd.DataFrame(index=[0])
    frame = pd.DataFrame(labels)
    groups = frame.groupby(by or list(labels), as_index=False)
    places = groups.ngroup().to_numpy()
    for name in frame.columns.difference(by) if by else ():
        moved = (frame[name] - groups[name].transform("first")).abs() > 0.5
        if moved.any():
            raise rows.complaint(
                name, moved.set_axis(rows.cells.index), "moves the station. Give each place its own name."
            )
    return places, groups.first()


def _spread(rows: Rows, column: str, values: np.ndarray, axes: list[_Axis]) -> np.ndarray:
    """Each value at its place. Rows that share a place must agree."""
    shape = tuple(len(labels) for _, labels in axes)
    if np.prod(shape, dtype=float) > LARGEST_VALUES:
        raise UserError(
            f"{rows.name} spans {' × '.join(map(str, shape))} times, sites and members, past the limit of "
            f"{LARGEST_VALUES:,} values for a table. Split it into several files, or use NetCDF or Zarr."
        )
    flat = np.ravel_multi_index([places for places, _ in axes], shape)
    present = ~np.isnan(values)
    spread = np.full(np.prod(shape), np.nan, np.float32)
    with np.errstate(over="ignore"):
        values = values.astype(np.float32)
    spread[flat[present]] = values[present]
    if (differs := present & ~np.isclose(spread[flat], values, rtol=1e-6, atol=0)).any():
        other = rows.cells.index[present & (flat == flat[differs.argmax()])][-1]
        raise rows.complaint(
            column,
            pd.Series(differs, rows.cells.index),
            f"differs from line {other}, which is for the same case. Remove one of them; if another column "
            "tells them apart, name it (data.names.station, lead or member) or choose with data.select.",
        )
    return spread.reshape(shape)


def _shared_units(rows: Rows, columns: list[str]) -> str:
    units = {rows.units.get(name, "") for name in columns}
    for name in spelled("units", list(rows.cells.columns)) + spelled("unit", list(rows.cells.columns)):
        units |= set(rows.cells[name].unique())
    if len(units - {""}) > 1:
        raise UserError(f"{rows.name} mixes the units {listing(sorted(units - {''}))}. Convert to one.")
    return max(units)


def _observations_apart(dataset: xr.Dataset, reading: Reading) -> xr.Dataset:
    """A long table may list the observation among the members, where it would be a perfect forecast."""
    labels = reading.find("obs", dataset["member"].values) if "member" in dataset.coords else []
    if labels and "obs" not in dataset:
        dataset["obs"] = dataset["forecast"].sel(member=labels[0], drop=True)
    return dataset.drop_sel(member=labels) if labels else dataset
