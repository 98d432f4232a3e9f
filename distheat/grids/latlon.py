"""The cells of a latitude-longitude grid, inferred from their centres. Angles are in degrees."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

_SLACK = 1.01  # coordinates are often stored in single precision, or rounded


def reaches_poles(latitude: np.ndarray) -> bool:
    """Whether ascending latitudes end within one step of each pole."""
    if len(latitude) < 2:
        return False
    steps = np.diff(latitude)
    return bool(latitude[0] + 90 <= _SLACK * steps[0] and 90 - latitude[-1] <= _SLACK * steps[-1])


def circles_globe(longitude: np.ndarray) -> bool:
    """Whether ascending longitudes go all the way round, with no gap much wider than the others."""
    gaps = np.sort(np.diff(longitude, append=longitude[0] + 360))
    return bool(len(gaps) > 1 and gaps[-1] <= 1.5 * gaps[-2])


def eastward(longitude: ArrayLike) -> np.ndarray:
    """The distinct longitudes from a grid's west edge to its east edge, ascending without a jump.

    The first lies in [-180, 180). Those of a grid that circles the globe start at 0°, or just east of it.
    """
    wrapped = np.unique(np.asarray(longitude, np.float64) % 360)
    if circles_globe(wrapped):
        return wrapped
    west = int(np.argmax(np.diff(wrapped, prepend=wrapped[-1] - 360)))
    unwrapped = np.concatenate([wrapped[west:], wrapped[:west] + 360])
    return (unwrapped - 360 * (unwrapped[0] >= 180)).round(10)


def latitude_edges(latitude: np.ndarray) -> np.ndarray:
    """The n + 1 parallels that bound n ascending latitudes.

    They lie midway between centres, so a row on a pole is half as tall as the others.
    On a Gaussian grid they give each row the area of its quadrature weight.
    """
    if not reaches_poles(latitude):
        return np.clip(_open_edges(latitude), -90, 90)
    nodes, weights = roots_legendre(len(latitude))
    if np.abs(np.rad2deg(np.arcsin(nodes)) - latitude).max() < 0.02 * 180 / len(latitude):
        inner = np.rad2deg(np.arcsin(np.cumsum(weights)[:-1] - 1))
    else:
        inner = (latitude[1:] + latitude[:-1]) / 2
    return np.concatenate([[-90], inner, [90]])


def longitude_edges(longitude: np.ndarray) -> np.ndarray:
    """The n + 1 meridians that bound n longitudes which ascend without a jump."""
    if not circles_globe(longitude):
        return _open_edges(longitude)
    around = np.concatenate([[longitude[-1] - 360], longitude, [longitude[0] + 360]])
    return (around[1:] + around[:-1]) / 2


def latlon_areas(latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
    """Cell areas (lat, lon) in steradians, for a global or regional grid in any order.

    A repeated meridian shares its area. An axis of one point is taken to be a degree wide.
    """
    latitudes, row = np.unique(np.asarray(latitude, np.float64), return_inverse=True)
    longitudes, column, repeats = np.unique(
        np.asarray(longitude, np.float64) % 360, return_inverse=True, return_counts=True
    )
    heights = np.diff(np.sin(np.deg2rad(latitude_edges(latitudes))))
    return np.outer(heights[row], np.deg2rad(_widths(longitudes) / repeats)[column])


def _widths(longitude: np.ndarray) -> np.ndarray:
    if circles_globe(longitude):
        return np.diff(longitude_edges(longitude))
    west = np.argmax(np.diff(longitude, prepend=longitude[-1] - 360))  # a region may straddle 0°
    eastward = (np.roll(longitude, -west) - longitude[west]) % 360
    return np.roll(np.diff(_open_edges(eastward)), west)


def _open_edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
