import numpy as np
import pytest
from numpy.testing import assert_allclose

from distheat.core.calendars import Calendar
from distheat.readers.archive.derived import insolation, vorticity, wind_speed
from tests.grids.grids import GRIDS

RADIUS = 6.371e6
REAL = Calendar()


def radians(name):
    return np.meshgrid(*map(np.deg2rad, GRIDS[name]), indexing="ij")


def test_wind_speed():
    assert_allclose(wind_speed([3, -5, np.nan], [-4, 12, 1]), [5, 13, np.nan])


@pytest.mark.parametrize("name", ["poles", "centred", "gaussian"])
@pytest.mark.parametrize("tilt", [0, 0.7, np.pi / 2])
def test_vorticity_of_a_solid_rotation_about_any_axis(name, tilt):
    lat, lon = radians(name)
    u = 20 * (np.cos(lat) * np.cos(tilt) + np.sin(lat) * np.cos(lon) * np.sin(tilt))
    v = -20 * np.sin(lon) * np.sin(tilt)
    exact = np.sin(lat) * np.cos(tilt) - np.cos(lat) * np.cos(lon) * np.sin(tilt)
    assert_allclose(vorticity(u, v, *GRIDS[name]) * RADIUS / 40, exact, atol=0.05)


@pytest.mark.parametrize("name", ["poles", "centred", "gaussian"])
def test_a_flow_that_only_stretches_the_poles_has_no_vorticity(name):
    lat, lon = radians(name)  # the gradient of cos²(lat) sin(2 lon) / 2
    u, v = np.cos(lat) * np.cos(2 * lon), -np.cos(lat) * np.sin(lat) * np.sin(2 * lon)
    assert_allclose(vorticity(u, v, *GRIDS[name]) * RADIUS, 0, atol=0.03)


def test_vorticity_of_a_rossby_haurwitz_wave():
    lat, lon = radians("poles")
    cos, sin = np.cos(lat), np.sin(lat)
    u = cos**3 * (4 * sin**2 - cos**2) * np.cos(4 * lon)
    v = -4 * cos**3 * sin * np.sin(4 * lon)
    exact = -30 * sin * cos**4 * np.cos(4 * lon)
    found = vorticity(np.stack([u, -u]), np.stack([v, -v]), *GRIDS["poles"]) * RADIUS
    assert_allclose(found, [exact, -exact], atol=0.04 * exact.max())


@pytest.mark.parametrize(
    ("date", "latitude", "expected"),
    [  # from the Sun's declination and distance in astronomical units on these days
        ("2000-03-20", 0, 1361 / np.pi / 0.9960**2),
        ("2000-06-21", 90, 1361 * np.sin(np.deg2rad(23.44)) / 1.0163**2),
        ("2018-12-21", -90, 1361 * np.sin(np.deg2rad(23.44)) / 0.9837**2),
        ("2018-12-21", 70, 0),
    ],
)
def test_insolation_at_equinox_and_solstice(date, latitude, expected):
    assert_allclose(insolation([REAL.day(date)], REAL, [latitude]), [[expected]], atol=0.3)


def test_insolation_agrees_with_the_worked_example_of_fao_56():
    """Example 8: 32.2 MJ m-2 a day at 20°S on 3 September, by a formula good to about 1%."""
    assert_allclose(insolation([REAL.day("1998-09-03")], REAL, [-20]) * 0.0864, [[32.2]], rtol=0.015)


@pytest.mark.parametrize("name", ["standard", "noleap", "360_day"])
def test_insolation_keeps_its_global_mean_and_its_seasons_in_any_calendar(name):
    calendar = Calendar(name)
    days = calendar.day("2150-01-01") + np.arange(round(calendar.year_length))
    nodes, weights = np.polynomial.legendre.leggauss(48)
    light = insolation(days, calendar, np.rad2deg(np.arcsin(nodes))[::-1])
    assert_allclose(light.mean(axis=0) @ weights / 2, 1361 / 4, rtol=1e-3)
    assert abs(days[light[:, 0].argmax()] - calendar.day("2150-06-21")) <= 2
