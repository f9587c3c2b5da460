"""The default prior of the space-time variance, where each row is a single trial."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from cnngp_jax._types import Array

_LOGISTIC_VARIANCE = np.pi**2 / 3


class BinaryVariance(Distribution):
    """sigma is exponential with mean `scale`, times a factor that falls with sigma.

    A rough process can stand in for the logistic noise, and all else then grows in proportion at
    little cost in likelihood. Under a flat prior that growth gains volume for each of the `count`
    coefficients, which would carry the chains off. The factor takes that gain back.
    """

    arg_constraints: ClassVar = {"scale": constraints.positive, "count": constraints.nonnegative}
    support = constraints.positive

    def __init__(self, scale: float, count: float) -> None:
        self.scale, self.count = scale, count
        super().__init__()

    def log_prob(self, value: Array) -> Array:
        """Up to a constant."""
        plain = -jnp.sqrt(value) / self.scale - jnp.log(value) / 2
        return plain - self.count * jnp.log1p(value / _LOGISTIC_VARIANCE) / 2
