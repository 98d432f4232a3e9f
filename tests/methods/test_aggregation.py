import jax
import mpmath
import numpy as np
import pytest
from scipy.special import log_ndtr

from distheat.core import normal
from distheat.methods import power
from distheat.methods.kernels import CPU_CHUNK, summarise
from tests.verify.studies import MEMBERS

POWERS = (1, 1.5, 18.3, 300, 1000, 1e6)


def power_means(members):
    summary = summarise(members)
    ratios = power.log_ratios(members, summary)
    return np.asarray(power.power_mean(ratios, summary, power.padded_powers(POWERS)))[: len(POWERS)]


def test_the_log_cdf_and_its_inverse_keep_their_digits_in_both_tails():
    x = np.concatenate([-np.geomspace(1e9, 1e-3, 2000), np.linspace(0, 12.5, 2000)]).astype(np.float32)
    exact = log_ndtr(x.astype(float))
    np.testing.assert_allclose(jax.jit(normal.log_cdf)(x), exact, rtol=2e-5)
    np.testing.assert_allclose(
        jax.jit(normal.from_log_cdf)(exact.astype(np.float32)), x, rtol=3e-6, atol=2e-6
    )


def equation_1(members, p):
    """As the paper writes it, in enough digits that nothing needs rearranging."""
    return (mpmath.fsum(mpmath.ncdf(float(x)) ** p for x in members) / len(members)) ** (1 / mpmath.mpf(p))


@pytest.mark.parametrize("centre", [-1000, -20, -3, 0, 3, 9])
def test_power_means_agree_with_equation_1_in_sixty_digits(centre):
    random = np.random.default_rng(0)
    members = (centre + random.normal(size=(MEMBERS, CPU_CHUNK))).astype(np.float32)
    members[1:][random.uniform(size=members[1:].shape) < 0.2] = np.nan
    with mpmath.workdps(60):
        for p, found in zip(POWERS, power_means(members), strict=True):
            for case, anomaly in zip(members.T, found[:12].tolist(), strict=False):
                slack = 1e-5 + 3e-6 * abs(anomaly)
                exact = equation_1(case[~np.isnan(case)], p)
                assert mpmath.ncdf(anomaly - slack) < exact < mpmath.ncdf(anomaly + slack)


def test_any_size_of_anomaly_gives_a_score_among_the_members():
    sizes = np.array([-np.inf, -3e38, -1e12, -40, 0, 14, 1e5, 3e38, np.inf], np.float32)
    members = np.random.default_rng(0).choice(sizes, (MEMBERS, CPU_CHUNK))
    members[:, : len(sizes)] = sizes
    bounded = members.clip(-normal.LARGEST, normal.LARGEST)
    found = power_means(members)
    assert ((found >= bounded.min(axis=0)) & (found <= bounded.max(axis=0))).all()


def test_identical_members_give_their_own_value_at_every_power():
    values = np.random.default_rng(0).normal(size=CPU_CHUNK).astype(np.float32)
    members = np.tile(values, (MEMBERS, 1))
    assert (power_means(members) == values).all()
    assert (summarise(members).mean == values).all()
