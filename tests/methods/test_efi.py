"""The Extreme Forecast Index against ECMWF's own code, and against its integral."""

import numpy as np
from earthkit.meteo import extreme
from scipy.special import ndtr, ndtri

from distheat.methods.efi import extreme_forecast_index
from distheat.methods.kernels import summarise


def efi(members):
    members = np.asarray(members, np.float32)
    return np.asarray(extreme_forecast_index(members, summarise(members)))


def test_it_agrees_with_earthkit():
    random = np.random.default_rng(0)
    members = random.normal(random.uniform(-2.5, 2.5, 64), random.uniform(0.1, 1.2, 64), (51, 64))
    # earthkit sums over the climate's percentiles, so it nears the integral as they get closer.
    for levels, tolerance in ((101, 0.03), (10_001, 1e-3)):
        climate = np.tile(ndtri(np.linspace(1e-9, 1 - 1e-9, levels))[:, None], 64)
        np.testing.assert_allclose(efi(members), extreme.efi(climate, members), atol=tolerance)


def test_it_is_exact_in_both_tails_and_skips_missing_members():
    members = np.full((51, 64), np.nan)
    members[7] = [-1e30, *np.linspace(-9, 9, 62), np.inf]
    np.testing.assert_allclose(efi(members), 4 / np.pi * np.arcsin(np.sqrt(ndtr(members[7]))) - 1, atol=2e-6)
