"""Tools for the one-dimensional conditionals of the variances."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax

from cnngp_jax._kernels.base import is_angle
from cnngp_jax._sampling.target import Prior
from cnngp_jax._types import Array

_SLICE_WIDTH = 6.0
_SLICE_SHRINKS = 48


def log_prior_of_log(prior: Prior, log_value: Array) -> Array:
    """The prior density of a positive parameter's logarithm."""
    value = jnp.exp(log_value)
    return jnp.where(prior.support(value), prior.log_prob(value) + log_value, -jnp.inf)


def log_prior_of_free(name: str, prior: Prior, free: Array) -> Array:
    """The prior density of any parameter, on the scale on which it is sampled."""
    if is_angle(name):
        return jnp.where(prior.support(free), prior.log_prob(free), -jnp.inf)
    return log_prior_of_log(prior, free)


def slice_step(key: Array, log_density: Callable[[Array], Array], start: Array) -> Array:
    """Slice sampling by shrinkage (Neal 2003). On a log scale one wide bracket suits all data."""
    uniforms = jax.random.uniform(key, (_SLICE_SHRINKS + 2,))
    left = start - _SLICE_WIDTH * uniforms[-2]

    # Where the bracket shrinks to does not depend on the density, so all tries are made at once.
    def shrink(bracket: tuple[Array, Array], uniform: Array) -> tuple[tuple[Array, Array], Array]:
        left, right = bracket
        point = left + (right - left) * uniform
        return (
            jnp.where(point < start, point, left),
            jnp.where(point < start, right, point),
        ), point

    points = lax.scan(shrink, (left, left + _SLICE_WIDTH), uniforms[:-2])[1]
    densities = log_density(jnp.append(points, start))
    inside = densities[:-1] > densities[-1] + jnp.log(uniforms[-1])
    return jnp.where(inside.any(), points[jnp.argmax(inside)], start)


def gamma_tries(key: Array, shape: Array) -> tuple[Array, Array]:
    """Marsaglia and Tsang's (2000) candidates for shapes from one up, and which are accepted."""
    uniform, radius, angle = 1 - jax.random.uniform(key, (3, *shape.shape))
    normal, d = jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * jnp.pi * angle), shape - 1 / 3
    cube = (1 + normal / jnp.sqrt(9 * d)) ** 3
    return d * cube, jnp.log(uniform) < normal**2 / 2 + d * (1 - cube + jnp.log(cube))


def standard_gamma(key: Array, shape: Array) -> Array:
    """One draw, without the loops that make `jax.random.gamma` slow to compile and to run.

    Each of 16 tries succeeds with probability above 0.95, so all fail less than once in 10^20.
    """
    candidates, accepted = gamma_tries(key, jnp.full(16, shape))
    return candidates[jnp.argmax(accepted)]


def draw_variance(key: Array, prior: Prior, current: Array, count: Array, squares: Array) -> Array:
    """Update the variance of `count` centred normals whose squares sum to `squares`."""
    if prior is None:
        return current
    if type(prior) is dist.InverseGamma:
        return (prior.rate + squares / 2) / standard_gamma(key, prior.concentration + count / 2)

    def log_density(log_variance: Array) -> Array:
        likelihood = -(count * log_variance + squares * jnp.exp(-log_variance)) / 2
        return likelihood + log_prior_of_log(prior, log_variance)

    return jnp.exp(slice_step(key, log_density, jnp.log(current)))
