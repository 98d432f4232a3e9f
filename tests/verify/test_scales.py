"""Roughness and spectra, on fields whose spectrum is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import sph_harm_y

from distheat.grids.cube import Cube
from distheat.grids.harmonics import Harmonics
from distheat.verify.encoding import stamp
from distheat.verify.plan import Plan
from distheat.verify.scales import scale_sums, scale_tables
from distheat.verify.statistics import Totals
from tests.verify.studies import forecasts

CUBE = Cube(4)


def harmonic(cube, degree, order):
    """With a global mean square of 1."""
    wave = sph_harm_y(degree, order, np.deg2rad(90 - cube.latitude), np.deg2rad(cube.longitude + 10))
    return wave.real * np.sqrt(4 * np.pi * (2 if order else 1))


@pytest.mark.parametrize("size", [5, 16])
def test_each_harmonic_has_its_power_at_its_own_degree(size):
    cube, last = Cube(size), 2 * size - 1
    cases = [(0, 0), (1, 1), (2, 0), (size, 3), (last, 0), (last, size), (last, last)]
    power = Harmonics(cube).power(np.array([3 * harmonic(cube, *case) for case in cases]))
    np.testing.assert_allclose(power, 9 * np.eye(2 * size)[[degree for degree, _ in cases]], atol=0.05)
    assert power[:3, 3:].max() < 9e-6  # large scales must not pass for small ones


def tables(data, study):
    plan, shards = Plan(study, "test"), []
    for batch in data.batches(data.rows("test"), size=7):
        sums = scale_sums(batch, plan)
        shards.append(stamp("statistics") | {f"sums/{name}": value for name, value in sums.items()})
    return scale_tables(plan, Totals.of(shards).sums)


@pytest.fixture
def halved():
    """Members have the truth's large scale, and half of its small one with either sign."""
    data = forecasts(40, sites=CUBE.cells, leads=(1, 2, 3, 4))
    large, small = harmonic(CUBE, 1, 0), harmonic(CUBE, 6, 2)
    data.truth[:] = large + small
    data.members[:] = large + np.resize([0.5, -0.5], 12)[:, None] * small
    data.truth[-3:, -1] = np.nan
    return data, data.study(lead=2, latitude=CUBE.latitude, longitude=CUBE.longitude)


def test_the_tables_show_which_scales_the_members_lack(halved):
    data, study = halved
    found = tables(data, study)
    spectrum = found["spectrum"].set_index(["lead", "degree"])
    assert spectrum["forecasts"].groupby("lead").first().to_dict() == {1: 20, 2: 20, 4: 17}
    columns = ["members", "truth", "mean", "ratio"]
    np.testing.assert_allclose(
        spectrum.loc[[(4, 1), (4, 6)], columns], [[1] * 4, [0.25, 1, 0, 0.25]], atol=2e-3
    )
    distances = np.linalg.norm(CUBE.centres[:, None] - CUBE.centres, axis=-1)
    beside = np.argsort(distances, axis=1)[:, 1:5]
    members, truth = (
        np.mean((f[..., None] - f[..., beside]) ** 2) ** 0.5 for f in (data.members, data.truth[0])
    )
    np.testing.assert_allclose(
        found["roughness"][["truth", "ratio"]], [[truth, members / truth]] * 4, rtol=1e-5
    )


def test_a_latitude_longitude_grid_has_roughness_and_stations_have_none():
    data = forecasts(20, sites=8, leads=(1,))
    latitude, longitude = np.repeat([0.0, 1], 4), np.tile([358.0, 359, 0, 1], 2)
    data.truth[:] = latitude + np.tile(np.arange(4), 2)  # every step is 1, but that across the whole region
    data.members[:] = 2 * data.truth[:, :, None]
    found = tables(data, data.study(latitude=latitude, longitude=longitude))
    expected = pd.DataFrame({"split": "test", "lead": [1], "members": 2.0, "truth": 1.0, "ratio": 2.0})
    assert list(found) == ["roughness"]
    pd.testing.assert_frame_equal(found["roughness"], expected)
    assert tables(data, data.study(latitude=np.arange(8.0), longitude=np.arange(8.0))) == {}
