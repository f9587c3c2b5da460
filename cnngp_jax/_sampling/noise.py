"""A response's tau_sq, drawn twice: given w, and given the standardised errors."""

import jax.numpy as jnp

from cnngp_jax._approximation.whitening import whiten
from cnngp_jax._sampling.scalar import draw_variance, log_prior_of_log, slice_step
from cnngp_jax._sampling.state import State, residual, unmixing
from cnngp_jax._sampling.target import Target, replaced
from cnngp_jax._sampling.variance import follow_ridge
from cnngp_jax._types import Array


def update_noise(key: Array, target: Target, state: State, g: int) -> State:
    """The usual draw. It mixes well where the noise is large."""
    rows, tau_sq = target.rows_of(g), state.position.tau_sq
    errors, prior = rows * residual(target, state), target.likelihood.noise_priors[g]
    drawn = draw_variance(key, prior, tau_sq[g], rows.sum(), errors @ errors)
    return state.moved(tau_sq=replaced(tau_sq, g, drawn))


def rescale_noise(key: Array, target: Target, state: State, g: int) -> State:
    """Scale tau and each site's mean error together, w following. It mixes where noise is small."""
    prior, position, rows = target.likelihood.noise_priors[g], state.position, target.rows_of(g)
    if prior is None:
        return state
    errors, counts = rows * residual(target, state), target.sum_by_site(rows)
    site_errors = target.sum_by_site(errors) / jnp.maximum(counts, 1)
    within_squares = jnp.sum((errors - rows * target.to_rows(site_errors)) ** 2)
    repeats, start = jnp.sum(jnp.maximum(counts - 1, 0)), jnp.log(position.tau_sq[g])
    changes = {0: site_errors}
    if target.coregionalization is not None:
        shares = unmixing(position)[:, g]
        changes = {k: shares[k] * site_errors for k in range(g, len(target.fields))}
    directions = {
        k: whiten(target.neighbors, state.operators[k].factors, changes[k]) for k in changes
    }

    def follow(log_tau_sq: Array, k: int) -> tuple[Array, Array]:
        shift = -jnp.expm1((log_tau_sq - start) / 2)
        whitened, direction = state.whitened[k], directions[k]
        squares = whitened @ whitened
        new_squares = squares + shift * (
            2 * (whitened @ direction) + shift * (direction @ direction)
        )
        variance_prior = target.fields[k].variance_prior
        return follow_ridge(
            variance_prior, position.sigma_sq[k], whitened.size, squares, new_squares
        )

    def log_density(log_tau_sq: Array) -> Array:
        # The Jacobian cancels one factor of 1 / tau for each site; repeated rows keep theirs.
        within = -(repeats * log_tau_sq + within_squares * jnp.exp(-log_tau_sq)) / 2
        fields = sum(follow(log_tau_sq, k)[1] for k in changes)
        return fields + within + log_prior_of_log(prior, log_tau_sq)

    log_tau_sq = slice_step(key, log_density, start)
    shift, moved = -jnp.expm1((log_tau_sq - start) / 2), state
    for k in changes:
        moved = moved.shifted(k, shift * changes[k], shift * directions[k])
        moved = moved.with_field(k, sigma_sq=follow(log_tau_sq, k)[0])
    return moved.moved(tau_sq=replaced(position.tau_sq, g, jnp.exp(log_tau_sq)))
