"""Measurements with outliers: noise of scale sqrt(`tau_sq`), with `df` degrees of freedom."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special as traced
from scipy.special import betaln, stdtr

from cnngp_jax._families.base import (
    DefaultPrior,
    Family,
    HostParameters,
    Parameters,
    PlainRegression,
    Sample,
)
from cnngp_jax._families.gaussian import Gaussian, noise_prior
from cnngp_jax._families.shared.continuous_marginals import ContinuousMarginals
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._families.shared.marginals import Link
from cnngp_jax._families.shared.quadrature import Transition
from cnngp_jax._random.gamma import standard_gammas
from cnngp_jax._types import Array, Bools, Floats
from cnngp_jax._xla import stored

# From where a prediction still has an sd, to where the noise is all but normal.
_LEAST_DF, _MOST_DF = 2.1, 100.0


@dataclass(frozen=True)
class StudentT(Family):
    name, noise_parameter = "student_t", "tau_sq"

    def outside_support(self, y: Floats, exposure: Exposure) -> tuple[Bools, str]:
        return np.zeros(len(y), dtype=bool), "a number"

    def require_estimable(self, name: str, sample: Sample, coefficients: list[str]) -> None:
        Gaussian().require_estimable(name, sample, coefficients)

    def plain_regression(self, sample: Sample) -> PlainRegression:
        """Maximum likelihood, by least squares with ever better weights."""
        y, weights, choices = (
            sample.y - sample.exposure.offset,
            np.ones(len(sample.y)),
            np.geomspace(_LEAST_DF, _MOST_DF, 12),
        )
        floor = 1e-6 * Gaussian().plain_regression(sample).parameters["tau_sq"]
        for _ in range(20):
            root = np.sqrt(weights)
            plain = Gaussian().plain_regression(
                Sample(root * y, root[:, None] * sample.matrix, Exposure.neutral(len(y)))
            )
            errors, tau_sq = (
                y - sample.matrix @ plain.coefficients,
                max(plain.parameters["tau_sq"], floor),
            )
            df = choices[np.argmax([_log_density(errors, tau_sq, each).sum() for each in choices])]
            weights = (df + 1) / (df + errors**2 / tau_sq)
        own = {"tau_sq": tau_sq, "df": float(df)}
        return PlainRegression(plain.coefficients, plain.root * np.sqrt((df + 3) / (df + 1)), own)

    def working_response(self, y: Floats, exposure: Exposure) -> Floats:
        return y - exposure.offset

    def typical_variance(self, plain: PlainRegression) -> float:
        return plain.parameters["tau_sq"]

    def default_priors(
        self, y: Floats, variance: float, first_release: bool
    ) -> dict[str, DefaultPrior]:
        with jax.enable_x64(True):
            df = DefaultPrior(dist.LogUniform(_LEAST_DF, _MOST_DF), 6.0)
        return {"tau_sq": noise_prior(variance), "df": df}

    def predictor_terms(
        self, y: Array, predictor: Array, exposure: Exposure[Array], parameters: Parameters
    ) -> Array:
        df, squares = parameters["df"], (y - predictor - exposure.offset) ** 2
        return -(df + 1) / 2 * jnp.log1p(squares / (df * parameters["tau_sq"]))

    def parameter_terms(self, y: Array, parameters: Parameters) -> Array:
        df, tau_sq = parameters["df"], parameters["tau_sq"]
        constant = traced.gammaln((df + 1) / 2) - traced.gammaln(df / 2) - jnp.log(df * tau_sq) / 2
        return jnp.zeros_like(y) + stored(constant)

    def widest_smoothing(self, parameters: Parameters) -> Array:
        return 1.2 * jnp.sqrt(parameters["tau_sq"])

    def least_curvature(self, y: Floats, predictor: Floats, sd: Floats, slope: Floats) -> Floats:
        """A heavy tail is flat, so no step along it may go past the row's own value."""
        errors = y - predictor
        return slope * errors / (errors**2 + 1e-4 * sd**2)

    def normal_errors(self, key: Array, errors: Array, parameters: Parameters) -> Array:
        df = parameters["df"]
        gammas = standard_gammas(key, jnp.full(errors.shape, (df + 1) / 2))
        return errors * jnp.sqrt(2 * gammas / (df + errors**2))

    def slope_and_curvature(
        self, y: Floats, predictor: Floats, exposure: Exposure, parameters: HostParameters
    ) -> tuple[Floats, Floats]:
        """The curvature is that of the parabola which stays below the log density."""
        df, errors = parameters["df"], y - predictor - exposure.offset
        weights = (df + 1) / (df * parameters["tau_sq"] + errors**2)
        return weights * errors, weights

    def expansion_point(
        self, derivatives: Callable[[Floats], tuple[Floats, Floats]], mean: Floats, variance: Floats
    ) -> Floats:
        point = mean
        for _ in range(10):
            slope, curvature = derivatives(point)
            point = point + (slope - (point - mean) / variance) / (curvature + 1 / variance)
        return point

    @property
    def link(self) -> None:
        return None

    def marginals(
        self, mean: Floats, variance: Floats, exposure: Exposure, parameters: HostParameters
    ) -> ContinuousMarginals:
        own = (np.broadcast_to(parameters[name], mean.shape) for name in ("tau_sq", "df"))
        return StudentTMarginals(mean + exposure.offset, np.sqrt(variance), *own)

    def simulate(
        self,
        rng: np.random.Generator,
        predictor: Floats,
        exposure: Exposure,
        parameters: HostParameters,
    ) -> Floats:
        noise = np.sqrt(parameters["tau_sq"]) * rng.standard_t(parameters["df"], predictor.shape)
        return predictor + exposure.offset + noise


@dataclass(frozen=True)
class StudentTMarginals(ContinuousMarginals):
    tau_sq: Floats
    df: Floats

    link = Link(np.positive, np.positive)

    def stretch(self, linked: Floats) -> float:
        return 1.0

    def moments(self) -> tuple[Floats, Floats]:
        with np.errstate(divide="ignore"):
            noise = self.tau_sq * self.df / np.maximum(self.df - 2, 0)
        return self.location, np.sqrt(self.scale**2 + noise)

    def log_density_given(self, values: Floats, predictor: Floats) -> Floats:
        return _log_density(values - predictor, self.tau_sq, self.df)

    def cdf_given(self, values: Floats, upper: bool, predictor: Floats) -> Floats:
        return stdtr(self.df, (-1 if upper else 1) * (values - predictor) / np.sqrt(self.tau_sq))

    def transition(self, values: Floats) -> Transition:
        return Transition(values, np.sqrt(self.tau_sq))


def _log_density(errors: Floats, tau_sq: Floats | float, df: Floats | float) -> Floats:
    constant = -betaln(0.5, df / 2) - np.log(df * tau_sq) / 2
    return constant - (df + 1) / 2 * np.log1p(errors**2 / (df * tau_sq))
