"""Measurements: eta plus noise of scale sqrt(`tau_sq`), which is normal or has heavy tails."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from numpyro.distributions import Distribution
from scipy.special import stdtr

from cnngp_jax._model.families.base import Given, Likelihood
from cnngp_jax._model.families.links import Link, Transform
from cnngp_jax._model.families.marginals import NormalMarginals
from cnngp_jax._model.families.quadrature import Transition
from cnngp_jax._model.families.support import HostGiven
from cnngp_jax._model.parameters import Parameter, Table, prior
from cnngp_jax._runtime.random import standard_gammas
from cnngp_jax._runtime.types import Array, Floats

# From where a prediction still has an sd, to where the noise is all but normal.
_LEAST_DF, _MOST_DF = 2.1, 100.0


def noise_parameter(variance: float) -> Parameter:
    """tau is half-normal, so the noise may vanish."""
    return Parameter(prior(dist.Gamma, 0.5, 0.5 / variance), 0.2 * variance)


@dataclass(frozen=True)
class Measured(Likelihood):
    noise_parameter = "tau_sq"

    @property
    def has_added_noise(self) -> bool:
        return True

    def transition(self, y: Floats, given: HostGiven) -> Transition:
        return Transition(y, np.sqrt(given["tau_sq"]))


@dataclass(frozen=True)
class Gaussian(Measured):
    name, quadratic = "gaussian", True

    def distribution(self, eta: Array, given: Given) -> Distribution:
        return dist.Normal(eta, jnp.sqrt(given["tau_sq"]), validate_args=False)

    def parameters(self, y: Floats, variance: float) -> Table:
        return {"tau_sq": noise_parameter(variance)}

    def log_tail(self, y: Array, eta: Array, given: Given, side: Array) -> Array:
        return log_ndtr(jnp.where(side > 0, eta - y, y - eta) / jnp.sqrt(given["tau_sq"]))

    def slope_and_curvature(
        self, y: Floats, eta: Floats, given: HostGiven
    ) -> tuple[Floats, Floats]:
        precision = np.ones(len(y)) / given["tau_sq"]
        return (y - eta) * precision, precision

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        return self.reported(eta + np.sqrt(given["tau_sq"]) * rng.standard_normal(eta.shape))

    def marginals(self, mean: Floats, sd: Floats, given: HostGiven) -> NormalMarginals:
        return NormalMarginals(mean, np.sqrt(sd**2 + given["tau_sq"]))

    def back_transformed(self, transform: Transform) -> Likelihood:
        return BackTransformed(transform)


@dataclass(frozen=True)
class BackTransformed(Gaussian):
    """The predictive law of a column whose transform is normal. Nothing is fitted with it."""

    transform: Transform
    signal_needs_noise = True

    @property
    def link(self) -> Link:  # type: ignore[override]
        return Link(self.transform.forward, self.transform.inverse)

    def reported(self, y: Floats) -> Floats:
        return self.transform.inverse(y)

    def signal(self, eta: Floats, given: HostGiven) -> Floats:
        return self.transform.mean(eta, given["tau_sq"])

    def eta_of(self, signal: Floats, given: HostGiven) -> Floats:
        return self.transform.forward(signal / self.signal(np.zeros(()), given))

    def marginals(self, mean: Floats, sd: Floats, given: HostGiven) -> NormalMarginals:
        return replace(super().marginals(mean, sd, given), link=self.link)


@dataclass(frozen=True)
class StudentT(Measured):
    """Its density is not log-concave, so it tells the solvers how far they may trust a parabola."""

    name = "student_t"

    def distribution(self, eta: Array, given: Given) -> Distribution:
        return dist.StudentT(given["df"], eta, jnp.sqrt(given["tau_sq"]), validate_args=False)

    def parameters(self, y: Floats, variance: float) -> Table:
        df = Parameter(prior(dist.LogUniform, _LEAST_DF, _MOST_DF), 6.0)
        return {"tau_sq": noise_parameter(variance), "df": df}

    def widest_smoothing(self, given: Given) -> Array:
        return 1.2 * jnp.sqrt(given["tau_sq"])

    def least_curvature(self, y: Floats, eta: Floats, sd: Floats, slope: Floats) -> Floats:
        """A heavy tail is flat, so no step along it may go past the row's own value."""
        return slope * (y - eta) / ((y - eta) ** 2 + 1e-4 * sd**2)

    def normal_errors(self, key: Array, errors: Array, given: Given) -> Array:
        gammas = standard_gammas(key, jnp.full(errors.shape, (given["df"] + 1) / 2))
        return errors * jnp.sqrt(2 * gammas / (given["df"] + errors**2))

    def slope_and_curvature(
        self, y: Floats, eta: Floats, given: HostGiven
    ) -> tuple[Floats, Floats]:
        """The curvature is that of the parabola which stays below the log density."""
        weights = (given["df"] + 1) / (given["df"] * given["tau_sq"] + (y - eta) ** 2)
        return weights * (y - eta), weights

    def cdf(self, y: Floats, eta: Floats, given: HostGiven, upper: bool) -> Floats:
        return stdtr(given["df"], (-1 if upper else 1) * (y - eta) / np.sqrt(given["tau_sq"]))

    def simulate(self, rng: np.random.Generator, eta: Floats, given: HostGiven) -> Floats:
        return eta + np.sqrt(given["tau_sq"]) * rng.standard_t(given["df"], eta.shape)
