import jax
import jax.numpy as jnp
import numpy as np
import pytest
from polyagamma import random_polyagamma
from scipy import stats

from cnngp_jax._random.gamma import standard_gamma
from cnngp_jax._random.generator import make_key
from cnngp_jax._random.polya_gamma import series_polya_gamma, unit_polya_gamma

pytestmark = pytest.mark.usefixtures("x64")

COUNT, SEED = 100_000, np.uint32([0, 0])
unit, series = jax.jit(unit_polya_gamma), jax.jit(series_polya_gamma)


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


@pytest.mark.parametrize("tilt", [0.0, 0.01, -1.5, 3.2, 12.0])
@pytest.mark.parametrize("shape", [1, 0.6, 7, 60])
def test_polya_gamma_has_the_known_moments_and_an_independent_samplers_law(shape, tilt):
    key, tilts = make_key(SEED), np.full(COUNT, tilt)
    draws = np.asarray(
        unit(key, tilts) if shape == 1 else series(key, np.full(COUNT, float(shape)), tilts)
    )
    weights = 1 / (2 * np.pi**2 * (np.arange(10**6) + 0.5) ** 2 + tilt**2 / 2)
    for power in (1, 2):
        values = (draws - shape * weights.sum() * (power - 1)) ** power
        assert abs(values.mean() - shape * np.sum(weights**power)) < 4 * values.std() / np.sqrt(
            COUNT
        )
    method = "devroye" if shape % 1 == 0 else "gamma"
    other = random_polyagamma(shape, tilt, size=20_000, method=method, random_state=0)
    assert stats.ks_2samp(draws, other).pvalue > 1e-4


def test_polya_gamma_ends_on_extreme_input():
    draws = np.asarray(unit(make_key(SEED), np.array([1e4, np.nan])))
    assert draws[0] == pytest.approx(0.5e-4, rel=0.1)
    assert np.isnan(draws[1])
