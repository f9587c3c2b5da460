"""tau_sq, drawn twice: given w, and given the standardised errors."""

import jax.numpy as jnp

from cnngp_jax._approximation.whitening import whiten
from cnngp_jax._sampling.scalar import draw_variance, log_prior_of_log, slice_step
from cnngp_jax._sampling.state import State, residual
from cnngp_jax._sampling.target import Target, sum_by_site, to_rows
from cnngp_jax._sampling.variance import follow_ridge
from cnngp_jax._types import Array


def update_noise(key: Array, target: Target, state: State) -> State:
    """The usual draw. It mixes well where the noise is large."""
    errors = residual(target, state.position)
    tau_sq = draw_variance(
        key, target.noise_prior, state.position.tau_sq, errors.size, errors @ errors
    )
    return state.moved(tau_sq=tau_sq)


def rescale_noise(key: Array, target: Target, state: State) -> State:
    """Scale tau and each site's mean error together, w following. It mixes where noise is small."""
    if target.noise_prior is None:
        return state
    position, whitened = state.position, state.whitened
    errors = residual(target, position)
    site_errors = sum_by_site(target, errors) / sum_by_site(target, jnp.ones_like(errors))
    within_squares = jnp.sum((errors - to_rows(target, site_errors)) ** 2)
    direction = whiten(target.neighbors, state.operator.factors, site_errors)
    squares, cross, curvature = whitened @ whitened, whitened @ direction, direction @ direction
    start = jnp.log(position.tau_sq)

    def follow(log_tau_sq: Array) -> tuple[Array, Array, Array]:
        shift = -jnp.expm1((log_tau_sq - start) / 2)
        new_squares = squares + shift * (2 * cross + shift * curvature)
        return shift, *follow_ridge(
            target.variance_prior, position.sigma_sq, whitened.size, squares, new_squares
        )

    def log_density(log_tau_sq: Array) -> Array:
        # The Jacobian cancels one factor of 1 / tau for each site; repeated rows keep theirs.
        repeats = errors.size - whitened.size
        within = -(repeats * log_tau_sq + within_squares * jnp.exp(-log_tau_sq)) / 2
        return follow(log_tau_sq)[2] + within + log_prior_of_log(target.noise_prior, log_tau_sq)

    log_tau_sq = slice_step(key, log_density, start)
    shift, sigma_sq, _ = follow(log_tau_sq)
    return state.moved(
        whitened + shift * direction,
        w=position.w + shift * site_errors,
        tau_sq=jnp.exp(log_tau_sq),
        sigma_sq=sigma_sq,
    )
