import jax
import numpy as np
import pytest

from distheat.grids.noise import normal_draws


@pytest.mark.parametrize(
    "key", [jax.random.key(3), jax.random.PRNGKey(2**31 + 5), jax.random.key(3, impl="rbg")]
)
@pytest.mark.parametrize("shape", [(), (4, 20_000, 3)])
def test_the_draws_are_jax_s_own_so_that_a_seed_keeps_its_members(key, shape):
    found = jax.jit(normal_draws, static_argnums=1)(key, shape)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, jax.random.normal(key, shape), rtol=1e-5, atol=2e-6)
