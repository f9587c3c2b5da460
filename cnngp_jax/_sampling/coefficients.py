"""beta, drawn twice: given w, and given X beta + w."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from cnngp_jax._sampling.state import State, residual
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def update_coefficients(key: Array, target: Target, state: State) -> State:
    """The usual draw. It moves the coefficients of covariates that vary quickly in space."""
    position = state.position
    precision = jnp.eye(len(position.beta)) / position.tau_sq
    pull = target.design @ residual(target, position) / position.tau_sq
    return state.moved(beta=position.beta + _draw_step(key, target, position.beta, precision, pull))


def exchange_coefficients(key: Array, target: Target, state: State) -> State:
    """Trade X beta against w. It moves the intercept and smooth covariates, which w mimics."""
    position, whitened_design = state.position, state.operator.whitened_design
    precision = whitened_design @ whitened_design.T / position.sigma_sq
    pull = whitened_design @ state.whitened / position.sigma_sq
    if target.slot is not None:
        # w can absorb only a covariate's mean at each site; the data see the rest.
        within = target.design - target.site_design[:, target.slot]
        precision += within @ within.T / position.tau_sq
        pull += within @ residual(target, position) / position.tau_sq
    step = _draw_step(key, target, position.beta, precision, pull)
    return state.moved(
        state.whitened - step @ whitened_design,
        beta=position.beta + step,
        w=position.w - step @ target.site_design,
    )


def _draw_step(key: Array, target: Target, beta: Array, precision: Array, pull: Array) -> Array:
    factor = jnp.linalg.cholesky(precision + target.beta_precision)
    pull = pull + target.beta_shift - target.beta_precision @ beta
    standard = solve_triangular(factor, pull, lower=True) + jax.random.normal(key, beta.shape)
    return solve_triangular(factor, standard, lower=True, trans=1)
