"""Counts whose probability is `exp(t)^y / (1 + exp(t))^total`, at t = predictor + shift.

The binomial and the negative binomial both are, so Polya-Gamma variables make them normal.
"""

from abc import abstractmethod
from dataclasses import dataclass

import jax

from cnngp_jax._families.base import HostParameters, Parameters
from cnngp_jax._families.shared.count_integrals import Odds
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._families.shared.linked import LinkedFamily
from cnngp_jax._random.polya_gamma import series_polya_gamma
from cnngp_jax._types import Array, Floats


@dataclass(frozen=True)
class LogisticFamily(LinkedFamily):
    continuous = False

    @abstractmethod
    def total_and_shift(
        self, y: Array, exposure: Exposure[Array], parameters: Parameters
    ) -> tuple[Array, Array]: ...

    @abstractmethod
    def odds(self, y: Floats, exposure: Exposure, parameters: HostParameters) -> Odds:
        """The same law on the host."""

    def predictor_terms(
        self, y: Array, predictor: Array, exposure: Exposure[Array], parameters: Parameters
    ) -> Array:
        total, shift = self.total_and_shift(y, exposure, parameters)
        return y * (predictor + shift) - total * _softplus(predictor + shift)

    def as_normal(
        self, y: Array, parameters: Parameters, augmented: tuple[Array, ...]
    ) -> tuple[Array, Array]:
        value, precision = augmented
        return value, precision

    def augment(
        self,
        key: Array,
        y: Array,
        predictor: Array,
        exposure: Exposure[Array],
        parameters: Parameters,
        plan: tuple[Array, ...],
    ) -> tuple[Array, ...]:
        total, shift = self.total_and_shift(y, exposure, parameters)
        precision = self.polya_gamma(key, total, predictor + shift, plan)
        return (y - total / 2) / precision - shift, precision

    def polya_gamma(self, key: Array, total: Array, odds: Array, plan: tuple[Array, ...]) -> Array:
        return series_polya_gamma(key, total, odds)

    def slope_and_curvature(
        self, y: Floats, predictor: Floats, exposure: Exposure, parameters: HostParameters
    ) -> tuple[Floats, Floats]:
        shifted = predictor + exposure.offset
        return self.odds(y, exposure, parameters).slope_and_curvature(shifted)


# The derivative of JAX's own takes a logarithm, at five times the cost.
_softplus = jax.custom_jvp(lambda odds: jax.nn.softplus(odds))
_softplus.defjvps(lambda tangent, _, odds: tangent * jax.nn.sigmoid(odds))
