"""Kernels with a one-line profile."""

import jax.numpy as jnp

from cnngp_jax._kernels.base import Kernel
from cnngp_jax._types import Array


class Exponential(Kernel):
    """`sigma_sq * exp(-phi * d)`."""

    def profile(self, distance: Array) -> Array:
        return jnp.exp(-distance)


class SquaredExponential(Kernel):
    """`sigma_sq * exp(-(phi * d)^2)`."""

    def profile(self, distance: Array) -> Array:
        return jnp.exp(-(distance**2))

    @property
    def _smooth(self) -> bool:
        return True


class Spherical(Kernel):
    """`sigma_sq * (1 - 1.5 phi d + 0.5 (phi d)^3)` up to `d = 1 / phi`, and zero beyond."""

    def profile(self, distance: Array) -> Array:
        inside = jnp.minimum(distance, 1)
        return 1 - 1.5 * inside + 0.5 * inside**3

    def _check(self, dimensions: int | None = None) -> None:
        super()._check(dimensions)
        if (dimensions or 0) > 3:
            raise ValueError("The spherical kernel is a covariance in at most three dimensions.")
