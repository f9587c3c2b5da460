"""Positive amounts and shares. The larger their `dispersion`, the less noise they have.

SciPy's distribution functions and NumPy's draws are ten times as fast as JAX's, so both are given.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution
from scipy.special import betainc, expit, gammainc, gammaincc, logit

from cnngp_jax._model.families.additive import Gaussian, noise_parameter
from cnngp_jax._model.families.base import Given, Likelihood
from cnngp_jax._model.families.links import LOG, LOGIT
from cnngp_jax._model.families.quadrature import Transition
from cnngp_jax._model.families.support import POSITIVE, SHARES, HostGiven
from cnngp_jax._model.parameters import Parameter, Table, prior
from cnngp_jax._runtime.types import Array, Floats


def dispersion_parameter(scale: float) -> Parameter:
    """1 / sqrt(dispersion) is half-normal, so the noise may vanish."""
    return Parameter(prior(dist.InverseGamma, 0.5, scale), 10 * scale)


@dataclass(frozen=True)
class Gamma(Likelihood):
    """With a mean mu and a variance mu^2 / dispersion."""

    name, support, link, noise_parameter = "gamma", POSITIVE, LOG, "dispersion"

    def distribution(self, eta: Array, given: Given) -> Distribution:
        shape = given["dispersion"]
        return dist.Gamma(shape, shape * jnp.exp(-eta), validate_args=False)

    def parameters(self, y: Floats, variance: float) -> Table:
        return {"dispersion": dispersion_parameter(0.25)}

    def start_from_noise(self, y: Floats, noise_variance: float) -> dict[str, float]:
        """The log has a variance of about 1 / shape + 1 / (2 shape^2)."""
        return {"dispersion": (1 + (1 + 2 * noise_variance) ** 0.5) / (2 * noise_variance)}

    def cdf(self, y: Floats, eta: Floats, given: HostGiven, upper: bool) -> Floats:
        shape = given["dispersion"]
        return (gammaincc if upper else gammainc)(shape, shape * np.maximum(y, 0) * np.exp(-eta))

    def transition(self, y: Floats, given: HostGiven) -> Transition:
        center = np.log(np.clip(y, 1e-300, 1e300) * np.minimum(given["dispersion"], 1))
        return Transition(center, np.minimum(given["dispersion"] ** -0.5, 1))

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        return rng.gamma(given["dispersion"], np.exp(eta) / given["dispersion"])


@dataclass(frozen=True)
class LogNormal(Likelihood):
    """With a mean mu, and a logarithm of variance tau_sq."""

    name, support, link, noise_parameter = "lognormal", POSITIVE, LOG, "tau_sq"

    @property
    def tau_is_of_eta(self) -> bool:
        return True

    def distribution(self, eta: Array, given: Given) -> Distribution:
        variance = given["tau_sq"]
        return dist.LogNormal(eta - variance / 2, jnp.sqrt(variance), validate_args=False)

    def parameters(self, y: Floats, variance: float) -> Table:
        return {"tau_sq": noise_parameter(max(variance, float(np.log(y).var())))}

    def log_tail(self, y: Array, eta: Array, given: Given, side: Array) -> Array:
        return Gaussian().log_tail(jnp.log(y), eta - given["tau_sq"] / 2, given, side)

    def transition(self, y: Floats, given: HostGiven) -> Transition:
        variance = given["tau_sq"]
        return Transition(np.log(np.clip(y, 1e-300, 1e300)) + variance / 2, np.sqrt(variance))

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        return rng.lognormal(eta - given["tau_sq"] / 2, np.sqrt(given["tau_sq"]))


@dataclass(frozen=True)
class Beta(Likelihood):
    """With a mean mu and a variance mu (1 - mu) / (1 + dispersion)."""

    name, support, link, noise_parameter = "beta", SHARES, LOGIT, "dispersion"

    def distribution(self, eta: Array, given: Given) -> Distribution:
        shapes = (given["dispersion"] * jax.nn.sigmoid(side * eta) for side in (1, -1))
        return dist.Beta(*shapes, validate_args=False)

    def parameters(self, y: Floats, variance: float) -> Table:
        return {"dispersion": dispersion_parameter(0.25 / (y.mean() * (1 - y.mean())))}

    def working_response(self, y: Floats, known: HostGiven) -> Floats:
        """Drawn in a little, since a share can be vanishingly small where its mean is not."""
        edge = 0.01 * np.median(np.minimum(y, 1 - y))
        return logit((y + edge) / (1 + 2 * edge))

    def start_from_noise(self, y: Floats, noise_variance: float) -> dict[str, float]:
        return {"dispersion": (1 + 1 / noise_variance) / float(np.mean(y * (1 - y)) + 1e-12)}

    def cdf(self, y: Floats, eta: Floats, given: HostGiven, upper: bool) -> Floats:
        (a, b), share = _shapes(eta, given["dispersion"]), np.clip(y, 0, 1)
        return betainc(b, a, 1 - share) if upper else betainc(a, b, share)

    def transition(self, y: Floats, given: HostGiven) -> Transition:
        a, b = (given["dispersion"] * np.clip(share, 0, 1) + 0.3 for share in (y, 1 - y))
        return Transition(np.log(a / b), np.minimum(np.sqrt(1 / a + 1 / b), 1))

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        return rng.beta(*_shapes(eta, given["dispersion"]))


def _shapes(eta: Floats, total: Floats | float) -> tuple[Floats, Floats]:
    eta = np.clip(eta, -300, 300)
    return total * expit(eta), total * expit(-eta)
