"""Covariance functions. Add two with `+`; subclass `Kernel` to write your own."""

from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.profiles import Exponential, Matern, Spherical, SquaredExponential

__all__ = ["Exponential", "Kernel", "Matern", "Spherical", "SquaredExponential"]
