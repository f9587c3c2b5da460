"""Shares with a mean mu and a variance mu (1 - mu) / (1 + `dispersion`), under the logit link."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special as traced
from scipy.special import betainc, betaln, digamma, expit, logit, polygamma

from cnngp_jax._families.base import DefaultPrior, HostParameters, Parameters, Sample
from cnngp_jax._families.shared.continuous_marginals import ContinuousMarginals
from cnngp_jax._families.shared.count_integrals import over_normal
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._families.shared.linked import LinkedFamily, best_dispersion, dispersion_prior
from cnngp_jax._families.shared.marginals import Link
from cnngp_jax._families.shared.quadrature import Transition
from cnngp_jax._types import Array, Bools, Floats
from cnngp_jax._xla import stored

_LOGIT = Link(logit, expit)


@dataclass(frozen=True)
class Beta(LinkedFamily):
    name, noise_parameter = "beta", "dispersion"

    def outside_support(self, y: Floats, exposure: Exposure) -> tuple[Bools, str]:
        return (y <= 0) | (y >= 1), "strictly between 0 and 1"

    def working_response(self, y: Floats, exposure: Exposure) -> Floats:
        """Drawn in a little, since a share can be vanishingly small where its mean is not."""
        edge = 0.01 * np.median(np.minimum(y, 1 - y))
        return logit((y + edge) / (1 + 2 * edge)) - exposure.offset

    def scoring_step(
        self, sample: Sample, predictor: Floats
    ) -> tuple[Floats, Floats, dict[str, float]]:
        y, _, (_, offset) = sample
        total = best_dispersion(lambda total: _log_density(y, predictor + offset, total))
        derivatives = self.slope_and_curvature(
            y, predictor, sample.exposure, {"dispersion": np.array(total)}
        )
        return *derivatives, {"dispersion": total}

    def default_priors(
        self, y: Floats, variance: float, first_release: bool
    ) -> dict[str, DefaultPrior]:
        return {"dispersion": dispersion_prior(0.25 / (y.mean() * (1 - y.mean())))}

    def start_from_noise(self, y: Floats, noise_variance: float) -> dict[str, float]:
        return {"dispersion": (1 + 1 / noise_variance) / float(np.mean(y * (1 - y)) + 1e-12)}

    def predictor_terms(
        self, y: Array, predictor: Array, exposure: Exposure[Array], parameters: Parameters
    ) -> Array:
        a, b = (
            parameters["dispersion"] * jax.nn.sigmoid(side * (predictor + exposure.offset))
            for side in (1, -1)
        )
        return a * jnp.log(y) + b * jnp.log1p(-y) - traced.gammaln(a) - traced.gammaln(b)

    def parameter_terms(self, y: Array, parameters: Parameters) -> Array:
        return jnp.zeros_like(y) + stored(traced.gammaln(parameters["dispersion"]))

    def slope_and_curvature(
        self, y: Floats, predictor: Floats, exposure: Exposure, parameters: HostParameters
    ) -> tuple[Floats, Floats]:
        """The curvature is the expected one, as the observed can be negative."""
        a, b = _shapes(predictor + exposure.offset, parameters["dispersion"])
        speed = a * b / (a + b)
        slope = speed * (logit(y) - digamma(a) + digamma(b))
        return slope, speed**2 * (polygamma(1, a) + polygamma(1, b))

    @property
    def link(self) -> Link:
        return _LOGIT

    def marginals(
        self, mean: Floats, variance: Floats, exposure: Exposure, parameters: HostParameters
    ) -> ContinuousMarginals:
        total = np.broadcast_to(parameters["dispersion"], mean.shape)
        return BetaMarginals(mean + exposure.offset, np.sqrt(variance), total)

    def simulate(
        self,
        rng: np.random.Generator,
        predictor: Floats,
        exposure: Exposure,
        parameters: HostParameters,
    ) -> Floats:
        return rng.beta(*_shapes(predictor + exposure.offset, parameters["dispersion"]))


@dataclass(frozen=True)
class BetaMarginals(ContinuousMarginals):
    total: Floats  # of the two shapes

    link = _LOGIT

    def stretch(self, linked: Floats) -> Floats:
        return expit(linked) * expit(-linked)

    def moments(self) -> tuple[Floats, Floats]:
        mean, square = self._mean_share(1), self._mean_share(2)
        return mean, np.sqrt(np.maximum((mean - square) / (1 + self.total) + square - mean**2, 0))

    def log_density_given(self, values: Floats, predictor: Floats) -> Floats:
        return _log_density(values, predictor, self.total)

    def cdf_given(self, values: Floats, upper: bool, predictor: Floats) -> Floats:
        (a, b), share = _shapes(predictor, self.total), np.clip(values, 0, 1)
        return betainc(b, a, 1 - share) if upper else betainc(a, b, share)

    def transition(self, values: Floats) -> Transition:
        a, b = (self.total * np.clip(share, 0, 1) + 0.3 for share in (values, 1 - values))
        return Transition(np.log(a / b), np.minimum(np.sqrt(1 / a + 1 / b), 1))

    def _mean_share(self, power: int) -> Floats:
        return self.by_rows(
            lambda some, _: over_normal(lambda t: expit(t) ** power, some.location, some.scale)
        )


def _shapes(predictor: Floats, total: Floats | float) -> tuple[Floats, Floats]:
    predictor = np.clip(predictor, -300, 300)
    return total * expit(predictor), total * expit(-predictor)


def _log_density(y: Floats, predictor: Floats, total: Floats | float) -> Floats:
    a, b = _shapes(predictor, total)
    return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - betaln(a, b)
