"""The variables that are known under several names, and how to recognise them in a file."""

import re
from dataclasses import dataclass

from distheat.readers.conventions import units as u

TEMPERATURE = "2m_temperature"
EAST, NORTH, SPEED, VORTICITY = "u_component_of_wind", "v_component_of_wind", "wind_speed", "vorticity"
INSOLATION, MASK = "toa_incident_solar_radiation", "land_sea_mask"
EXTREMES = {"max": "maximum_2m_temperature", "min": "minimum_2m_temperature"}

_KELVINS, _WINDS, _SMALL, _ANY = (100.0, 400.0), (-500.0, 500.0), (-90.0, 90.0), (-1e15, 1e15)


@dataclass(frozen=True)
class Known:
    """`names` are ECMWF's, CMIP's and NCEP's. Values beyond `limits` are fill values or in other units."""

    units: str
    names: str = ""
    standard_names: str = ""
    on_levels: bool = False
    limits: tuple[float, float] = _ANY


KNOWN = {
    TEMPERATURE: Known(u.KELVIN, "t2m 2t tas 2_metre_temperature", "", False, _KELVINS),
    EXTREMES["max"]: Known(u.KELVIN, "mx2t tasmax tmax 2m_temperature_max", "", False, _KELVINS),
    EXTREMES["min"]: Known(u.KELVIN, "mn2t tasmin tmin 2m_temperature_min", "", False, _KELVINS),
    "geopotential": Known(
        u.GEOPOTENTIAL,
        "z zg gh hgt geopotential_height",
        "geopotential geopotential_height",
        True,
        (-5e4, 2e6),
    ),
    "temperature": Known(u.KELVIN, "t ta air", "air_temperature", True, _KELVINS),
    EAST: Known(u.SPEED, "u ua uwnd", "eastward_wind", True, _WINDS),
    NORTH: Known(u.SPEED, "v va vwnd", "northward_wind", True, _WINDS),
    SPEED: Known(u.SPEED, "ws", "wind_speed", True, _WINDS),
    VORTICITY: Known(
        u.RATE,
        "vo rv relative_vorticity",
        "atmosphere_relative_vorticity atmosphere_upward_relative_vorticity",
        True,
        _SMALL,
    ),
    "specific_humidity": Known(u.MASS_RATIO, "q hus shum", "specific_humidity", True, _SMALL),
    "relative_humidity": Known("%", "r hur rhum", "relative_humidity", True, (-90, 900)),
    "vertical_velocity": Known("Pa s-1", "w wap", "lagrangian_tendency_of_air_pressure", True, _WINDS),
    "volumetric_soil_water_layer_1": Known(u.VOLUME_RATIO, "swvl1", "", False, _SMALL),
    "2m_dewpoint_temperature": Known(u.KELVIN, "d2m 2d tdps", "", False, _KELVINS),
    "10m_u_component_of_wind": Known(u.SPEED, "u10 10u uas", "", False, _WINDS),
    "10m_v_component_of_wind": Known(u.SPEED, "v10 10v vas", "", False, _WINDS),
    "10m_wind_speed": Known(u.SPEED, "si10 10si sfcwind", "", False, _WINDS),
    "sea_surface_temperature": Known(u.KELVIN, "sst tos", "sea_surface_temperature", False, _KELVINS),
    "surface_pressure": Known(u.PASCAL, "sp ps", "surface_air_pressure", False, (1e4, 2e5)),
    "mean_sea_level_pressure": Known(
        u.PASCAL, "msl psl slp", "air_pressure_at_mean_sea_level air_pressure_at_sea_level", False, (1e4, 2e5)
    ),
    INSOLATION: Known("W m-2"),
    MASK: Known(u.FRACTION, "lsm sftlf", "land_binary_mask land_area_fraction"),
}
_BY_NAME = {alias: name for name, known in KNOWN.items() for alias in known.names.split()}
_BY_STANDARD_NAME = {alias: name for name, known in KNOWN.items() for alias in known.standard_names.split()}
_NEAR_SURFACE = re.compile(r"\b2[ -]?m(etre|eter)?s?\b|near.surface|surface air", re.IGNORECASE)
_ELSEWHERE = re.compile(r"level|sigma|hpa|\bmb\b|tropopause|anomal|dew|potential|\d", re.IGNORECASE)

# How sure a recognition is. Within one file, a smaller number wins.
OUTRIGHT, OWN_NAME, OTHER_NAME, ATTRIBUTES = range(4)


@dataclass(frozen=True)
class Signs:
    """What a file says of a variable. `statistic` is over time: mean, max, min, or empty."""

    name: str
    standard_name: str
    long_name: str
    statistic: str
    has_pressure: bool
    height: float | None


def recognise(signs: Signs) -> tuple[str, int] | None:
    """The WeatherBench 2 name of a variable, and how sure that is."""
    name = signs.name.lower()
    if name in KNOWN:
        return name, OWN_NAME
    meaning = _BY_NAME.get(name)
    if meaning and (signs.has_pressure or not KNOWN[meaning].on_levels):
        return meaning, OTHER_NAME
    if not signs.has_pressure and _is_screen_temperature(signs):
        return EXTREMES.get(signs.statistic, TEMPERATURE), ATTRIBUTES
    meaning = _BY_STANDARD_NAME.get(signs.standard_name)
    if meaning and KNOWN[meaning].on_levels == signs.has_pressure:
        return meaning, ATTRIBUTES
    return None


def limits_of(name: str) -> tuple[float, float]:
    return KNOWN[name].limits if name in KNOWN else _ANY


def _is_screen_temperature(signs: Signs) -> bool:
    text = signs.long_name.lower()
    if re.search(r"anomal|dew|potential|bulb|apparent|range", text):
        return False
    if not signs.statistic and re.search(r"\b(max|min)", text):
        return False
    if signs.standard_name != "air_temperature":
        unnamed = signs.standard_name in ("", "unknown")
        return unnamed and "temperature" in text and "soil" not in text and bool(_NEAR_SURFACE.search(text))
    if signs.height is not None:
        return 1 <= signs.height <= 3
    # `t` and `ta` are upper-air names, and a download of one level may not say which it is.
    return bool(_NEAR_SURFACE.search(text)) or not (_ELSEWHERE.search(text) or signs.name.lower() in _BY_NAME)
