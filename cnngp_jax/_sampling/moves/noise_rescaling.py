"""A response's tau and each site's mean error together, w following. It suits small noise."""

import jax.numpy as jnp

from cnngp_jax._sampling.scalar import (
    exp_of,
    follow_ridge,
    log_of,
    log_prior_of_log,
    slice_step,
    squared_norm,
)
from cnngp_jax._sampling.state import State, residual, unmixing
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array, Scalar


def rescale_noise(key: Array, target: Target, state: State, g: int) -> State:
    prior, position, rows = target.family_priors[g]["tau_sq"], state.position, target.rows_of(g)
    if prior is None:
        return state
    sites, errors = target.processes[g].sites, rows * residual(target, state)
    counts, weights = sites.sum_by_site(rows), rows * target.noise_weights
    site_errors = sites.sum_by_site(weights * errors) / jnp.where(
        counts > 0, sites.sum_by_site(weights), 1
    )
    within_squares = jnp.sum(weights * (errors - sites.to_rows(site_errors)) ** 2)
    repeats, start = jnp.sum(jnp.maximum(counts - 1, 0)), log_of(position.tau_sq(g))
    changes = {0: site_errors}
    if target.coregionalization is not None:
        shares = unmixing(position)[:, g]
        changes = {k: shares[k] * site_errors for k in range(g, len(target.processes))}
    directions = {
        k: target.processes[k].whiten(state.operators[k].factors, changes[k]) for k in changes
    }

    def follow(log_tau_sq: Array, k: int) -> tuple[Scalar, Array]:
        shift = -jnp.expm1((log_tau_sq - start) / 2)
        whitened, direction = state.whitened[k], directions[k]
        squares = squared_norm(whitened)
        new_squares = squares + shift * (
            2 * (whitened @ direction) + shift * (direction @ direction)
        )
        variance_prior = target.processes[k].covariance.variance_prior
        return follow_ridge(
            variance_prior, position.sigma_sq[k], whitened.size, squares, new_squares
        )

    def log_density(log_tau_sq: Array) -> Array:
        # The Jacobian cancels one factor of 1 / tau for each site; repeated rows keep theirs.
        within = -(repeats * log_tau_sq + within_squares * jnp.exp(-log_tau_sq)) / 2
        processes = sum(follow(log_tau_sq, k)[1] for k in changes)
        return processes + within + log_prior_of_log(prior, log_tau_sq)

    log_tau_sq = slice_step(key, log_density, start)
    shift, moved = -jnp.expm1((log_tau_sq - start) / 2), state
    for k in changes:
        moved = moved.shifted(k, shift * changes[k], shift * directions[k])
        moved = moved.with_sigma_sq(k, follow(log_tau_sq, k)[0])
    return moved.with_parameter(g, "tau_sq", exp_of(log_tau_sq))
