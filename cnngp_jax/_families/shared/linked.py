"""What the families share whose mean is a curved function of the linear predictor."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from cnngp_jax._families.base import DefaultPrior, Family, PlainRegression, Sample
from cnngp_jax._families.shared.count_integrals import find_mode
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._families.shared.marginals import Link
from cnngp_jax._families.shared.separation import Separation, find_separation
from cnngp_jax._types import Bools, Floats, Ints

LOG = Link(np.log, np.exp)
# A linear predictor as uncertain as this may have no estimate at all.
_SUSPECT_SD = 5.0


@dataclass(frozen=True)
class LinkedFamily(Family):
    @abstractmethod
    def scoring_step(
        self, sample: Sample, predictor: Floats
    ) -> tuple[Floats, Floats, dict[str, float]]:
        """Each row's score and Fisher information, at the family's best parameters."""

    def ends_and_average(self, sample: Sample) -> tuple[Ints, float]:
        """-1 for a row at the least value and 1 at the most; and the predictor of all as one."""
        return np.zeros(len(sample.y), int), 0.0

    def require_estimable(self, name: str, sample: Sample, coefficients: list[str]) -> None:
        """Any values that vary will do."""

    def typical_variance(self, plain: PlainRegression) -> float:
        return 2.0

    def plain_regression(self, sample: Sample) -> PlainRegression:
        """Maximum likelihood or, where the covariates separate, the mode under a weak prior."""
        plain = self._reweighted_least_squares(sample, None)
        if np.sum((sample.matrix @ plain.root) ** 2, axis=1).max() < _SUSPECT_SD**2:
            return plain
        separation = find_separation(sample.matrix, *self.ends_and_average(sample))
        return self._reweighted_least_squares(sample, separation) if separation else plain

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
        start = basis @ coefficients
        bounds = (min(-30, start.min() - 10), max(30, start.max() + 10))
        # The ridge keeps the estimate finite until any separation is known.
        precision, shift = 1e-4 / len(basis) * np.eye(len(triangle)), np.zeros(len(triangle))
        if separation:
            precision += transform.T @ separation.precision @ transform
            shift = separation.mean @ separation.precision @ transform
        for _ in range(25):
            score, weights, own = self.scoring_step(sample, np.clip(basis @ coefficients, *bounds))
            information = basis.T * weights @ basis + precision
            step = np.linalg.solve(information, basis.T @ score + shift - precision @ coefficients)
            coefficients += step / max(1, np.abs(basis @ step).max() / 3)
            if step @ information @ step < 1e-8:
                break
        root = transform @ np.linalg.cholesky(np.linalg.inv(information))
        return PlainRegression(transform @ coefficients, root, own, separation)


@dataclass(frozen=True)
class LogLinkCounts(LinkedFamily):
    continuous = False

    def outside_support(self, y: Floats, exposure: Exposure) -> tuple[Bools, str]:
        return (y < 0) | (y % 1 != 0), "a whole number from 0"

    def working_response(self, y: Floats, exposure: Exposure) -> Floats:
        return np.log(y + 0.5) - exposure.offset

    def ends_and_average(self, sample: Sample) -> tuple[Ints, float]:
        return -1 * (sample.y == 0), np.log(sample.y.sum()) - logsumexp(sample.exposure.offset)

    @property
    def link(self) -> Link:
        return LOG

    def predictor_variance(self, draws: Floats) -> Floats:
        """No more than lets the normal's exponential overshoot the draws' by chance.

        Zeros bound a log mean from above only, and its long lower tail would inflate the mean.
        """
        ratios = np.exp(np.minimum(draws - draws.mean(axis=1, keepdims=True), 300))
        most = ratios.mean(axis=1) + 3 * ratios.std(axis=1) / np.sqrt(ratios.shape[1])
        return np.minimum(draws.var(axis=1), 2 * np.log(np.maximum(most, 1)))


def best_dispersion(log_densities: Callable[[float], Floats], most: float = 20.0) -> float:
    """`most` bounds its logarithm."""

    def cost(log_value: float) -> float:
        return -float(log_densities(np.exp(log_value)).sum())

    return float(np.exp(minimize_scalar(cost, bounds=(-7, most), options={"xatol": 1e-3}).x))


def dispersion_prior(scale: float) -> DefaultPrior:
    """1 / sqrt(dispersion) is half-normal, so the noise may vanish."""
    with jax.enable_x64(True):
        return DefaultPrior(dist.InverseGamma(0.5, scale), 10 * scale)
