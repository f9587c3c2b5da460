"""Measurements with normal noise of variance `tau_sq`, perhaps after a transform."""

import re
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
from cnngp_jax._families.shared import copies
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._families.shared.marginals import Link
from cnngp_jax._families.shared.normal_marginals import NormalMarginals
from cnngp_jax._types import Array, Bools, Floats, Ints
from cnngp_jax._xla import stored

_UNDOABLE = {
    "log": Link(np.log, np.exp),
    "log10": Link(np.log10, lambda value: 10.0**value),
    "log2": Link(np.log2, np.exp2),
    "log1p": Link(np.log1p, np.expm1),
    "sqrt": Link(np.sqrt, lambda value: np.maximum(value, 0) ** 2),
}


def noise_prior(variance: float) -> DefaultPrior:
    """tau is half-normal, so the noise may vanish."""
    with jax.enable_x64(True):
        return DefaultPrior(dist.Gamma(0.5, 0.5 / variance), 0.2 * variance)


@dataclass(frozen=True)
class Gaussian(Family):
    transform: Link | None = None  # on the formula's left side, where it is to be undone

    name, start_share, quadratic = "gaussian", 1.0, True
    noise_parameter = "tau_sq"

    def outside_support(self, y: Floats, exposure: Exposure) -> tuple[Bools, str]:
        return np.zeros(len(y), dtype=bool), "a number"

    def require_estimable(self, name: str, sample: Sample, coefficients: list[str]) -> None:
        if self.typical_variance(self.plain_regression(sample)) < 1e-26 * np.mean(sample.y**2):
            raise ValueError(
                f"The response {name!r} is an exact linear function of {coefficients}."
            )

    def copied_rows(self, points: Floats, columns: Floats, responses: Floats) -> Bools:
        return copies.copied_measurements(points, columns, responses)

    def noiseless_repeats(self, site_index: Ints, sample: Sample) -> Bools:
        return copies.noiseless_repeats(
            site_index, sample.matrix, sample.y - sample.exposure.offset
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
        return self.transform

    def back_transformed(self, response: str) -> Self:
        call = re.fullmatch(r"(?:np\.)?(\w+)\(([\w.]+|`[^`]+`)\)", response)
        if call and call[1] in _UNDOABLE:
            return replace(self, transform=_UNDOABLE[call[1]])
        if "(" in response:
            known = ", ".join(_UNDOABLE)
            raise ValueError(f"Cannot undo {response}: back_transform knows {known} of one column.")
        return self

    def reported(self, y: Floats) -> Floats:
        return y if self.transform is None else self.transform.inverse(y)

    def marginals(
        self, mean: Floats, variance: Floats, exposure: Exposure, parameters: HostParameters
    ) -> NormalMarginals:
        sd = np.sqrt(variance + parameters["tau_sq"])
        return NormalMarginals(mean + exposure.offset, sd, self.transform)

    def simulate(
        self,
        rng: np.random.Generator,
        predictor: Floats,
        exposure: Exposure,
        parameters: HostParameters,
    ) -> Floats:
        noise = np.sqrt(parameters["tau_sq"]) * rng.standard_normal(predictor.shape)
        return self.reported(predictor + exposure.offset + noise)
