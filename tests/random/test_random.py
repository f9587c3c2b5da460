import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from cnngp_jax._runtime.random import make_key, standard_gamma, standard_normal

pytestmark = pytest.mark.usefixtures("x64")

SEED = np.uint32([0, 0])


def test_generator_is_splitmix64_and_its_streams_are_uncorrelated():
    key = make_key(SEED)
    published = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert jax.random.bits(key, (3,), jnp.uint64).tolist() == published
    keys = [key, *jax.random.split(key, 20)]
    draws = np.array([jax.random.normal(key, (20_000,), jnp.float32) for key in keys])
    assert np.abs(np.corrcoef(draws) - np.eye(21)).max() < 4.5 / np.sqrt(20_000)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.001


@pytest.mark.parametrize("shape", [1.0, 2.5, 50_000.0])
def test_gamma_draws_follow_scipy(shape):
    draws = jax.vmap(standard_gamma, (0, None))(jax.random.split(make_key(SEED), 50_000), shape)
    assert stats.kstest(np.asarray(draws), stats.gamma(shape).cdf).pvalue > 0.001


def test_normal_draws_follow_scipy_and_are_uncorrelated():
    draws = np.asarray(standard_normal(make_key(SEED), (3, 20_000)))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.001
    for each in (draws, draws**2):
        assert np.abs(np.corrcoef(each) - np.eye(3)).max() < 4.5 / np.sqrt(20_000)
