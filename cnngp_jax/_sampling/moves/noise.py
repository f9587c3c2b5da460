"""A response's tau_sq given w. It mixes well where the noise is large."""

import jax.numpy as jnp

from cnngp_jax._sampling.scalar import (
    draw_variance,
    squared_norm,
)
from cnngp_jax._sampling.state import State, residual
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array, Scalar


def update_noise(key: Array, target: Target, state: State, g: int) -> State:
    rows, prior = target.rows_of(g), target.family_priors[g]["tau_sq"]
    errors = rows * jnp.sqrt(target.noise_weights) * residual(target, state)
    count, squares = Scalar(jnp.sum(rows)), squared_norm(errors)
    drawn = draw_variance(key, prior, state.position.tau_sq(g), count, squares)
    return state.with_parameter(g, "tau_sq", drawn)
