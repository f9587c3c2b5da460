"""Every sampled parameter of the covariances and the family, as one unconstrained vector."""

from types import ModuleType

import jax.numpy as jnp

from cnngp_jax._sampling.scalar import exp_of, log_prior_of_log, theta_log_prior
from cnngp_jax._sampling.state import Draws, Position
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def to_free(target: Target, position: Position | Draws, library: ModuleType = jnp) -> Array:
    """Of shape (..., q). `library` is NumPy on the host."""
    scalars = [
        *(library.log(position.sigma_sq[k]) for k in _sampled_variances(target)),
        *(library.log(position.family_parameters[0][name]) for name in target.sampled_parameters),
    ]
    free: Array = library.concatenate([*position.theta, *(each[..., None] for each in scalars)], -1)
    return free


def at_free(target: Target, position: Position, free: Array) -> Position:
    theta, sigma_sq = [], list(position.sigma_sq)
    for own in position.theta:
        theta.append(free[: own.size])
        free = free[own.size :]
    scalars = iter(free)
    for k in _sampled_variances(target):
        sigma_sq[k] = exp_of(next(scalars))
    for name in target.sampled_parameters:
        position = position.with_parameter(0, name, exp_of(next(scalars)))
    return position._replace(theta=tuple(theta), sigma_sq=tuple(sigma_sq))


def free_log_prior(target: Target, position: Position) -> Array:
    total = jnp.zeros(())
    for k, process in enumerate(target.processes):
        total += theta_log_prior(process.covariance, position.theta[k])
        total += log_prior_of_log(process.covariance.variance_prior, jnp.log(position.sigma_sq[k]))
    for name in target.sampled_parameters:
        value = position.family_parameters[0][name]
        total += log_prior_of_log(target.family_priors[0][name], jnp.log(value))
    return total


def _sampled_variances(target: Target) -> list[int]:
    priors = (process.covariance.variance_prior for process in target.processes)
    return [k for k, prior in enumerate(priors) if prior is not None]
