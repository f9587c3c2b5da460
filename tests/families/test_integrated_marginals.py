"""Predictive laws by quadrature, against SciPy's distributions on a fine grid."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import expit

import cnngp_jax as cn
from cnngp_jax._model.families.base import Likelihood
from cnngp_jax._model.families.relinked import with_link

GRID = np.linspace(-8, 8, 8001)[:, None]
WEIGHTS = stats.norm.pdf(GRID[:, 0]) / stats.norm.pdf(GRID).sum()
LAWS = {
    "poisson": lambda eta: stats.poisson(np.exp(eta)),
    "gamma": lambda eta, dispersion: stats.gamma(dispersion, scale=np.exp(eta) / dispersion),
    "beta": lambda eta, dispersion: stats.beta(dispersion * expit(eta), dispersion * expit(-eta)),
    "student_t": lambda eta, tau_sq, df: stats.t(df, eta, np.sqrt(tau_sq)),
    "lognormal": lambda eta, tau_sq: stats.lognorm(tau_sq**0.5, scale=np.exp(eta - tau_sq / 2)),
    "beta_binomial": lambda eta, dispersion, trials: stats.betabinom(
        trials, dispersion * expit(eta), dispersion * expit(-eta)
    ),
    "binomial probit": lambda eta, trials: stats.binom(trials, stats.norm.cdf(eta)),
    "binomial cloglog": lambda eta, trials: stats.binom(trials, -np.expm1(-np.exp(eta))),
    "binomial cauchit": lambda eta, trials: stats.binom(trials, stats.cauchy.cdf(eta)),
    "poisson softplus": lambda eta: stats.poisson(np.logaddexp(0, eta)),
    "gaussian log": lambda eta, tau_sq: stats.norm(np.exp(eta), tau_sq**0.5),
    "own falling": lambda eta, k: stats.weibull_min(k, scale=np.exp(-eta)),
    "own added": lambda eta, b: stats.laplace(eta, b),
    "own without a CDF": lambda eta, df: stats.invgamma(df, scale=np.exp(eta)),
    "own counts": lambda eta, visits: stats.binom(visits, expit(eta)),
}


class NoCdf(dist.InverseGamma):
    def cdf(self, value):
        raise NotImplementedError


OWN = {
    "own falling": lambda eta, k: dist.Weibull(jnp.exp(-eta), k),
    "own added": lambda eta, b: dist.Laplace(eta, b),
    "own without a CDF": lambda eta, df: NoCdf(df, jnp.exp(eta)),
    "own counts": lambda eta, visits: dist.BinomialLogits(eta, visits),
}


@cache
def family_of(name):
    if name in OWN:
        return cn.Family(OWN[name])
    family, _, link = name.partition(" ")
    return with_link(Likelihood.named(family), link or None)


CASES = [
    ("poisson", -1, {}),
    ("poisson", 6, {}),
    ("gamma", 3, {"dispersion": 0.4}),
    ("gamma", -20, {"dispersion": 2000}),
    ("beta", -1, {"dispersion": 6}),
    ("beta", 1, {"dispersion": 3000}),
    ("student_t", 1e4, {"tau_sq": 4, "df": 3}),
    ("student_t", 0, {"tau_sq": 1e-3, "df": 2.5}),
    ("lognormal", 2, {"tau_sq": 0.6}),
    ("beta_binomial", -1, {"dispersion": 3, "trials": 12}),
    ("binomial probit", 0.5, {"trials": 9}),
    ("binomial cloglog", -1, {"trials": 9}),
    ("binomial cauchit", 1, {"trials": 9}),
    ("poisson softplus", 4, {}),
    ("gaussian log", 0.5, {"tau_sq": 2}),
    ("own falling", 3, {"k": 1.5}),
    ("own added", 40, {"b": 0.3}),
    ("own without a CDF", 1, {"df": 12}),
    ("own counts", 0.3, {"visits": 7}),
]


def marginals_of(name, location, scale, own, count):
    rows = np.ones(count)
    return family_of(name).marginals(location * rows, scale * rows, own)


@pytest.mark.parametrize("scale", [0.02, 1.0])
@pytest.mark.parametrize(("name", "location", "own"), CASES)
def test_they_equal_brute_force(name, location, own, scale):
    law, levels = LAWS[name](location + scale * GRID, **own), np.array([0.01, 0.5, 0.975])
    one, ours = (marginals_of(name, location, scale, own, count) for count in (1, 3))
    values = np.concatenate([one.quantile(level) for level in levels])
    chances = WEIGHTS @ law.cdf(values)
    if whole := family_of(name).support.whole:
        assert np.all((WEIGHTS @ law.cdf(values - 1) < levels) & (levels <= chances))
    else:
        np.testing.assert_allclose(chances, levels, atol=2e-4)
    np.testing.assert_allclose(ours.exceedance(values), 1 - chances, atol=2e-4)
    density = WEIGHTS @ (law.pmf if whole else law.pdf)(values)
    np.testing.assert_allclose(ours.log_density(values), np.log(density), atol=3e-3)
    mean = WEIGHTS @ law.mean()
    sd = np.sqrt(WEIGHTS @ (law.var() + (law.mean() - mean) ** 2))
    np.testing.assert_allclose(
        one.moments(), [mean, sd], rtol=1e-4 if "cauchit" in name else 1e-5, atol=1e-12 * sd[0]
    )


@pytest.mark.parametrize(("name", "location", "own"), CASES)
def test_the_crps_is_that_of_the_familys_own_draws(name, location, own):
    rng, count = np.random.default_rng(0), 200_000
    predictors = location + 0.7 * rng.standard_normal((2, count))
    first, second = family_of(name).simulate(rng, predictors, own)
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
    ours = family_of(name).marginals(np.array([location, np.nan]), np.array([1, np.nan]), own)
    for values in (ours.quantile(0.3), ours.exceedance(0.5), ours.exceedance(-1), *ours.moments()):
        assert np.isnan(values).tolist() == [False, True]
