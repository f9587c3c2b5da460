"""w and sigma together. It mixes where the data say little about w, or sigma is near zero."""

import jax.numpy as jnp

from cnngp_jax._sampling.scalar import (
    exp_of,
    log_of,
    log_prior_of_log,
    slice_step,
)
from cnngp_jax._sampling.state import State, effect, residual, row_precision
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def rescale_process(key: Array, target: Target, state: State, k: int) -> State:
    position, prior = state.position, target.processes[k].covariance.variance_prior
    if prior is None:
        return state
    own, start = effect(target, position, k), log_of(position.sigma_sq[k])
    weighted = row_precision(target, state) * own
    pull, precision = weighted @ residual(target, state), weighted @ own

    def log_density(log_sigma_sq: Array) -> Array:
        stretch = jnp.expm1((log_sigma_sq - start) / 2)
        return stretch * (pull - stretch * precision / 2) + log_prior_of_log(prior, log_sigma_sq)

    log_sigma_sq = slice_step(key, log_density, start)
    stretch = jnp.expm1((log_sigma_sq - start) / 2)
    state = state.shifted(k, stretch * position.w[k], stretch * state.whitened[k])
    return state.with_sigma_sq(k, exp_of(log_sigma_sq))
