"""Inputs that are computed when an archive lacks them. All results are float32."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from distheat.core.calendars import Calendar
from distheat.grids.latlon import circles_globe, eastward

EARTH_RADIUS = 6_371_000.0  # m
SOLAR_CONSTANT = 1361.0  # W m-2

# The orbit of the year 2000.
_OBLIQUITY = np.deg2rad(23.44)
_ECCENTRICITY = 0.0167
_PERIHELION = np.deg2rad(282.94)  # the Sun's longitude, from the March equinox, when it is nearest
_NEW_YEAR = np.deg2rad(280.23)  # its mean longitude at Calendar.phase 0


def wind_speed(u: ArrayLike, v: ArrayLike) -> np.ndarray:
    """The speed of the wind with these eastward and northward components."""
    east, north = np.asarray(u, np.float32), np.asarray(v, np.float32)
    squares = np.asarray(east * east)
    squares += north * north
    return np.sqrt(squares, out=squares)


def vorticity(u: ArrayLike, v: ArrayLike, latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
    """Relative vorticity in s-1 of winds (..., lat, lon) on a global grid with ascending coordinates.

    It is the circulation round the box between a point's four neighbours, divided by the box's
    area. That is a centred difference which stays finite at the poles: a row on a pole gets the
    circulation along the next row, and the box of a row beside a pole reaches to the pole.
    """
    east, north = np.asarray(u, np.float32), np.asarray(v, np.float32)
    lat, lon = np.deg2rad(np.asarray(latitude, np.float64)), np.deg2rad(np.asarray(longitude, np.float64))
    bounds = np.concatenate([[-np.pi / 2], lat, [np.pi / 2]])
    area = EARTH_RADIUS * (np.sin(bounds[2:]) - np.sin(bounds[:-2]))[:, None]
    width = (np.roll(lon, -1) - np.roll(lon, 1)) % (2 * np.pi)
    on_pole = np.cos(lat) < 1e-5

    height = np.where(on_pole, 0, bounds[2:] - bounds[:-2])[:, None]
    result = np.roll(north, -1, axis=-1)
    result -= np.roll(north, 1, axis=-1)
    for row, inner, pole in ((0, 1, -np.pi / 2), (-1, -2, np.pi / 2)):  # to the middle of these boxes
        inward = ((pole + lat[inner]) / 2 - lat[row]) / (lat[inner] - lat[row])
        result[..., row, :] += inward * (result[..., inner, :] - result[..., row, :])
    result *= (height / (area * width)).astype(np.float32)

    along = east * np.cos(lat).astype(np.float32)[:, None]
    result[..., 1:-1, :] += (along[..., :-2, :] - along[..., 2:, :]) / area[1:-1].astype(np.float32)
    for row, inner, sign in ((0, 1, -1), (-1, -2, 1)):
        if on_pole[row]:
            circulation = (along[..., inner, :] * (width / width.sum())).sum(axis=-1, keepdims=True)
            result[..., row, :] = sign * circulation / area[row]
        else:
            result[..., row, :] += sign * along[..., inner, :] / area[row]
    return result


def regional_vorticity(u: ArrayLike, v: ArrayLike, latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
    """Relative vorticity as by `vorticity`, on a grid with edges, where a box reaches only to its point."""
    east, north = np.asarray(u, np.float32), np.asarray(v, np.float32)
    lat, lon = np.deg2rad(np.asarray(latitude, np.float64)), np.asarray(longitude, np.float64)
    rows, order = np.arange(len(lat)), np.argsort((lon - eastward(lon)[0] + 1e-6) % 360)
    below, above = np.maximum(rows - 1, 0), np.minimum(rows + 1, len(lat) - 1)
    mode: Literal["wrap", "clip"] = "wrap" if circles_globe(lon) else "clip"
    before, after = (order.take(np.argsort(order) + step, mode=mode) for step in (-1, 1))
    width = np.deg2rad((lon[after] - lon[before]) % 360)
    along = east * np.cos(lat)[:, None]
    circulation = (north[..., after] - north[..., before]) * (lat[above] - lat[below])[:, None] / width
    circulation += along[..., below, :] - along[..., above, :]
    area = EARTH_RADIUS * (np.sin(lat[above]) - np.sin(lat[below]))
    return (circulation / area[:, None]).astype(np.float32)


def insolation(days: ArrayLike, calendar: Calendar, latitude: ArrayLike) -> np.ndarray:
    """Daily mean sunlight at the top of the atmosphere, (days, latitudes) in W m-2.

    One orbit takes one year of the calendar, so the seasons keep their place in all of them.
    """
    mean_anomaly = 2 * np.pi * calendar.phase(np.asarray(days) + 0.5)[:, None] + _NEW_YEAR - _PERIHELION
    true_anomaly = (
        mean_anomaly
        + 2 * _ECCENTRICITY * np.sin(mean_anomaly)
        + 1.25 * _ECCENTRICITY**2 * np.sin(2 * mean_anomaly)
    )
    nearness = (1 + _ECCENTRICITY * np.cos(true_anomaly)) / (1 - _ECCENTRICITY**2)
    declination = np.arcsin(np.sin(_OBLIQUITY) * np.sin(true_anomaly + _PERIHELION))

    latitudes, place = np.unique(np.asarray(latitude, np.float64), return_inverse=True)
    lat = np.deg2rad(np.clip(latitudes, -90, 90))
    sunset = np.arccos(np.clip(-np.tan(lat) * np.tan(declination), -1, 1))  # as an hour angle
    height = sunset * np.sin(lat) * np.sin(declination) + np.cos(lat) * np.cos(declination) * np.sin(sunset)
    return (SOLAR_CONSTANT / np.pi * nearness**2 * height).astype(np.float32)[:, place]
