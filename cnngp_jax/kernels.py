"""Covariance functions. Add two with `+`; subclass `Kernel` to write your own."""

from cnngp_jax._kernels.base import Kernel
from cnngp_jax._kernels.matern import Matern
from cnngp_jax._kernels.simple import Exponential, Spherical, SquaredExponential

__all__ = ["Exponential", "Kernel", "Matern", "Spherical", "SquaredExponential"]
