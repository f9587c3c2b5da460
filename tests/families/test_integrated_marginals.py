"""Predictive laws by quadrature, against SciPy's distributions on a fine grid."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from cnngp_jax._model.families.base import Likelihood

GRID = np.linspace(-8, 8, 8001)[:, None]
WEIGHTS = stats.norm.pdf(GRID[:, 0]) / stats.norm.pdf(GRID).sum()
LAWS = {
    "poisson": lambda eta: stats.poisson(np.exp(eta)),
    "gamma": lambda eta, dispersion: stats.gamma(dispersion, scale=np.exp(eta) / dispersion),
    "beta": lambda eta, dispersion: stats.beta(dispersion * expit(eta), dispersion * expit(-eta)),
    "student_t": lambda eta, tau_sq, df: stats.t(df, eta, np.sqrt(tau_sq)),
}
CASES = [
    ("poisson", -1, {}),
    ("poisson", 6, {}),
    ("gamma", 3, {"dispersion": 0.4}),
    ("gamma", -20, {"dispersion": 2000}),
    ("beta", -1, {"dispersion": 6}),
    ("beta", 1, {"dispersion": 3000}),
    ("student_t", 1e4, {"tau_sq": 4, "df": 3}),
    ("student_t", 0, {"tau_sq": 1e-3, "df": 2.5}),
]


def marginals_of(name, location, scale, own, count):
    rows = np.ones(count)
    return Likelihood.named(name).marginals(location * rows, scale * rows, own)


@pytest.mark.parametrize("scale", [0.02, 1.0])
@pytest.mark.parametrize(("name", "location", "own"), CASES)
def test_they_equal_brute_force(name, location, own, scale):
    law, levels = LAWS[name](location + scale * GRID, **own), np.array([0.01, 0.5, 0.975])
    one, ours = (marginals_of(name, location, scale, own, count) for count in (1, 3))
    values = np.concatenate([one.quantile(level) for level in levels])
    chances = WEIGHTS @ law.cdf(values)
    if name == "poisson":
        assert np.all((WEIGHTS @ law.cdf(values - 1) < levels) & (levels <= chances))
    else:
        np.testing.assert_allclose(chances, levels, atol=2e-4)
    np.testing.assert_allclose(ours.exceedance(values), 1 - chances, atol=2e-4)
    density = WEIGHTS @ (law.pmf if name == "poisson" else law.pdf)(values)
    np.testing.assert_allclose(ours.log_density(values), np.log(density), atol=3e-3)
    mean = WEIGHTS @ law.mean()
    sd = np.sqrt(WEIGHTS @ (law.var() + (law.mean() - mean) ** 2))
    np.testing.assert_allclose(one.moments(), [mean, sd], rtol=1e-5, atol=1e-12 * sd[0])


@pytest.mark.parametrize(("name", "location", "own"), CASES)
def test_the_crps_is_that_of_the_familys_own_draws(name, location, own):
    rng, count = np.random.default_rng(0), 200_000
    predictors = location + 0.7 * rng.standard_normal((2, count))
    first, second = Likelihood.named(name).simulate(rng, predictors, own)
    observed = np.quantile(first, [0.01, 0.6, 0.9999], method="nearest")
    terms = (
        np.abs(first - observed[:, None])
        + np.abs(second - observed[:, None])
        - np.abs(first - second)
    ) / 2
    crps = marginals_of(name, location, 0.7, own, 3).losses(observed)["crps"]
    error = 4.5 * terms.std(axis=1) / np.sqrt(count) + 0.005 * crps
    assert np.all(np.abs(crps - terms.mean(axis=1)) < error)


@pytest.mark.parametrize(("name", "location", "own"), CASES)
def test_a_row_with_no_prediction_stays_empty(name, location, own):
    ours = Likelihood.named(name).marginals(
        np.array([location, np.nan]), np.array([1, np.nan]), own
    )
    for values in (ours.quantile(0.3), ours.exceedance(0.5), ours.exceedance(-1), *ours.moments()):
        assert np.isnan(values).tolist() == [False, True]
