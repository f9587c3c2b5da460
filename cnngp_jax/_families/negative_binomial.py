"""Counts with a mean mu and a variance mu + mu^2 / `dispersion`, under the log link."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln

from cnngp_jax._families.base import DefaultPrior, HostParameters, Parameters, Sample
from cnngp_jax._families.shared.count_integrals import Odds
from cnngp_jax._families.shared.count_marginals import CountMarginals, LogisticMarginals
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._families.shared.linked import LogLinkCounts, best_dispersion
from cnngp_jax._families.shared.logistic import LogisticFamily
from cnngp_jax._families.shared.truncated import TruncatedNegativeBinomial, ZeroTruncated
from cnngp_jax._types import Array, Floats
from cnngp_jax._xla import stored


@dataclass(frozen=True)
class NegativeBinomial(LogisticFamily, LogLinkCounts):
    name, noise_parameter = "negative_binomial", "dispersion"

    def positive_part(self) -> ZeroTruncated:
        return TruncatedNegativeBinomial(self)

    def scoring_step(
        self, sample: Sample, predictor: Floats
    ) -> tuple[Floats, Floats, dict[str, float]]:
        mean = np.exp(predictor + sample.exposure.offset)
        most = max(9, np.log(100 * sample.y.max()))
        size = best_dispersion(
            lambda size: Odds.of_negative_binomial(sample.y, size).log_pmf(np.log(mean)), most
        )
        score, weights = (values * size / (size + mean) for values in (sample.y - mean, mean))
        return score, weights, {"dispersion": size}

    def default_priors(
        self, y: Floats, variance: float, first_release: bool
    ) -> dict[str, DefaultPrior]:
        """It ends where the large counts have 2% more variance than Poisson ones.

        Beyond that the model hardly changes, and the Polya-Gamma variables grow ever less useful.
        """
        poisson = max(100.0, 50 * np.sum(y**2) / np.sum(y))
        with jax.enable_x64(True):
            prior = dist.Gamma(2.0, 0.1) if first_release else dist.LogUniform(1e-3, poisson)
        return {"dispersion": DefaultPrior(prior, 5.0)}

    def start_from_noise(self, y: Floats, noise_variance: float) -> dict[str, float]:
        """The log of a count has a variance of about 1 / mean + 1 / dispersion."""
        excess = noise_variance - float(np.mean(1 / (y + 1)))
        return {"dispersion": 1 / max(excess, 1 / (float(y.mean()) + 5))}

    def total_and_shift(
        self, y: Array, exposure: Exposure[Array], parameters: Parameters
    ) -> tuple[Array, Array]:
        return y + parameters["dispersion"], exposure.offset - jnp.log(parameters["dispersion"])

    def parameter_terms(self, y: Array, parameters: Parameters) -> Array:
        return gammaln(y + parameters["dispersion"]) - stored(gammaln(parameters["dispersion"]))

    def odds(self, y: Floats, exposure: Exposure, parameters: HostParameters) -> Odds:
        return Odds.of_negative_binomial(y, parameters["dispersion"])

    def marginals(
        self, mean: Floats, variance: Floats, exposure: Exposure, parameters: HostParameters
    ) -> CountMarginals:
        dispersion = np.broadcast_to(parameters["dispersion"], mean.shape)
        return NegativeBinomialMarginals(mean + exposure.offset, np.sqrt(variance), dispersion)

    def simulate(
        self,
        rng: np.random.Generator,
        predictor: Floats,
        exposure: Exposure,
        parameters: HostParameters,
    ) -> Floats:
        mean, size = self.signal(predictor, exposure), parameters["dispersion"]
        return rng.poisson(rng.gamma(size, mean / size)).astype(np.float64)


@dataclass(frozen=True)
class NegativeBinomialMarginals(LogisticMarginals):
    dispersion: Floats

    def odds(self, counts: Floats) -> Odds:
        return Odds.of_negative_binomial(counts, self.dispersion)

    def moments(self) -> tuple[Floats, Floats]:
        mean = np.exp(self.location + self.scale**2 / 2)
        extra = np.exp(self.scale**2) * (1 + 1 / self.dispersion) - 1
        return mean, np.sqrt(mean + mean**2 * extra)
