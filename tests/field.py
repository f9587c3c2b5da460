"""Simulated surveys for each likelihood: how it is fitted, its truth, and its plain log density."""

from typing import NamedTuple

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammainc, log_ndtr, logsumexp
from scipy.special import expit, ndtr

import cnngp_jax as cn

OCCUPANCY = cn.Family(
    lambda eta, p, visits: dist.ZeroInflatedDistribution(
        dist.Binomial(visits, p), gate_logits=-eta
    ),
    {"p": dist.Beta(1, 1)},
    signal=lambda eta: jax.nn.sigmoid(eta),
)
SPIKY = cn.Family(lambda eta, tau: dist.Laplace(eta, tau), {"tau": dist.HalfNormal(1)})


def survey(n, seed=0):
    """eta is 0.5 + 0.7 u + w, with a sigma_sq of 0.5 and a phi of 4."""
    table, rng = dense.simulate(n, seed, sigma_sq=0.5), np.random.default_rng(seed + 1)
    eta, latent = 0.5 + 0.7 * table["u"] + table["w"], rng.logistic(size=n)
    z, mass = rng.normal(eta, 0.5), rng.gamma(3, np.exp(eta) / 3)
    return table.assign(
        eta=eta,
        visits=4 + np.arange(n) % 3,
        weight=np.resize([0.5, 1.0, 1.5], n),
        boat=np.arange(n) % 8,
        z=z,
        catch=rng.gamma(rng.poisson(1.4 * np.exp(eta / 2)), np.exp(eta / 2) / 1.4),
        amount=rng.lognormal(eta - 0.15, 0.3**0.5),
        hits=lambda t: rng.binomial(t.visits, rng.beta(4 * expit(eta), 4 * expit(-eta))),
        probits=lambda t: rng.binomial(t.visits, ndtr(eta)),
        seen=lambda t: rng.binomial(t.visits, 0.4) * (latent < eta),
        cover=1 + np.digitize(eta + latent, [0, 1, 2.5]),
        spiky=rng.laplace(eta, 0.4),
        limited=np.clip(z, 0.2, 2.0),
        low=z < 0.2,
        high=z > 2,
        mass=np.maximum(mass, 1),
        faint=mass < 1,
        positive=rng.normal(np.exp(eta), 0.5),
    )


def tweedie(t, eta, dispersion, power):
    rate, counts = dispersion * jnp.exp((2 - power) * eta) / (2 - power), jnp.arange(1, 90)[:, None]
    shape, y = (2 - power) / (power - 1), np.where(t["catch"] > 0, t["catch"], 1)
    amounts = dist.Gamma(counts * shape, rate * shape / jnp.exp(eta)).log_prob(y)
    return jnp.where(
        t["catch"] > 0, logsumexp(dist.Poisson(rate).log_prob(counts) + amounts, 0), -rate
    )


def censored(t, eta, tau_sq):
    z = (t["limited"] - eta) / tau_sq**0.5
    inside = dist.Normal(eta, tau_sq**0.5).log_prob(t["limited"])
    return jnp.where(t["low"], log_ndtr(z), jnp.where(t["high"], log_ndtr(-z), inside))


def censored_gamma(t, eta, dispersion):
    rate = dispersion / jnp.exp(eta)
    inside = dist.Gamma(dispersion, rate).log_prob(t["mass"])
    return jnp.where(t["faint"], jnp.log(gammainc(dispersion, rate * t["mass"])), inside)


def occupancy(t, eta, p):
    found = dist.Binomial(t["visits"], p).log_prob(t["seen"]) + jax.nn.log_sigmoid(eta)
    return jnp.where(t["seen"] > 0, found, jnp.logaddexp(found, jax.nn.log_sigmoid(-eta)))


class Case(NamedTuple):
    response: str
    options: dict
    truth: dict
    log_density: object


CASES = {
    "tweedie": Case("catch", {"family": "tweedie"}, {"dispersion": 0.7, "power": 1.5}, tweedie),
    "lognormal": Case(
        "amount",
        {"family": "lognormal"},
        {"tau_sq": 0.3},
        lambda t, eta, v: dist.LogNormal(eta - v / 2, v**0.5).log_prob(t["amount"]),
    ),
    "beta-binomial": Case(
        "hits",
        {"family": "beta_binomial", "trials": "visits"},
        {"dispersion": 4},
        lambda t, eta, k: dist.BetaBinomial(
            k * jax.nn.sigmoid(eta), k * jax.nn.sigmoid(-eta), t["visits"]
        ).log_prob(t["hits"]),
    ),
    "ordinal": Case(
        "cover",
        {"family": "ordinal"},
        {"width[2]": 1, "width[3]": 1.5},
        lambda t, eta, a, b: dist.OrderedLogistic(eta, jnp.array([0, a, a + b])).log_prob(
            t["cover"] - 1
        ),
    ),
    "probit": Case(
        "probits",
        {"family": "binomial", "trials": "visits", "link": "probit"},
        {},
        lambda t, eta: t["probits"] * log_ndtr(eta) + (t["visits"] - t["probits"]) * log_ndtr(-eta),
    ),
    "log link": Case(
        "positive",
        {"family": "gaussian", "link": "log"},
        {"tau_sq": 0.25},
        lambda t, eta, v: dist.Normal(jnp.exp(eta), v**0.5).log_prob(t["positive"]),
    ),
    "weights": Case(
        "z",
        {"weights": "weight"},
        {"tau_sq": 0.25},
        lambda t, eta, v: t["weight"] * dist.Normal(eta, v**0.5).log_prob(t["z"]),
    ),
    "limits": Case("limited", {"below": "low", "above": "high"}, {"tau_sq": 0.25}, censored),
    "gamma limits": Case(
        "mass", {"family": "gamma", "below": "faint"}, {"dispersion": 3}, censored_gamma
    ),
    "occupancy": Case("seen", {"family": OCCUPANCY}, {"p": 0.4}, occupancy),
    "own added": Case(
        "spiky",
        {"family": SPIKY},
        {"tau": 0.4},
        lambda t, eta, tau: dist.Laplace(eta, tau).log_prob(t["spiky"]),
    ),
}
