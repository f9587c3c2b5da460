"""Tools for the one-dimensional conditionals of the variances."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax

from cnngp_jax._kernels.base import is_angle
from cnngp_jax._random.gamma import standard_gamma
from cnngp_jax._sampling.covariance import Covariance, Prior
from cnngp_jax._types import Array, Scalar

_SLICE_WIDTH = 16.0
_SLICE_SHRINKS = 48


def log_prior_of_log(prior: Prior, log_value: Array) -> Array:
    """The prior density of a positive parameter's logarithm. A held parameter has none."""
    if prior is None:
        return jnp.zeros_like(log_value)
    value = jnp.exp(log_value)
    return jnp.where(prior.support(value), prior.log_prob(value) + log_value, -jnp.inf)


def log_prior_of_free(name: str, prior: Prior, free: Array) -> Array:
    """The prior density of any parameter, on the scale on which it is sampled."""
    if prior is not None and is_angle(name):
        return jnp.where(prior.support(free), prior.log_prob(free), -jnp.inf)
    return log_prior_of_log(prior, free)


def theta_log_prior(covariance: Covariance, theta: Array) -> Array:
    free = covariance.free_at(theta).items()
    own = sum(log_prior_of_free(name, covariance.priors[name], value) for name, value in free)
    if covariance.distinctness is not None:
        own += covariance.distinctness.log_prior(covariance.kernel_at(theta))
    return own + covariance.order_log_prior(theta)


def slice_step(key: Array, log_density: Callable[[Array], Array], start: Scalar) -> Scalar:
    """Slice sampling by shrinkage (Neal 2003). On a log scale one wide bracket suits all data.

    `log_density` is given all the tries at once.
    """
    uniforms = jax.random.uniform(key, (_SLICE_SHRINKS + 2,))
    left = start - _SLICE_WIDTH * uniforms[-2]

    # Where the bracket shrinks to does not depend on the density.
    def shrink(
        bracket: tuple[jax.Array, jax.Array], uniform: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        left, right = bracket
        point = left + (right - left) * uniform
        return (
            jnp.where(point < start, point, left),
            jnp.where(point < start, right, point),
        ), point

    points = lax.scan(shrink, (left, left + _SLICE_WIDTH), uniforms[:-2])[1]
    densities = log_density(jnp.append(points, start))
    inside = densities[:-1] > densities[-1] + jnp.log(uniforms[-1])
    return Scalar(jnp.where(inside.any(), points[jnp.argmax(inside)], start))


def log_of(value: Scalar) -> Scalar:
    return Scalar(jnp.log(value))


def exp_of(value: Array) -> Scalar:
    return Scalar(jnp.exp(value))


def squared_norm(vector: Array) -> Scalar:
    return Scalar(jnp.matmul(vector, vector))


def draw_variance(
    key: Array, prior: Prior, current: Scalar, count: Scalar | int, squares: Scalar
) -> Scalar:
    """Update the variance of `count` centred normals whose squares sum to `squares`."""
    if prior is None:
        return current
    if type(prior) is dist.InverseGamma:
        return Scalar(
            (prior.rate + squares / 2) / standard_gamma(key, prior.concentration + count / 2)
        )

    def log_density(log_variance: Array) -> Array:
        likelihood = -(count * log_variance + squares * jnp.exp(-log_variance)) / 2
        return likelihood + log_prior_of_log(prior, log_variance)

    return exp_of(slice_step(key, log_density, log_of(current)))


def follow_ridge(
    prior: Prior, sigma_sq: Scalar, n: int, squares: Scalar, new_squares: Array
) -> tuple[Scalar, Array]:
    """Scale sigma_sq in step with |A w|^2. Returns it, and the change in log density.

    Under an inverse gamma prior the change is exactly that of the density with sigma_sq
    integrated out. Under any other prior it is a valid move that gains nearly as much.
    """
    if prior is None:
        return sigma_sq, (squares - new_squares) / (2 * sigma_sq)
    offset = 2 * prior.rate if type(prior) is dist.InverseGamma else 0.0
    log_ratio = jnp.log((offset + new_squares) / (offset + squares))
    start = jnp.log(sigma_sq)
    new_sigma_sq = exp_of(start + log_ratio)
    change = (
        log_prior_of_log(prior, start + log_ratio)
        - log_prior_of_log(prior, start)
        - (n * log_ratio + new_squares / new_sigma_sq - squares / sigma_sq) / 2
    )
    return new_sigma_sq, change
