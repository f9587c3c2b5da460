"""Counts that are known to be above zero, as those beyond a hurdle are."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from scipy.special import betainc, expit

from cnngp_jax._families.base import DefaultPrior, HostParameters, Parameters, Sample
from cnngp_jax._families.shared.count_integrals import Odds, over_normal
from cnngp_jax._families.shared.count_marginals import CountMarginals
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._families.shared.linked import LogLinkCounts, best_dispersion
from cnngp_jax._families.shared.mixed_marginals import IntegratedMarginals
from cnngp_jax._families.shared.quadrature import Transition
from cnngp_jax._types import Array, Floats, Ints

# On the host, a negative binomial of this dispersion stands for the Poisson.
_POISSON = 1e9


@dataclass(frozen=True)
class ZeroTruncated(LogLinkCounts):
    """The linear predictor is the log mean of the `whole` family, zeros included."""

    whole: LogLinkCounts

    name = "poisson"

    def ends_and_average(self, sample: Sample) -> tuple[Ints, float]:
        return -1 * (sample.y == 1), self.whole.ends_and_average(sample)[1]

    def scoring_step(
        self, sample: Sample, predictor: Floats
    ) -> tuple[Floats, Floats, dict[str, float]]:
        return *self.slope_and_curvature(sample.y, predictor, sample.exposure, {}), {}

    def default_priors(
        self, y: Floats, variance: float, first_release: bool
    ) -> dict[str, DefaultPrior]:
        return self.whole.default_priors(y, variance, first_release)

    def start_from_noise(self, y: Floats, noise_variance: float) -> dict[str, float]:
        return self.whole.start_from_noise(y, noise_variance)

    def doubt_of_noise(self, y: Floats, trend: Floats, noise_variance: float) -> str | None:
        return self.whole.doubt_of_noise(y, trend, noise_variance)

    def predictor_terms(
        self, y: Array, predictor: Array, exposure: Exposure[Array], parameters: Parameters
    ) -> Array:
        # At a count of zero the whole family's terms are the log chance of one.
        terms = partial(
            self.whole.predictor_terms,
            predictor=predictor,
            exposure=exposure,
            parameters=parameters,
        )
        return terms(y) - jnp.log(-jnp.expm1(terms(0 * y)))

    def parameter_terms(self, y: Array, parameters: Parameters) -> Array:
        return self.whole.parameter_terms(y, parameters)

    def slope_and_curvature(
        self, y: Floats, predictor: Floats, exposure: Exposure, parameters: HostParameters
    ) -> tuple[Floats, Floats]:
        """The curvature is the expected one."""
        size, whole = _size(parameters), np.exp(np.clip(predictor + exposure.offset, -30, 100))
        mean, share = (
            self.signal_given(np.log(whole) - exposure.offset, exposure, parameters),
            size / (size + whole),
        )
        variance = mean * np.maximum(1 + whole / size - (mean - whole), 0)
        return (y - mean) * share, variance * share**2

    def marginals(
        self, mean: Floats, variance: Floats, exposure: Exposure, parameters: HostParameters
    ) -> CountMarginals:
        size = np.broadcast_to(_size(parameters), mean.shape)
        return TruncatedMarginals(mean + exposure.offset, np.sqrt(variance), size)

    def simulate(
        self,
        rng: np.random.Generator,
        predictor: Floats,
        exposure: Exposure,
        parameters: HostParameters,
    ) -> Floats:
        """As events in a unit of time: the first one's time, given that it comes, and the rest."""
        size, linked = _size(parameters), predictor + exposure.offset
        hazard = -np.log1p(-rng.random(linked.shape) * _chance_of_any(linked, size))
        scale = size * np.exp(-linked)
        first = np.minimum(scale * np.expm1(hazard / size), 1)
        return 1.0 + rng.poisson(rng.gamma(size + 1, 1 / (scale + first)) * (1 - first))

    def signal_given(
        self, predictor: Floats, exposure: Exposure, parameters: HostParameters
    ) -> Floats:
        linked = predictor + exposure.offset
        return np.exp(linked) / _chance_of_any(linked, _size(parameters))


@dataclass(frozen=True)
class TruncatedNegativeBinomial(ZeroTruncated):
    name, noise_parameter = "negative_binomial", "dispersion"

    def scoring_step(
        self, sample: Sample, predictor: Floats
    ) -> tuple[Floats, Floats, dict[str, float]]:
        size = best_dispersion(partial(_log_pmf, sample.y, predictor + sample.exposure.offset), 12)
        own = {"dispersion": np.array(size)}
        return *self.slope_and_curvature(sample.y, predictor, sample.exposure, own), {
            "dispersion": size
        }


@dataclass(frozen=True)
class TruncatedMarginals(IntegratedMarginals, CountMarginals):
    size: Floats

    def moments(self) -> tuple[Floats, Floats]:
        mean = self._of_power(1)
        square = mean + self._of_power(2) * (1 + 1 / self.size)
        return mean, np.sqrt(np.maximum(square - mean**2, 0))

    def log_density_given(self, values: Floats, predictor: Floats) -> Floats:
        return np.where(values >= 1, _log_pmf(values, predictor, self.size), -np.inf)

    def cdf_given(self, values: Floats, upper: bool, predictor: Floats) -> Floats:
        more = betainc(np.maximum(values, 0) + 1, self.size, expit(predictor - np.log(self.size)))
        more = np.where(values < 1, 1, np.minimum(more / _chance_of_any(predictor, self.size), 1))
        return more if upper else 1 - more

    def transition(self, values: Floats) -> Transition:
        counts = np.clip(values, 0, 1e300) + 0.7
        center = np.log(counts * np.minimum(self.size, 1))
        return Transition(center, np.minimum(np.sqrt(1 / counts + 1 / self.size), 1))

    def _of_power(self, power: int) -> Floats:
        """The mean of mu^power over the chance of any. The power is taken into the normal."""

        def of_rows(some: Self, _: Floats) -> Floats:
            tilted = some.location + power * some.scale**2
            rest = over_normal(lambda t: 1 / _chance_of_any(t, some.size), tilted, some.scale)
            return np.exp(power * (some.location + tilted) / 2) * rest

        return self.by_rows(of_rows)


def _size(parameters: HostParameters) -> Floats:
    return np.asarray(parameters.get("dispersion", _POISSON))


def _chance_of_any(predictor: Floats, size: Floats | float) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.maximum(-np.expm1(-size * np.logaddexp(0, predictor - np.log(size))), 1e-300)


def _log_pmf(y: Floats, predictor: Floats, size: Floats | float) -> Floats:
    whole = Odds.of_negative_binomial(y, size).log_pmf(predictor)
    return whole - np.log(_chance_of_any(predictor, size))
