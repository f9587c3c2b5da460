"""Positive amounts with a mean mu and a variance mu^2 / `dispersion`, under the log link."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.scipy import special as traced
from scipy.special import gammainc, gammaincc, gammaln

from cnngp_jax._families.base import DefaultPrior, HostParameters, Parameters, Sample
from cnngp_jax._families.shared.continuous_marginals import ContinuousMarginals
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._families.shared.linked import (
    LOG,
    LinkedFamily,
    best_dispersion,
    dispersion_prior,
)
from cnngp_jax._families.shared.marginals import Link
from cnngp_jax._families.shared.quadrature import Transition
from cnngp_jax._types import Array, Bools, Floats
from cnngp_jax._xla import stored


@dataclass(frozen=True)
class Gamma(LinkedFamily):
    name, noise_parameter = "gamma", "dispersion"

    def outside_support(self, y: Floats, exposure: Exposure) -> tuple[Bools, str]:
        return y <= 0, "above 0"

    def working_response(self, y: Floats, exposure: Exposure) -> Floats:
        return np.log(y) - exposure.offset

    def scoring_step(
        self, sample: Sample, predictor: Floats
    ) -> tuple[Floats, Floats, dict[str, float]]:
        y, linked = sample.y, predictor + sample.exposure.offset
        shape = best_dispersion(lambda shape: _log_density(y, linked, shape))
        return shape * (y * np.exp(-linked) - 1), np.full(len(y), shape), {"dispersion": shape}

    def default_priors(
        self, y: Floats, variance: float, first_release: bool
    ) -> dict[str, DefaultPrior]:
        return {"dispersion": dispersion_prior(0.25)}

    def start_from_noise(self, y: Floats, noise_variance: float) -> dict[str, float]:
        """The log has a variance of about 1 / shape + 1 / (2 shape^2)."""
        return {"dispersion": (1 + (1 + 2 * noise_variance) ** 0.5) / (2 * noise_variance)}

    def predictor_terms(
        self, y: Array, predictor: Array, exposure: Exposure[Array], parameters: Parameters
    ) -> Array:
        return -parameters["dispersion"] * (
            predictor + exposure.offset + y * jnp.exp(-predictor - exposure.offset)
        )

    def parameter_terms(self, y: Array, parameters: Parameters) -> Array:
        shape = parameters["dispersion"]
        return shape * jnp.log(y) + stored(shape * jnp.log(shape) - traced.gammaln(shape))

    def slope_and_curvature(
        self, y: Floats, predictor: Floats, exposure: Exposure, parameters: HostParameters
    ) -> tuple[Floats, Floats]:
        ratio = y * np.exp(np.minimum(-predictor - exposure.offset, 300))
        return parameters["dispersion"] * (ratio - 1), parameters["dispersion"] * ratio

    @property
    def link(self) -> Link:
        return LOG

    def marginals(
        self, mean: Floats, variance: Floats, exposure: Exposure, parameters: HostParameters
    ) -> ContinuousMarginals:
        shape = np.broadcast_to(parameters["dispersion"], mean.shape)
        return GammaMarginals(mean + exposure.offset, np.sqrt(variance), shape)

    def simulate(
        self,
        rng: np.random.Generator,
        predictor: Floats,
        exposure: Exposure,
        parameters: HostParameters,
    ) -> Floats:
        shape = parameters["dispersion"]
        return rng.gamma(shape, self.signal(predictor, exposure) / shape)


@dataclass(frozen=True)
class GammaMarginals(ContinuousMarginals):
    shape: Floats

    link = LOG

    def stretch(self, linked: Floats) -> Floats:
        return np.exp(linked)

    def moments(self) -> tuple[Floats, Floats]:
        mean = np.exp(self.location + self.scale**2 / 2)
        return mean, mean * np.sqrt(np.exp(self.scale**2) * (1 + 1 / self.shape) - 1)

    def log_density_given(self, values: Floats, predictor: Floats) -> Floats:
        return _log_density(values, predictor, self.shape)

    def cdf_given(self, values: Floats, upper: bool, predictor: Floats) -> Floats:
        scaled = self.shape * np.maximum(values, 0) * np.exp(-predictor)
        return (gammaincc if upper else gammainc)(self.shape, scaled)

    def transition(self, values: Floats) -> Transition:
        center = np.log(np.clip(values, 1e-300, 1e300) * np.minimum(self.shape, 1))
        return Transition(center, np.minimum(self.shape**-0.5, 1))


def _log_density(y: Floats, predictor: Floats, shape: Floats | float) -> Floats:
    log_ratio = np.log(y) - predictor
    return shape * (np.log(shape) + log_ratio - np.exp(log_ratio)) - np.log(y) - gammaln(shape)
