"""The ratio of tau_sq to sigma_sq by a slice step, carrying w along. See `transport.py`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from cnngp_jax._sampling.scalar import (
    exp_of,
    log_prior_of_log,
    slice_step,
)
from cnngp_jax._sampling.state import (
    State,
    residual,
)
from cnngp_jax._sampling.target import Target
from cnngp_jax._sampling.transport import Directions
from cnngp_jax._types import Array, Scalar


def transport_ratio(key: Array, target: Target, state: State) -> State:
    (process,), noise_prior = target.processes, target.family_priors[0]["tau_sq"]
    variance_prior = process.covariance.variance_prior
    if target.reference is None or (variance_prior is None and noise_prior is None):
        return state
    position, operator, n = state.position, state.operators[0], target.n_latent
    log_sigma_sq, log_tau_sq = jnp.log(position.sigma_sq[0]), jnp.log(position.tau_sq(0))
    # The log odds of the noise's share of the variance at the scale of the sites' spacing.
    start = log_tau_sq - log_sigma_sq + 2 * operator.factors.log_determinant / n
    start += target.reference.offset
    share = jax.nn.sigmoid(start)
    directions = Directions.at(target, target.reference, state, share)
    prior_squares = _squares_along(state.whitened[0], directions.whitened)
    by_row = jnp.stack([process.sites.to_rows(values) for values in directions.by_site])
    weights = jnp.sqrt(target.noise_weights)
    error_squares = _squares_along(-weights * residual(target, state), weights * by_row)

    def follow(odds: Array) -> tuple[Array, Array, Array, Array]:
        """The two log variances, the change of share and the log change of scale."""
        change, log_total = odds - start, jax.nn.softplus(odds) - jax.nn.softplus(start)
        # With both free, keep their total at that scale, which the data know best.
        sigma_step: Array = -log_total
        if variance_prior is None or noise_prior is None:
            sigma_step = -change if noise_prior is None else 0 * change
        return (
            log_sigma_sq + sigma_step,
            log_tau_sq + sigma_step + change,
            jax.nn.sigmoid(odds) - share,
            (sigma_step + change - log_total) / 2,
        )

    def log_density(odds: Array) -> Array:
        log_sigma_sq, log_tau_sq, shift, log_scale = follow(odds)
        steps = (shift, jnp.expm1(log_scale))
        total = n * log_scale
        for prior, log_variance, count, squares in (
            (variance_prior, log_sigma_sq, n, prior_squares),
            (noise_prior, log_tau_sq, target.response.size, error_squares),
        ):
            total -= (count * log_variance + squares(*steps) * jnp.exp(-log_variance)) / 2
            total += log_prior_of_log(prior, log_variance)
        return total

    new_sigma, new_tau, shift, log_scale = follow(slice_step(key, log_density, Scalar(start)))
    state = directions.carry(state, shift, jnp.expm1(log_scale))
    state = state if variance_prior is None else state.with_sigma_sq(0, exp_of(new_sigma))
    return state if noise_prior is None else state.with_parameter(0, "tau_sq", exp_of(new_tau))


def _squares_along(start: Array, directions: Array) -> Callable[[Array, Array], Array]:
    """|start + a * directions[0] + b * directions[1]|^2 as a function of (a, b), in O(1)."""
    u, v = directions
    ss, su, sv, uu, uv, vv = start @ start, start @ u, start @ v, u @ u, u @ v, v @ v
    return lambda a, b: ss + a * (2 * su + a * uu) + b * (2 * sv + 2 * a * uv + b * vv)
