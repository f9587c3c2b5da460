"""The lasting w and its sigma by one factor, the space-time process making up the difference.

Where change is slow either process can hold the pattern that stays, and this hands it over.
"""

import jax.numpy as jnp

from cnngp_jax._sampling.scalar import (
    exp_of,
    follow_ridge,
    log_of,
    log_prior_of_log,
    slice_step,
    squared_norm,
)
from cnngp_jax._sampling.state import State
from cnngp_jax._sampling.target import Target, replaced
from cnngp_jax._types import Array, Scalar


def can_exchange_lasting(target: Target) -> bool:
    sampled = target.processes[0].covariance.variance_prior is not None
    return target.has_time and target.coregionalization is None and sampled


def exchange_lasting(key: Array, target: Target, state: State) -> State:
    """`state.factored` must be at the position's theta. No row's predictor changes."""
    (lasting, *_, passing), position, last = (
        target.processes,
        state.position,
        len(state.factored) - 1,
    )
    by_row, visits = lasting.sites.to_rows(position.w[0]), passing.sites
    pattern = visits.sum_by_site(by_row) / visits.sum_by_site(jnp.ones_like(by_row))
    whitened, direction = (
        passing.whiten(state.factored[last].factors, each) for each in (position.w[last], pattern)
    )
    start, squares = log_of(position.sigma_sq[0]), squared_norm(whitened)
    cross, curvature = whitened @ direction, squared_norm(direction)

    def follow(log_sigma_sq: Array) -> tuple[Scalar, Array]:
        stretch = jnp.expm1((log_sigma_sq - start) / 2)
        new_squares = squares + stretch * (stretch * curvature - 2 * cross)
        prior = passing.covariance.variance_prior
        return follow_ridge(prior, position.sigma_sq[last], whitened.size, squares, new_squares)

    def log_density(log_sigma_sq: Array) -> Array:
        prior = lasting.covariance.variance_prior
        return follow(log_sigma_sq)[1] + log_prior_of_log(prior, log_sigma_sq)

    log_sigma_sq = slice_step(key, log_density, start)
    stretch = jnp.expm1((log_sigma_sq - start) / 2)
    w = replaced(position.w, 0, (1 + stretch) * position.w[0])
    w = replaced(w, last, position.w[last] - stretch * pattern)
    state = state._replace(position=position._replace(w=w))
    return state.with_sigma_sq(0, exp_of(log_sigma_sq)).with_sigma_sq(last, follow(log_sigma_sq)[0])
