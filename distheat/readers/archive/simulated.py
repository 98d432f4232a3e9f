"""Simulated weather for the demo and the tests: two stochastic toy planets, neither of them the Earth.

On both, Rossby waves, stirred at random, drift on a westerly flow.

On `simulated`, ridges and winds from the equator warm the air, and the warmth is carried east. Ridges also
dry the soil, and dry soil in summer makes the air both hotter and less predictable. The sea follows the air
slowly. Stored runs depend on this planet's values, so they must never change.

`simulated-zones`, the demo's planet, is built to show where the power mean pays: where forecasts differ in
how sure they can be. Its south is steady, with anomalies that last for weeks. Its north is erratic, with
anomalies that are gone in a day or two. Between them lies a changeable belt of land, which is steady where
the soil is wet and erratic where it is dry.

Every state forgets its past, and each day's random numbers depend on its date alone. So a year
can be simulated by itself, after a run-up through the end of the year before, and still join it.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import xarray as xr
from scipy.special import expit, sph_legendre_p

from distheat.core.calendars import Calendar
from distheat.grids.cube import unit_vectors
from distheat.readers.archive.derived import EARTH_RADIUS
from distheat.settings.data import SIMULATED

LATITUDE = (np.arange(32) + 0.5) * 5.625 - 90
LONGITUDE = np.arange(64) * 5.625
LEVELS = (500, 700)

_SEED = 1729
_RUN_UP = 240  # days; ten times the longest memory
_CALENDAR = Calendar()
_SIN = np.sin(np.deg2rad(LATITUDE)).astype(np.float32)[:, None]
_COS = np.cos(np.deg2rad(LATITUDE)).astype(np.float32)[:, None]
_CORIOLIS = 1e-4  # s-1
_HEMISPHERE = np.tanh(4 * _SIN)  # the Coriolis force's sign, eased through the equator
_WAVE_HEIGHT = 700.0  # m2 s-2 of geopotential at 500 hPa, for a ridge of strength 1
# Spherical harmonics, by degree n and order m.
_DEGREE, _ORDER = np.array([(n, m) for n in range(2, 10) for m in range(1, n + 1)]).T
# Each continent is a disc: latitude, longitude and radius in degrees.
_CONTINENTS = ((42, 40, 34), (18, 78, 24), (50, 215, 30), (-24, 150, 30), (-38, 290, 27), (-8, 318, 19))
_BELT = 20  # degrees: the changeable zone reaches this far from the equator
_UNITS = {
    "2m_temperature": "K",
    "geopotential": "m**2 s**-2",
    "u_component_of_wind": "m s**-1",
    "v_component_of_wind": "m s**-1",
    "volumetric_soil_water_layer_1": "m**3 m**-3",
}


def simulated_weather(first_year: int, last_year: int, planet: str = SIMULATED) -> xr.Dataset:
    """Daily fields on a global 64 × 32 grid, under WeatherBench 2's names. Both years are included."""
    years = [_year(year, planet) for year in range(first_year, last_year + 1)]
    variables = {}
    for name, units in _UNITS.items():
        values = np.concatenate([year.pop(name) for year in years])
        level = ("level",) if values.ndim == 4 else ()
        variables[name] = xr.Variable(("time", *level, "latitude", "longitude"), values, {"units": units})
    variables["land_sea_mask"] = xr.Variable(("latitude", "longitude"), _land(planet).copy(), {"units": "1"})
    days = np.arange(_days(first_year)[0], _days(last_year)[-1] + 1)
    coordinates = {
        "time": _CALENDAR.times(days),
        "level": ("level", list(LEVELS), {"units": "hPa"}),
        "latitude": ("latitude", LATITUDE, {"units": "degrees_north"}),
        "longitude": ("longitude", LONGITUDE, {"units": "degrees_east"}),
    }
    about = {"title": "Simulated weather", "source": "distheat's simulated toy planet; not observations"}
    return xr.Dataset(variables, coordinates, about)


def _days(year: int) -> np.ndarray:
    new_year = np.array([year - 1970, year - 1969], "datetime64[Y]").astype("datetime64[D]")
    return np.arange(*new_year.astype(np.int64))


def _year(year: int, planet: str) -> dict[str, np.ndarray]:
    """Each variable on every day of one year."""
    days = np.concatenate([_days(year - 1)[-_RUN_UP:], _days(year)])
    stirring, rain, heating = np.concatenate([_draws(year - 1)[:, -_RUN_UP:], _draws(year)], axis=1)
    # 1 at midsummer on a pole, -1 at midwinter.
    summer = _SIN * np.cos(2 * np.pi * (_CALENDAR.phase(days) - 0.55)).astype(np.float32)[:, None, None]

    waves = _waves(stirring)
    harmonics = _harmonics()
    ridge, east, north = (
        _field(waves, basis) for basis in (harmonics.value, harmonics.east, harmonics.north)
    )
    patchy = harmonics.value / np.sqrt(len(_DEGREE))
    rainfall, heat = _field(rain, patchy), _field(heating, patchy)
    if planet == SIMULATED:
        warmth, wetness = _surface(ridge, north, summer, rainfall, heat)
    else:
        gusts = np.concatenate([_draws(year - 1, 1)[0, -_RUN_UP:], _draws(year, 1)[0]])
        warmth, wetness = _zoned_surface(ridge, rainfall, heat, _field(gusts, patchy))

    kept = slice(_RUN_UP, None)
    fields = _upper_air(ridge[kept], east[kept], north[kept], summer[kept])
    land = _land(planet)
    fields["2m_temperature"] = 300 - 42 * _SIN**2 + (5 + 14 * land) * summer[kept] + warmth[kept]
    fields["volumetric_soil_water_layer_1"] = 0.45 * land * wetness[kept]
    return fields


def _draws(year: int, *stream: int) -> np.ndarray:
    """Three complex normal numbers for each day and harmonic. Each further stream is independent."""
    generator = np.random.default_rng([_SEED, year, *stream])
    return generator.standard_normal((3, len(_days(year)), 2 * len(_DEGREE))).view(np.complex128)


def _waves(stirring: np.ndarray) -> np.ndarray:
    """Each harmonic's amplitude by day. Long waves last and linger; short ones pass and fade."""
    speed = np.deg2rad(10 - 110 / (_DEGREE * (_DEGREE + 1)))  # eastward per day, in Rossby's form
    memory = np.exp(-_DEGREE / 60)
    strength = 1 / _DEGREE / np.linalg.norm(1 / _DEGREE)
    step = memory * np.exp(-1j * _ORDER * speed)
    waves = stirring * strength * np.sqrt(1 - memory**2)
    for day in range(1, len(waves)):
        waves[day] += step * waves[day - 1]
    return waves


def _surface(
    ridge: np.ndarray, north: np.ndarray, summer: np.ndarray, rain: np.ndarray, heating: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The air's departure from its seasonal course in K, and the soil's wetness from 0 to 1."""
    land = _land(SIMULATED)
    response = 0.6 + 0.6 * land
    carried = 0.9 * _COS  # the share of a cell's air that came from the next cell west, each day
    warmth, wetness = np.zeros_like(ridge), np.full_like(ridge, 0.5)
    sea, store = np.zeros_like(land), np.zeros_like(land)
    for day in range(len(ridge) - 1):
        air = warmth[day]
        drought = land * (1 - wetness[day]) * (1 + summer[day])
        weather = ridge[day] + 0.3 * _SIN * north[day]
        chance = (0.25 + 0.6 * drought + 0.5 * expit(-2 * ridge[day])) * heating[day]
        warmth[day + 1] = (
            0.55 * (air + carried * (np.roll(air, 1, axis=-1) - air))
            + response * (weather + chance)
            + 2.5 * (drought - 0.5 * land)
            + (1 - land) * sea
        )
        sea = 0.92 * sea + 0.015 * air
        store = 0.95 * store - 0.08 * ridge[day] + 0.2 * rain[day] - 0.04 * summer[day]
        wetness[day + 1] = expit(store)
    return warmth, wetness


def _zoned_surface(
    ridge: np.ndarray, rain: np.ndarray, heating: np.ndarray, gusts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Warmth and wetness on the planet with three zones. Warmth is a slow part plus a quick one."""
    slow = _remembered(heating, 20)
    quick = 0.55 * np.roll(ridge, 1, axis=0) + 0.85 * _remembered(gusts, 0.7)  # a ridge warms the next day
    wetness = expit(6 * (_remembered(rain, 24) + 0.3))
    south, north = (_beyond(side * LATITUDE) for side in (-1, 1))
    belt = 1 - south - north
    slow_share, quick_share = (
        south + 0.6 * belt + 0.25 * north,
        0.1 + 0.9 * north + 1.2 * belt * (1 - wetness),
    )
    return 3 * (slow_share * slow + quick_share * quick), wetness


def _remembered(forcing: np.ndarray, memory: float) -> np.ndarray:
    """Daily noise (days, lat, lon) as red noise of variance 1, whose correlation is 1/e after `memory`
    days."""
    kept = float(np.exp(-1 / memory))
    state = forcing / _patchy_deviation() * (1 - kept**2) ** 0.5
    for day in range(1, len(state)):
        state[day] += kept * state[day - 1]
    return state


def _patchy_deviation() -> np.ndarray:
    """The standard deviation, by latitude, of a field in which all harmonics have equal random amplitudes."""
    return np.sqrt((_harmonics().value ** 2).mean(axis=0)).astype(np.float32)[:, None]


def _beyond(latitude: np.ndarray) -> np.ndarray:
    """0 in the belt and south of it, and 1 north of it, with a short ramp between: (lat, 1)."""
    return np.clip(0.5 + (latitude - _BELT) / 6, 0, 1).astype(np.float32)[:, None]


def _upper_air(
    ridge: np.ndarray, east: np.ndarray, north: np.ndarray, summer: np.ndarray
) -> dict[str, np.ndarray]:
    """Geopotential, and the winds that blow along its contours, (days, level, lat, lon)."""
    base = np.array([57_000, 30_800], np.float32)[:, None, None]
    depth = np.array([1, 0.6], np.float32)[:, None, None]
    height = _WAVE_HEIGHT * ridge - 5000 * _SIN**2 + 900 * summer
    westerly = _HEMISPHERE * _COS * (10_000 * _SIN - 900 * summer / _SIN)  # from the last two terms
    to_wind = depth / (_CORIOLIS * EARTH_RADIUS)
    return {
        "geopotential": base + depth * height[:, None],
        "u_component_of_wind": to_wind * (_WAVE_HEIGHT * east + westerly)[:, None],
        "v_component_of_wind": to_wind * (_WAVE_HEIGHT * north)[:, None],
    }


@dataclass(frozen=True)
class _Harmonics:
    """Each harmonic's Fourier coefficient by latitude, and those of the wind along its contours."""

    value: np.ndarray
    east: np.ndarray
    north: np.ndarray


@cache
def _harmonics() -> _Harmonics:
    colatitude = np.deg2rad(90 - LATITUDE)
    value, slope = np.sqrt(4 * np.pi) * sph_legendre_p(
        _DEGREE[:, None], _ORDER[:, None], colatitude, diff_n=1
    )
    turning = _HEMISPHERE.ravel()
    return _Harmonics(value, turning * slope, turning * 1j * _ORDER[:, None] * value / np.sin(colatitude))


def _field(amplitudes: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The sum of the harmonics on the grid, (days, lat, lon)."""
    spectrum = np.zeros((len(amplitudes), len(LATITUDE), len(LONGITUDE) // 2 + 1), np.complex64)
    for order in np.unique(_ORDER):
        same = np.flatnonzero(order == _ORDER)
        spectrum[..., order] = np.einsum("dh,hl->dl", amplitudes[:, same], basis[same])
    return np.fft.irfft(spectrum, norm="forward") / 2


@cache
def _land(planet: str) -> np.ndarray:
    """The share of each cell that is land: continents, or the belt between the other two zones."""
    if planet != SIMULATED:
        return np.repeat(1 - _beyond(np.abs(LATITUDE)), len(LONGITUDE), axis=1)
    points = unit_vectors(LATITUDE[:, None], LONGITUDE)
    inland = [
        radius - np.rad2deg(np.arccos(points @ unit_vectors(np.array(latitude), np.array(longitude))))
        for latitude, longitude, radius in _CONTINENTS
    ]
    return np.clip(0.5 + np.max(inland, axis=0) / 6, 0, 1).astype(np.float32)
