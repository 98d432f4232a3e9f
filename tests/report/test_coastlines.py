import numpy as np
import pytest

from distheat.report.figures.projections import coastlines


def test_lines_stay_on_the_map_and_none_jumps_across_it():
    points = coastlines()
    assert (np.nanmax(np.abs(points), axis=0) <= (180, 90)).all()
    assert np.nanmax(np.abs(np.diff(points, axis=0))) < 10


@pytest.mark.parametrize(
    ("longitude", "latitude", "coastal"),
    [(18.4, -34.0, True), (-9.4, 38.7, True), (151.2, -33.9, True), (-77.1, -12.1, True), (90, 45, False)],
    ids=["Cape Town", "Lisbon", "Sydney", "Lima", "Dzungaria"],
)
def test_ports_lie_on_the_coast(longitude, latitude, coastal):
    distance = np.nanmin(np.hypot(*(coastlines() - (longitude, latitude)).T))
    assert distance < 1 if coastal else distance > 15
