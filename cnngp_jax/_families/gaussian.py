"""Measurements with normal noise of variance `tau_sq`, perhaps after a transform."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from cnngp_jax._families.base import (
    DefaultPrior,
    Family,
    HostParameters,
    Parameters,
    PlainRegression,
    Sample,
)
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._families.shared.marginals import Link
from cnngp_jax._families.shared.normal_marginals import MeanMarginals, NormalMarginals
from cnngp_jax._families.shared.transforms import Transform
from cnngp_jax._types import Array, Bools, Floats
from cnngp_jax._xla import stored


def noise_prior(variance: float) -> DefaultPrior:
    """tau is half-normal, so the noise may vanish."""
    with jax.enable_x64(True):
        return DefaultPrior(dist.Gamma(0.5, 0.5 / variance), 0.2 * variance)


@dataclass(frozen=True)
class Gaussian(Family):
    transform: Transform | None = None  # on the formula's left side, where it is to be undone

    name, start_share, quadratic = "gaussian", 1.0, True
    noise_parameter = "tau_sq"

    def outside_support(self, y: Floats, exposure: Exposure) -> tuple[Bools, str]:
        return np.zeros(len(y), dtype=bool), "a number"

    def require_estimable(self, name: str, sample: Sample, coefficients: list[str]) -> None:
        if self.typical_variance(self.plain_regression(sample)) < 1e-26 * np.mean(sample.y**2):
            raise ValueError(
                f"The response {name!r} is an exact linear function of {coefficients}."
            )

    def plain_regression(self, sample: Sample) -> PlainRegression:
        basis, triangle = np.linalg.qr(sample.matrix)
        y = self.working_response(sample.y, sample.exposure)
        transform, coefficients = np.linalg.inv(triangle), basis.T @ y
        errors = y - basis @ coefficients
        variance = float(errors @ errors / (len(errors) - len(coefficients)))
        root = transform * np.sqrt(variance)
        return PlainRegression(transform @ coefficients, root, {"tau_sq": variance})

    def working_response(self, y: Floats, exposure: Exposure) -> Floats:
        return y - exposure.offset

    def typical_variance(self, plain: PlainRegression) -> float:
        return plain.parameters["tau_sq"]

    def default_priors(
        self, y: Floats, variance: float, first_release: bool
    ) -> dict[str, DefaultPrior]:
        return {"tau_sq": noise_prior(variance)}

    def predictor_terms(
        self, y: Array, predictor: Array, exposure: Exposure[Array], parameters: Parameters
    ) -> Array:
        return (y - predictor - exposure.offset) ** 2 * (-0.5 / parameters["tau_sq"])

    def parameter_terms(self, y: Array, parameters: Parameters) -> Array:
        return jnp.zeros_like(y) - stored(jnp.log(parameters["tau_sq"])) / 2

    def as_normal(
        self, y: Array, parameters: Parameters, augmented: tuple[Array, ...]
    ) -> tuple[Array, Array]:
        return y, 1 / parameters["tau_sq"]

    def slope_and_curvature(
        self, y: Floats, predictor: Floats, exposure: Exposure, parameters: HostParameters
    ) -> tuple[Floats, Floats]:
        precision = np.ones(len(y)) / parameters["tau_sq"]
        return (y - predictor - exposure.offset) * precision, precision

    def expansion_point(
        self, derivatives: Callable[[Floats], tuple[Floats, Floats]], mean: Floats, variance: Floats
    ) -> Floats:
        return mean

    @property
    def link(self) -> Link | None:
        return Link(self.transform.forward, self.transform.inverse) if self.transform else None

    def back_transformed(self, transform: Transform) -> Self:
        return replace(self, transform=transform)

    def reported(self, y: Floats) -> Floats:
        return y if self.transform is None else self.transform.inverse(y)

    def marginals(
        self, mean: Floats, variance: Floats, exposure: Exposure, parameters: HostParameters
    ) -> NormalMarginals:
        sd = np.sqrt(variance + parameters["tau_sq"])
        return NormalMarginals(mean + exposure.offset, sd, self.link)

    def simulate(
        self,
        rng: np.random.Generator,
        predictor: Floats,
        exposure: Exposure,
        parameters: HostParameters,
    ) -> Floats:
        noise = np.sqrt(parameters["tau_sq"]) * rng.standard_normal(predictor.shape)
        return self.reported(predictor + exposure.offset + noise)

    def signal_marginals(
        self, mean: Floats, variance: Floats, exposure: Exposure, parameters: HostParameters
    ) -> NormalMarginals:
        predictor = mean + exposure.offset, np.sqrt(variance)
        if self.transform is None:
            return NormalMarginals(*predictor)
        noise = np.broadcast_to(parameters["tau_sq"], mean.shape)
        return MeanMarginals(*predictor, self.link, transform=self.transform, noise=noise)

    def signal_given(
        self, predictor: Floats, exposure: Exposure, parameters: HostParameters
    ) -> Floats:
        shifted = predictor + exposure.offset
        return self.transform.mean(shifted, parameters["tau_sq"]) if self.transform else shifted
