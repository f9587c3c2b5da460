"""The named kernels, each by its correlation at a scaled distance.

JAX has no Bessel K, so a Matern kernel of general smoothness is tabulated from an integral.
"""

from numbers import Real
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from cnngp_jax._gp.kernel import FixedFields, Kernel, Number
from cnngp_jax._runtime.types import Array

MAX_SMOOTHNESS = 20.0
CLOSED_FORMS = (0.5, 1.5, 2.5)

# The table holds a polynomial for each piece of log(distance) between these bounds.
_LOW, _HIGH, _PIECES, _TERMS = -19.0, 5.0, 48, 14
_WIDTH = (_HIGH - _LOW) / _PIECES
_CHEBYSHEV = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
_DISTANCES = np.exp(_LOW + _WIDTH * (np.arange(_PIECES)[:, None] + (_CHEBYSHEV + 1) / 2))
_TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_CHEBYSHEV, _TERMS - 1))
_STEP = 0.15
_NODES = np.arange(2 * _LOW - 6, 5, _STEP)
# The correlation is the mean of exp(-d^2 / 4u) over u ~ Gamma(nu). The trapezoid rule in log u
# converges geometrically, and only its weights depend on nu.
_INTEGRANDS = _TO_COEFFICIENTS @ np.exp(-(_DISTANCES[..., None] ** 2) / (4 * np.exp(_NODES)))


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


class Matern(Kernel):
    """`sigma_sq * 2^(1 - nu) / Gamma(nu) * (phi d)^nu * K_nu(phi d)`, as in spNNGP.

    Args:
        nu: The smoothness, at most 20. The numbers 0.5, 1.5 and 2.5 use closed forms.
    """

    nu: Number = 1.5

    def profile(self, distance: Array) -> Array:
        if not self._static():
            return _general(jnp.asarray(distance), self.nu)
        nu = cast(float, self.nu)
        polynomial = {0.5: 1, 1.5: 1 + distance, 2.5: 1 + distance + distance**2 / 3}[nu]
        return polynomial * jnp.exp(-distance)

    @property
    def _smooth(self) -> bool:
        return not self._static() or cast(float, self.nu) > 1

    def _static(self) -> FixedFields:
        # Once a leaf, nu stays one, even where its value happens to have a closed form.
        closed = isinstance(self.nu, Real) and self.nu in CLOSED_FORMS
        return vars(self).get("_fixed", (("nu", float(self.nu)),) if closed else ())

    def _check(self, dimensions: int | None = None) -> None:
        super()._check(dimensions)
        if not isinstance(self.nu, jax.core.Tracer) and np.any(
            np.asarray(self.nu) > MAX_SMOOTHNESS
        ):
            raise ValueError(f"nu can be at most {MAX_SMOOTHNESS:g}; use SquaredExponential.")


def _general(distance: Array, nu: Number) -> Array:
    # Copies, because JAX remembers a constant array in the precision in which it first saw it.
    nodes, integrands = _NODES.astype(distance.dtype), _INTEGRANDS.astype(distance.dtype)
    # Clipped, because the edges of an anchor's range may lie past the limit that priors keep to.
    nu = jnp.minimum(nu, 2 * MAX_SMOOTHNESS)
    weights = _STEP * jnp.exp(nu * nodes - np.exp(nodes) - gammaln(nu))
    table = (integrands @ weights).T
    log_distance = jnp.log(jnp.maximum(distance, 1e-30))
    place = (jnp.clip(log_distance, _LOW, _HIGH) - _LOW) / _WIDTH
    piece = jnp.minimum(place.astype(jnp.uint32), _PIECES - 1)
    x = 2 * (place - piece) - 1
    ahead, further = 0.0, 0.0
    for row in table[:0:-1]:
        ahead, further = row.at[piece].get(mode="clip") + 2 * x * ahead - further, ahead
    value = table[0].at[piece].get(mode="clip") + x * ahead - further
    # Below the table, 1 - correlation follows its leading power of the distance.
    shrink = jnp.exp(2 * jnp.minimum(nu, 1) * jnp.minimum(log_distance - _LOW, 0))
    return jnp.where(distance > 0, 1 - (1 - value) * shrink, 1.0)
