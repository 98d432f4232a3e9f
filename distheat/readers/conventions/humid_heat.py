"""The heat index and the wet-bulb temperature, from temperature and humidity, by ECMWF's thermofeel."""

import numpy as np
import thermofeel

from distheat.readers.conventions.units import KELVIN, conversion, convert

DERIVED = {"heat_index": "the heat index", "wet_bulb": "the wet-bulb temperature"}
_DRIEST = 0.1  # per cent; a dew point needs some humidity


def humid_heat(
    name: str, units: str, humidity_units: str, temperature: np.ndarray, humidity: np.ndarray
) -> np.ndarray:
    """One of the `DERIVED` temperatures, in the `units` of the temperature.

    `humidity` is a dew point if its units are those of a temperature, and else a relative humidity. The heat
    index is NOAA's, with its adjustments. The wet bulb is the formula of Stull (2011), for sea level.
    """
    to_kelvin, back = conversion(units, KELVIN), conversion(KELVIN, units)
    assert to_kelvin and back, "the units were checked when the files were opened"
    kelvin = convert(temperature, *to_kelvin).astype(float)
    if way := conversion(humidity_units, KELVIN):
        dewpoint = np.minimum(convert(humidity, *way), kelvin)
        percent = thermofeel.calculate_relative_humidity_percent(kelvin, dewpoint)
    else:
        percent = convert(humidity, *conversion(humidity_units, "%") or (1, 0)).clip(_DRIEST, 100)
        dewpoint = thermofeel.calculate_dew_point_from_relative_humidity(percent, kelvin)
    if name == "heat_index":
        result = thermofeel.calculate_heat_index_adjusted(kelvin, dewpoint)
    else:
        result = thermofeel.calculate_wbt(kelvin, percent)
    return convert(np.where(np.isnan(percent), np.nan, result), *back)
