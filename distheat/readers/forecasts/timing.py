"""When each forecast of a file starts and what it is valid for. Times are whole seconds since 1970."""

import re
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from distheat.core.calendars import Calendar
from distheat.core.errors import UserError
from distheat.readers.conventions.coordinates import attribute
from distheat.readers.conventions.times import DAY, day_numbers
from distheat.readers.conventions.units import SECOND, conversion
from distheat.readers.forecasts.reading import Reading, lead_units, listing, plain
from distheat.readers.tables.spellings import duration

_STANDARD_NAMES = {"start": "forecast_reference_time", "lead": "forecast_period"}
_DESCRIPTIONS = {"valid": r"\b(valid|verif)", "start": r"\b(start|init|issu|reference)"}
_LONGEST_LEAD = 3660 * DAY


@dataclass(frozen=True, eq=False)
class Timing:
    """Each record's start and lead, over the file's one or two dimensions of time."""

    dims: tuple[str, ...]
    starts: np.ndarray  # (rows, columns)
    leads: np.ndarray  # (rows, columns); negative where there is no forecast
    calendar: Calendar
    lead_known: bool = True  # if not, leads are 0 and starts are the valid times
    coordinate: str = ""  # the one that holds the dates
    meaning: str = "valid"  # of that coordinate: "start" or "valid"
    assumed: bool = False  # whether that meaning is only the custom for such files
    days_assumed: bool = False  # whether the leads came without a unit


def read_timing(
    data: xr.DataArray, dataset: xr.Dataset, reading: Reading, beside_obs: bool, custom: str | None = None
) -> Timing:
    """`custom` is what a plain `time` is taken for, if the file does not say."""
    name = dataset.encoding["source"]
    found = _dates(data, dataset, reading)
    lead, lead_name, days_assumed = _lead(data, dataset, reading, derivable=len(found) > 1)
    assumed = "time" in found and len(found) == 1
    if "time" in found:
        if len(found) > 1:
            meaning = "start" if "valid" in found else "valid"
        else:
            by_step = lead_name != "" and not (beside_obs and _one_lead(data, lead_name, found["time"]))
            meaning = custom or ("start" if by_step else "valid")
        found.setdefault(meaning, found.pop("time"))
    moments = {role: _seconds(data[coordinate], name) for role, coordinate in found.items()}
    meaning = "start" if "start" in found else "valid"
    stamps, calendar = moments[meaning]

    if len(found) == 2:
        between = moments["valid"][0] - stamps
        if lead is not None and (abs(between - lead) > 1).any():
            raise UserError(
                f"In {name}, {found['valid']!r} is not {found['start']!r} plus the lead. Correct the file, "
                f"or the unit of the lead with {reading.section}.units.lead."
            )
        lead = between if lead is None else between + 0 * lead
    elif lead is None and reading.lead is not None:
        lead = xr.Variable((), float(reading.lead * DAY))
    elif lead is None and meaning == "start":
        raise UserError(
            f"{name} gives start times ({found['start']!r}) and no lead. Name the coordinate of leads with "
            f"{reading.remedy('lead')}, or state the only lead in days with tune.lead."
        )
    known = lead is not None
    lead = xr.Variable((), 0.0) if lead is None else lead
    starts = stamps + 0 * lead if meaning == "start" else stamps - lead
    dims, first, ahead = _records(starts, lead, name)
    return Timing(dims, first, ahead, calendar, known, found[meaning], meaning, assumed, days_assumed)


def observed_timing(data: xr.DataArray, dataset: xr.Dataset, reading: Reading, meaning: str) -> Timing:
    """Valid times, given as starts with no lead. `meaning` is that of the forecasts' dates.

    It applies to observations that are laid out by lead, as the forecasts are.
    """
    name = dataset.encoding["source"]
    # The forecast's start may share its name with the time of the observations.
    names = {role: given for role, given in reading.names.items() if role != "start"}
    found = _dates(data, dataset, replace(reading, names=names))
    coordinate = found.get("valid") or found.get("time") or found["start"]
    stamps, calendar = _seconds(data[coordinate], name)
    if "valid" not in found and _lead_name(data, reading):
        lead = _lead(data, dataset, reading, derivable=False)[0]
        if lead is not None:
            stamps = stamps + lead * ("time" not in found or (meaning == "start" and lead.ndim > 0))
    return Timing(*_records(stamps, xr.Variable((), 0.0), name), calendar, coordinate=coordinate)


def _one_lead(data: xr.DataArray, lead: str, time: str) -> bool:
    """Whether the lead only labels the file: it has one value, and no dimension of its own."""
    return set(data[lead].dims) <= set(data[time].dims) and len(np.unique(data[lead].values)) == 1


def _records(starts: xr.Variable, lead: xr.Variable, name: str) -> tuple[tuple, np.ndarray, np.ndarray]:
    if starts.ndim > 2:
        raise UserError(f"The times of {name} span {listing(starts.dims)}. Keep two at most: time and lead.")
    if not starts.size:
        raise UserError(f"{name} is empty: it holds no times. Check the path, or download it again.")
    shape = (*starts.shape, 1, 1)[:2]
    first, ahead = starts.values.reshape(shape), lead.set_dims(dict(starts.sizes)).values.reshape(shape)
    absent = np.isnan(first + ahead)
    whole = np.rint([np.where(absent, 0, first), np.where(absent, -1, ahead)]).astype(np.int64)
    if whole[1].max() < 0 or whole[1].max() > _LONGEST_LEAD:
        raise UserError(
            f"The leads of {name} reach {whole[1].max() / DAY:g} days, or its times are all missing. "
            "Check them, and their unit (data.units.lead)."
        )
    return tuple(map(str, starts.dims)), whole[0], whole[1]


def _seconds(coordinate: xr.DataArray, name: str) -> tuple[xr.Variable, Calendar]:
    try:
        days, calendar = day_numbers(coordinate.values)
    except UserError as error:
        raise UserError(f"{name}: {error}") from error
    # To the minute, since times kept as fractions of a day are a few seconds out.
    return xr.Variable(coordinate.dims, np.rint(days * DAY / 60) * 60), calendar


def _dates(data: xr.DataArray, dataset: xr.Dataset, reading: Reading) -> dict[str, str]:
    """The coordinates of dates by meaning: "start", "valid", or "time" if the file leaves it open."""
    present = [str(name) for name in data.coords]
    found: dict[str, str] = {}
    for role in ("start", "valid"):
        named = [name for name in reading.find(role, present) if data[name].dtype.kind in "MO"]
        if named:
            found[role] = named[0]
    rest = [name for name in present if name not in found.values()]
    if "start" not in found and (marked := _marked(data, rest, "start")):
        found["start"] = marked[0]
        rest.remove(marked[0])
    dated = [name for name in rest if data[name].dtype.kind == "M" or "calendar" in data[name].encoding]
    open_ones = reading.find("time", dated) or dated or ([] if found else reading.find("time", rest))
    if len(found) < 2 and len(open_ones) > 1:
        raise UserError(
            f"{dataset.encoding['source']} has the times {listing(open_ones)}. Say which is which with "
            f"{reading.remedy('start')} and {reading.remedy('valid')}."
        )
    if len(found) < 2 and open_ones:
        found["time" if found else _described(data[open_ones[0]], dataset)] = open_ones[0]
    if not found:
        raise UserError(
            f"{data.name!r} in {dataset.encoding['source']} has no coordinate of dates, only "
            f"{listing(dict.fromkeys([*data.dims, *present]))}. It needs one, with units such as "
            "'hours since 1900-01-01'."
        )
    return found


def _described(time: xr.DataArray, dataset: xr.Dataset) -> str:
    """What the attributes say that a plain time is."""
    texts = [attribute(time, key) for key in ("long_name", "description", "comment")]
    for value in dataset.attrs.values():
        texts += re.findall(rf"\b{re.escape(str(time.name))} is the (\w+)", str(value))
    said = [role for role, words in _DESCRIPTIONS.items() if re.search(words, " ".join(texts), re.I)]
    return said[0] if len(said) == 1 else "time"


def _marked(data: xr.DataArray, names: list[str], role: str) -> list[str]:
    return [name for name in names if attribute(data[name], "standard_name") == _STANDARD_NAMES[role]]


def _lead_name(data: xr.DataArray, reading: Reading) -> str:
    present = sorted(map(str, data.coords), key=lambda name: not data[name].ndim)
    durations = [name for name in present if data[name].dtype.kind == "m"]
    return next(iter(reading.find("lead", present) + _marked(data, present, "lead") + durations), "")


def _lead(
    data: xr.DataArray, dataset: xr.Dataset, reading: Reading, derivable: bool
) -> tuple[xr.Variable | None, str, bool]:
    """Seconds, the coordinate that gave them, and whether its unit had to be taken for days."""
    source = dataset.encoding["source"]
    if coordinate := _lead_name(data, reading):
        lead, name = data[coordinate].variable, coordinate
    elif attributes := reading.find("lead", map(str, dataset.attrs | data.attrs)):
        name = attributes[0]
        value = np.ravel((dataset.attrs | data.attrs)[name])
        if value.size != 1:
            return None, "", False
        is_number = re.fullmatch(r"[\d.]+", str(value[0]))
        lead = xr.Variable((), float(value[0]) if is_number else value[0])
    else:
        return None, "", False

    if lead.dtype.kind == "m":
        return xr.Variable(lead.dims, lead.values / np.timedelta64(1, "s")), coordinate, False
    if lead.dtype.kind not in "fiu":
        spelled = [duration(str(text)) for text in lead.values.astype(str).ravel()]
        return xr.Variable(lead.dims, np.reshape(spelled, lead.shape)), coordinate, False
    values = lead.values.astype(np.float64)
    units = reading.units.get("lead") or attribute(lead, "units") or lead_units(name)
    if not units and derivable:
        return None, "", False
    # `lead` is in days in our own tables. As hours, these would meet no daily observation; that the
    # observations are daily is checked once they are open.
    days_assumed = not units and plain(name) == "lead" and bool(np.isin(values, range(24)).all())
    way = conversion("days" if days_assumed else units, SECOND)
    if way is None and values.any():
        problem = f"are in {units!r}, which is no fixed length of time" if units else "have no unit"
        raise UserError(
            f"The leads {name!r} of {source} {problem}. "
            f"Give it with {reading.section}.units.lead=hours, or days."
        )
    seconds = np.rint(values * (way[0] if way else 0) / 60) * 60
    return xr.Variable(lead.dims, seconds), coordinate, days_assumed
