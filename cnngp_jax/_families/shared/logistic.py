"""Counts whose probability is `exp(t)^y / (1 + exp(t))^total`, at t = predictor + shift.

The binomial and the negative binomial both are, so Polya-Gamma variables make them normal.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax.scipy.special import gammaln

from cnngp_jax._families.base import Family, HostParameters, Parameters, PlainRegression, Sample
from cnngp_jax._families.shared.copies import copied_counts
from cnngp_jax._families.shared.count_integrals import Odds, find_mode
from cnngp_jax._families.shared.separation import Separation, find_separation
from cnngp_jax._random.polya_gamma import series_polya_gamma
from cnngp_jax._types import Array, Bools, Floats, Ints

# A linear predictor as uncertain as this may have no estimate at all.
_SUSPECT_SD = 5.0


@dataclass(frozen=True)
class LogisticFamily(Family):
    @abstractmethod
    def total_and_shift(
        self, y: Array, exposure: Array, parameters: Parameters
    ) -> tuple[Array, Array | float]: ...

    @abstractmethod
    def log_ways(self, y: Array, total: Array, parameters: Parameters) -> Array:
        """The rest of the log probability, but for `-log(y!)`."""

    @abstractmethod
    def odds(self, y: Floats, exposure: Floats, parameters: HostParameters) -> Odds:
        """The same law on the host."""

    @abstractmethod
    def scoring_step(
        self, sample: Sample, predictor: Floats
    ) -> tuple[Floats, Floats, dict[str, float]]:
        """Each row's score and Fisher information, at the family's best parameters."""

    @abstractmethod
    def ends_and_average(self, sample: Sample) -> tuple[Ints, float]:
        """-1 for a row at the least count and 1 at the most; and the predictor of all as one."""

    def copied_rows(self, points: Floats, columns: Floats, responses: Floats) -> Bools:
        return copied_counts(points, columns, responses)

    def typical_variance(self, plain: PlainRegression) -> float:
        return 2.0

    def plain_regression(self, sample: Sample) -> PlainRegression:
        """Maximum likelihood or, where the covariates separate, the mode under a weak prior."""
        plain = self._reweighted_least_squares(sample, None)
        if np.sum((sample.matrix @ plain.root) ** 2, axis=1).max() < _SUSPECT_SD**2:
            return plain
        separation = find_separation(sample.matrix, *self.ends_and_average(sample))
        return self._reweighted_least_squares(sample, separation) if separation else plain

    def log_density(
        self, y: Array, predictor: Array, exposure: Array, parameters: Parameters
    ) -> Array:
        total, shift = self.total_and_shift(y, exposure, parameters)
        odds, ways = predictor + shift, self.log_ways(y, total, parameters)
        return ways - gammaln(y + 1) + y * odds - total * jax.nn.softplus(odds)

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
        exposure: Array,
        parameters: Parameters,
        plan: tuple[Array, ...],
    ) -> tuple[Array, ...]:
        total, shift = self.total_and_shift(y, exposure, parameters)
        precision = self.polya_gamma(key, total, predictor + shift, plan)
        return (y - total / 2) / precision - shift, precision

    def polya_gamma(self, key: Array, total: Array, odds: Array, plan: tuple[Array, ...]) -> Array:
        return series_polya_gamma(key, total, odds)

    def slope_and_curvature(
        self, y: Floats, predictor: Floats, exposure: Floats, parameters: HostParameters
    ) -> tuple[Floats, Floats]:
        shifted = self.exposure.shifted(predictor, exposure)
        return self.odds(y, exposure, parameters).slope_and_curvature(shifted)

    def expansion_point(
        self, derivatives: Callable[[Floats], tuple[Floats, Floats]], mean: Floats, variance: Floats
    ) -> Floats:
        return find_mode(derivatives, mean, variance)

    def _reweighted_least_squares(
        self, sample: Sample, separation: Separation | None
    ) -> PlainRegression:
        basis, triangle = np.linalg.qr(sample.matrix)
        transform = np.linalg.inv(triangle)
        coefficients = basis.T @ self.working_response(sample.y, sample.exposure)
        # The ridge keeps the estimate finite until any separation is known.
        precision, shift = 1e-4 / len(basis) * np.eye(len(triangle)), np.zeros(len(triangle))
        if separation:
            precision += transform.T @ separation.precision @ transform
            shift = separation.mean @ separation.precision @ transform
        for _ in range(25):
            score, weights, own = self.scoring_step(sample, np.clip(basis @ coefficients, -30, 30))
            information = basis.T * weights @ basis + precision
            step = np.linalg.solve(information, basis.T @ score + shift - precision @ coefficients)
            coefficients += step / max(1, np.abs(basis @ step).max() / 3)
            if step @ information @ step < 1e-8:
                break
        root = transform @ np.linalg.cholesky(np.linalg.inv(information))
        return PlainRegression(transform @ coefficients, root, own, separation)
