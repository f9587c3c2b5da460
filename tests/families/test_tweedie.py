"""The Tweedie, against its definition as a Poisson sum of gammas."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from cnngp_jax._model.families.tweedie import Tweedie

COUNTS = np.arange(1, 3000)[:, None]


@pytest.mark.parametrize("power", [1.15, 1.5, 1.9])
@pytest.mark.parametrize("rate", [0.02, 0.7, 3, 20, 300])
def test_its_density_and_cdf_are_those_of_the_sum(power, rate):
    eta, shape = np.full(40, 2.0), (2 - power) / (power - 1)
    given = {"power": np.array(power), "dispersion": rate * (2 - power) / np.exp(2 * (2 - power))}
    draws = Tweedie().simulate(np.random.default_rng(0), np.full(40_000, 2.0), given)
    y = np.quantile(draws[draws > 0], np.linspace(0.02, 0.999, 40))
    amounts = stats.gamma(COUNTS * shape, scale=np.exp(2) / rate / shape)
    counts = stats.poisson(rate).logpmf(COUNTS)
    density = logsumexp(counts + amounts.logpdf(y), axis=0)
    np.testing.assert_allclose(Tweedie().host_log_density(y, eta, given), density, atol=3e-3)
    np.testing.assert_allclose(Tweedie().host_log_density(0 * y, eta, given), -rate)
    more = np.sum(np.exp(counts) * amounts.sf(y), axis=0)
    np.testing.assert_allclose(Tweedie().cdf(y, eta, given, True), more, atol=8e-3)
    variance = np.exp(2 * power) / given["dispersion"]
    assert abs(draws.mean() - np.exp(2)) < 4.5 * np.sqrt(variance / len(draws))


def test_its_predictive_law_has_an_atom_at_zero():
    rng, given, count = np.random.default_rng(0), {"power": 1.5, "dispersion": 0.3}, 200_000
    first, second = Tweedie().simulate(rng, 1 + 0.8 * rng.standard_normal((2, count)), given)
    law, levels = Tweedie().marginals(np.ones(3), np.full(3, 0.8), given), [0.2, 0.6, 0.975]
    values = law.quantile(np.array(levels))
    assert values[0] == 0
    shares = np.mean(first <= values[1:, None], axis=1)
    np.testing.assert_allclose(shares, levels[1:], atol=4.5 * 0.5 / np.sqrt(count))
    terms = np.abs(first - values[:, None]) - np.abs(first - second) / 2
    error = 4.5 * terms.std(axis=1) / np.sqrt(count)
    assert np.all(np.abs(law.losses(values)["crps"] - terms.mean(axis=1)) < error)
