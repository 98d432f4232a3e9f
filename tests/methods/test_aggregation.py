import jax
import numpy as np
import pytest
from scipy.special import log_ndtr, ndtri_exp

from distheat.methods import aggregation, normal
from distheat.methods.chunks import CPU_CHUNK
from tests.verify.studies import MEMBERS, log_power_mean

POWERS = (1, 1.5, 18.3, 300, 1000, 1e6)


def power_means(members):
    summary = aggregation.summarise(members)
    ratios = aggregation.log_ratios(members, summary)
    return np.asarray(aggregation.power_mean(ratios, summary, aggregation.padded_powers(POWERS)))[
        : len(POWERS)
    ]


def test_the_log_cdf_and_its_inverse_keep_their_digits_in_both_tails():
    x = np.concatenate([-np.geomspace(1e9, 1e-3, 2000), np.linspace(0, 12.5, 2000)]).astype(np.float32)
    exact = log_ndtr(x.astype(float))
    np.testing.assert_allclose(jax.jit(normal.log_cdf)(x), exact, rtol=2e-5)
    np.testing.assert_allclose(
        jax.jit(normal.from_log_cdf)(exact.astype(np.float32)), x, rtol=3e-6, atol=2e-6
    )


@pytest.mark.parametrize("centre", [-1000, -20, -3, 0, 3, 9])
def test_float32_power_means_agree_with_float64(centre):
    random = np.random.default_rng(0)
    members = (centre + random.normal(size=(MEMBERS, CPU_CHUNK))).astype(np.float32)
    members[1:][random.uniform(size=members[1:].shape) < 0.2] = np.nan
    logs = log_ndtr(members.astype(float))
    top = np.nanmax(logs, axis=0)
    for p, found in zip(POWERS, power_means(members), strict=True):
        # Far up, logsumexp itself loses the digits, and log1p keeps them.
        careful = top + np.log1p(np.nanmean(np.expm1(p * (logs - top)), axis=0)) / p
        exact = ndtri_exp(careful if centre > 0 else log_power_mean(members, p, 0))
        np.testing.assert_allclose(found, exact, rtol=3e-6, atol=1e-5)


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
    assert (aggregation.summarise(members).mean == values).all()
