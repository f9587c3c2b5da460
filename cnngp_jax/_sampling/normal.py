"""Draws from the normal conditionals of coefficients and loadings."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def draw_beta_step(key: Array, target: Target, beta: Array, precision: Array, pull: Array) -> Array:
    """The change in beta, given the likelihood's precision and gradient at `beta`."""
    factor = jnp.linalg.cholesky(precision + target.beta_precision)
    pull = pull + target.beta_shift - target.beta_precision @ beta
    standard = solve_triangular(factor, pull, lower=True) + jax.random.normal(key, beta.shape)
    return solve_triangular(factor, standard, lower=True, trans=1)


def draw_normal(key: Array, precision: Array, pull: Array) -> Array:
    return pull / precision + jax.random.normal(key) / jnp.sqrt(precision)
