"""beta given w. It moves the coefficients of covariates that vary quickly in space."""

import jax.numpy as jnp

from cnngp_jax._sampling.normal import draw_beta_step
from cnngp_jax._sampling.state import (
    State,
    residual,
    row_precision,
)
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def update_coefficients(key: Array, target: Target, state: State) -> State:
    beta, weights, design = state.position.beta, row_precision(target, state), target.design
    precision = weights * jnp.eye(len(beta)) if weights.ndim == 0 else weights * design @ design.T
    pull = design @ (weights * residual(target, state))
    return state.with_beta(beta + draw_beta_step(key, target, beta, precision, pull))
