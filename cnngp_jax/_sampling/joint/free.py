"""Every sampled parameter but beta, as one unconstrained vector with no units.

A sum of kernels has its first part's variance there, since the ridges are then straight.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from cnngp_jax._sampling.covariance import Covariance
from cnngp_jax._sampling.scalar import exp_of, log_prior_of_log, theta_log_prior
from cnngp_jax._sampling.state import Draws, Position
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array, Floats


def to_free(target: Target, position: Position | Draws, library: ModuleType = jnp) -> Array:
    """Of shape (..., q). `library` is NumPy on the host."""
    scalars = [
        *(
            library.log(position.sigma_sq[k] * covariance.first_share(position.theta[k]))
            for k, covariance in _sampled_variances(target)
        ),
        *(library.log(position.family_parameters[g][name]) for g, name in _of_family(target)),
        *(position.loadings[..., g, k] / unit for g, k, unit in _loadings(target, library)),
    ]
    free: Array = library.concatenate([*position.theta, *(each[..., None] for each in scalars)], -1)
    return free


def at_free(target: Target, position: Position, free: Array) -> Position:
    theta, sigma_sq, loadings = [], list(position.sigma_sq), position.loadings
    for own in position.theta:
        theta.append(free[: own.size])
        free = free[own.size :]
    scalars = iter(free)
    for k, covariance in _sampled_variances(target):
        sigma_sq[k] = exp_of(next(scalars) - jnp.log(covariance.first_share(theta[k])))
    for g, name in _of_family(target):
        position = position.with_parameter(g, name, exp_of(next(scalars)))
    for g, k, unit in _loadings(target, jnp):
        loadings = jnp.asarray(loadings).at[g, k].set(unit * next(scalars))
    return position._replace(theta=tuple(theta), sigma_sq=tuple(sigma_sq), loadings=loadings)


def free_log_prior(target: Target, position: Position) -> Array:
    total = jnp.zeros(())
    for k, process in enumerate(target.processes):
        total += theta_log_prior(process.covariance, position.theta[k])
        total += log_prior_of_log(process.covariance.variance_prior, jnp.log(position.sigma_sq[k]))
    for g, name in _of_family(target):
        value = position.family_parameters[g][name]
        total += log_prior_of_log(target.family_priors[g][name], jnp.log(value))
    if several := target.coregionalization:
        total -= jnp.sum(jnp.tril(several.loading_precision * position.loadings**2, -1)) / 2
    return total


def theta_bounds(target: Target) -> Floats:
    """What the priors allow of the first entries, which are theta. Shape (entries, 2)."""
    return np.vstack([process.covariance.bounds() for process in target.processes])


def entry_names(target: Target) -> list[tuple[int | None, str]]:
    """Of the free vector of one response: each entry's process, if it has one, and its name."""
    numbered = enumerate(process.covariance for process in target.processes)
    return [
        *((k, name) for k, each in numbered for name in each.sampled),
        *((k, "sigma_sq") for k, _ in _sampled_variances(target)),
        *((None, name) for _, name in _of_family(target)),
    ]


def _sampled_variances(target: Target) -> list[tuple[int, Covariance]]:
    numbered = enumerate(process.covariance for process in target.processes)
    return [(k, each) for k, each in numbered if each.variance_prior is not None]


def _of_family(target: Target) -> list[tuple[int, str]]:
    by_response = enumerate(target.family_priors)
    return [(g, name) for g, own in by_response for name in sorted(own) if own[name] is not None]


def _loadings(target: Target, library: ModuleType) -> list[tuple[int, int, Array]]:
    if target.coregionalization is None:
        return []
    sd = library.asarray(target.coregionalization.response_sd)
    return [(g, k, sd[g] / sd[k]) for g in range(len(sd)) for k in range(g)]
