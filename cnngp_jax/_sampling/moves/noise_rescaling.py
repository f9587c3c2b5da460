"""A response's tau and each site's mean error together, w following. It suits small noise."""

import jax
import jax.numpy as jnp
from jax import lax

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

# Near zero, log(tau_sq) has a long tail that one step seldom leaves. More cost next to nothing.
_SLICE_STEPS = 4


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
    products = {
        k: (squared_norm(state.whitened[k]), state.whitened[k] @ own, squared_norm(own))
        for k, own in directions.items()
    }

    def follow(log_tau_sq: Array, k: int) -> tuple[Scalar, Array]:
        shift = -jnp.expm1((log_tau_sq - start) / 2)
        squares, cross, along = products[k]
        new_squares = squares + shift * (2 * cross + shift * along)
        variance_prior = target.processes[k].covariance.variance_prior
        return follow_ridge(
            variance_prior, position.sigma_sq[k], directions[k].size, squares, new_squares
        )

    def log_density(log_tau_sq: Array) -> Array:
        # The Jacobian cancels one factor of 1 / tau for each site; repeated rows keep theirs.
        within = -(repeats * log_tau_sq + within_squares * jnp.exp(-log_tau_sq)) / 2
        processes = sum(follow(log_tau_sq, k)[1] for k in changes)
        return processes + within + log_prior_of_log(prior, log_tau_sq)

    def step(number: Array, point: Scalar) -> Scalar:
        return slice_step(jax.random.fold_in(key, number), log_density, point)

    log_tau_sq = lax.fori_loop(0, _SLICE_STEPS, step, start)
    shift, moved = -jnp.expm1((log_tau_sq - start) / 2), state
    for k in changes:
        moved = moved.shifted(k, shift * changes[k], shift * directions[k])
        moved = moved.with_sigma_sq(k, follow(log_tau_sq, k)[0])
    return moved.with_parameter(g, "tau_sq", exp_of(log_tau_sq))
