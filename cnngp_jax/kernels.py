"""Covariance functions, as pytrees whose leaves are their parameters."""

from dataclasses import dataclass, fields
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._types import Array

__all__ = ["Exponential", "Kernel"]


@dataclass(frozen=True, kw_only=True)
class Kernel:
    """A stationary covariance, `sigma_sq * profile(phi * distance)`."""

    sigma_sq: Array = 1.0
    phi: Array = 1.0

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def profile(self, distance: Array) -> Array:
        """The correlation at a distance already multiplied by `phi`."""
        raise NotImplementedError

    def correlation(self, lags: Array) -> Array:
        """The correlation at coordinate differences `lags`, of shape (dimensions, ...)."""
        return self.profile(self.phi * jnp.sqrt(sum(lag * lag for lag in lags)))

    def _check(self) -> None:
        """Refuse parameters that are known, before any tracing, not to be positive."""
        for name, value in vars(self).items():
            if not isinstance(value, jax.core.Tracer) and not np.all(np.asarray(value) > 0):
                raise ValueError(f"The kernel's {name} must be positive, not {value}.")

    def _same_kind(self, other: "Kernel") -> bool:
        return str(jax.tree.structure(self)) == str(jax.tree.structure(other))

    def _vector(self) -> Array:
        """The correlation parameters: every leaf but `sigma_sq`."""
        leaves = jax.tree.leaves(self)[1:]
        return (np if all(isinstance(leaf, float) for leaf in leaves) else jnp).array(leaves)

    def _unconstrained(self) -> Array:
        return np.log(self._vector())

    def _at(self, unconstrained: Array) -> Self:
        """The inverse of `_unconstrained`."""
        leaves = [self.sigma_sq, *np.exp(unconstrained).tolist()]
        return jax.tree.unflatten(jax.tree.structure(self), leaves)

    def _flatten(self) -> tuple[list[Any], None]:
        return [getattr(self, field.name) for field in fields(self)], None

    @classmethod
    def _unflatten(cls, _: None, leaves: Any) -> Self:
        kernel = object.__new__(cls)
        vars(kernel).update(zip((field.name for field in fields(cls)), leaves, strict=True))
        return kernel


@dataclass(frozen=True, kw_only=True)
class Exponential(Kernel):
    """`sigma_sq * exp(-phi * distance)`."""

    def profile(self, distance: Array) -> Array:
        return jnp.exp(-distance)
