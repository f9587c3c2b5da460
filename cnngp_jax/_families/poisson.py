"""Counts whose variance is their mean, under the log link."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from scipy.special import gammainc, gammaincc, gammaln

from cnngp_jax._families.base import HostParameters, Parameters, Sample
from cnngp_jax._families.shared.count_marginals import CountMarginals
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._families.shared.linked import LogLinkCounts
from cnngp_jax._families.shared.mixed_marginals import IntegratedMarginals
from cnngp_jax._families.shared.quadrature import Transition
from cnngp_jax._families.shared.truncated import ZeroTruncated
from cnngp_jax._types import Array, Floats


@dataclass(frozen=True)
class Poisson(LogLinkCounts):
    name = "poisson"

    def positive_part(self) -> ZeroTruncated:
        return ZeroTruncated(self)

    def scoring_step(
        self, sample: Sample, predictor: Floats
    ) -> tuple[Floats, Floats, dict[str, float]]:
        return *self.slope_and_curvature(sample.y, predictor, sample.exposure, {}), {}

    def doubt_of_noise(self, y: Floats, trend: Floats, noise_variance: float) -> str | None:
        """The first term bounds the variance of a working response, by Poincare's inequality.

        The second allows for zeros, which cannot follow the trend down.
        """
        counting = np.mean(y * np.log((y + 0.5) / np.maximum(y - 0.5, 0.5)) ** 2)
        expected = counting + np.mean((y == 0) * (trend - trend.mean()) ** 2)
        if noise_variance < 1.2 * expected:
            return None
        return (
            f"The counts are overdispersed: neighbours differ with at least "
            f"{noise_variance / expected:.1f} times the variance of Poisson counts, which w will "
            "have to imitate. Use family='negative_binomial'."
        )

    def predictor_terms(
        self, y: Array, predictor: Array, exposure: Exposure[Array], parameters: Parameters
    ) -> Array:
        return y * predictor - jnp.exp(predictor + exposure.offset)

    def slope_and_curvature(
        self, y: Floats, predictor: Floats, exposure: Exposure, parameters: HostParameters
    ) -> tuple[Floats, Floats]:
        mean = np.exp(np.minimum(predictor + exposure.offset, 300))
        return y - mean, mean

    def marginals(
        self, mean: Floats, variance: Floats, exposure: Exposure, parameters: HostParameters
    ) -> CountMarginals:
        return PoissonMarginals(mean + exposure.offset, np.sqrt(variance))

    def simulate(
        self,
        rng: np.random.Generator,
        predictor: Floats,
        exposure: Exposure,
        parameters: HostParameters,
    ) -> Floats:
        return rng.poisson(self.signal(predictor, exposure)).astype(np.float64)


@dataclass(frozen=True)
class PoissonMarginals(IntegratedMarginals, CountMarginals):
    def moments(self) -> tuple[Floats, Floats]:
        mean = np.exp(self.location + self.scale**2 / 2)
        return mean, np.sqrt(mean + mean**2 * np.expm1(self.scale**2))

    def log_density_given(self, values: Floats, predictor: Floats) -> Floats:
        return values * predictor - np.exp(predictor) - gammaln(values + 1)

    def cdf_given(self, values: Floats, upper: bool, predictor: Floats) -> Floats:
        return (gammainc if upper else gammaincc)(np.maximum(values + 1, 0), np.exp(predictor))

    def transition(self, values: Floats) -> Transition:
        counts = np.clip(values, 0, 1e300) + 0.7
        return Transition(np.log(counts), np.minimum(counts**-0.5, 1))
