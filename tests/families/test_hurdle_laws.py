"""Zero-truncated counts and the mixtures with zeros, against SciPy and against their own draws."""

import jax
import numpy as np
import pytest
from scipy import stats

from cnngp_jax._model.families.base import Likelihood
from cnngp_jax._model.families.links import Transform
from cnngp_jax._parts.hurdle_law import HurdleMarginals

COUNT = 200_000
CASES = {
    "sqrt": (Likelihood.named("gaussian").back_transformed(Transform(None)), {"tau_sq": 0.5}),
    "log": (Likelihood.named("gaussian").back_transformed(Transform(np.e)), {"tau_sq": 0.1}),
    "identity": (Likelihood.named("gaussian"), {"tau_sq": 2.0}),
    "gamma": (Likelihood.named("gamma"), {"dispersion": 2.0}),
    "beta": (Likelihood.named("beta"), {"dispersion": 6.0}),
    "poisson": (Likelihood.named("poisson").positive_part(), {}),
    "negative binomial": (
        Likelihood.named("negative_binomial").positive_part(),
        {"dispersion": 0.8},
    ),
}


def assert_mean(draws, expected, slack=0.0):
    assert abs(draws.mean() - expected.item()) <= 4.5 * draws.std() / np.sqrt(len(draws)) + slack


@pytest.mark.parametrize("case", CASES)
def test_the_mixture_agrees_with_its_draws(case):
    (family, own), rng = CASES[case], np.random.default_rng(0)
    draws = family.simulate(rng, rng.normal(0.7, 0.6, COUNT), own) * (rng.random(COUNT) < 0.6)
    law = HurdleMarginals(np.full(1, 0.6), family.marginals(np.full(1, 0.7), np.full(1, 0.6), own))
    mean, sd = law.moments()
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, sd**2)
    for level in (0.025, 0.3, 0.6, 0.975):
        quantile, error = law.quantile(level), 4.5 * np.sqrt(level * (1 - level) / COUNT)
        assert np.mean(draws < quantile) - error <= level <= np.mean(draws <= quantile) + error
    for value in (0.0, np.quantile(draws, 0.8, method="lower")):
        assert_mean(draws > value, law.exceedance(value))
        crps = np.abs(draws - value) - np.abs(draws - draws[::-1]) / 2
        assert_mean(crps, law.losses(np.full(1, value))["crps"], slack=0.002)
    assert stats.kstest(law.at(np.zeros(2000, int)).pit(draws[:2000]), "uniform").pvalue > 1e-3


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("case", ["poisson", "negative binomial"])
def test_truncated_counts_have_scipys_density_and_its_slope(case):
    family, own = CASES[case]
    y, predictor = np.array([1.0, 1, 2, 7, 300]), np.array([-9.0, 0, -2, 1.5, 6])
    mean = np.exp(predictor + 0.3)
    whole = stats.nbinom(0.8, 0.8 / (0.8 + mean)) if own else stats.poisson(mean)
    expected = whole.logpmf(y) - whole.logsf(0)
    found = family.marginals(predictor + 0.3, 0 * y + 1e-6, own).log_density(y)
    np.testing.assert_allclose(found, expected, atol=1e-3)

    def terms(predictor):
        return family.log_density(y, predictor + 0.3, own)

    flat = stats.nbinom(0.8, 0.8 / (0.8 + np.exp(0.3))) if own else stats.poisson(np.exp(0.3))
    np.testing.assert_allclose(
        terms(predictor) - terms(0 * y), expected - flat.logpmf(y) + flat.logsf(0), atol=1e-7
    )
    slopes = jax.grad(lambda each: terms(each).sum())(predictor)
    np.testing.assert_allclose(
        family.slope_and_curvature(y, predictor + 0.3, own)[0], slopes, 1e-5, 1e-6
    )
