"""beta, drawn twice: given w, and given X beta + w."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from cnngp_jax._sampling.state import State, loading, residual, row_precision, unmixing
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def update_coefficients(key: Array, target: Target, state: State) -> State:
    """The usual draw. It moves the coefficients of covariates that vary quickly in space."""
    beta, weights, design = state.position.beta, row_precision(target, state), target.design
    precision = weights * jnp.eye(len(beta)) if weights.ndim == 0 else weights * design @ design.T
    pull = design @ (weights * residual(target, state))
    return state.moved(beta=beta + draw_step(key, target, beta, precision, pull))


def exchange_coefficients(key: Array, target: Target, state: State) -> State:
    """Trade X beta against w. It moves the intercept and smooth covariates, which w mimics."""
    position, shares = state.position, _shares(target, state)
    precision, pull = 0.0, 0.0
    for k, (operator, share) in enumerate(zip(state.operators, shares, strict=True)):
        mimics = operator.whitened_mimics
        precision += share @ operator.mimic_products @ share / position.sigma_sq[k]
        pull += share @ (mimics @ state.whitened[k]) / position.sigma_sq[k]
    if target.slot is not None or state.augmented is not None:
        # The data see whatever part of a covariate w does not absorb.
        within = target.design - sum(
            loading(target, position, k) * target.to_rows((share @ field.mimics).T).T
            for k, (field, share) in enumerate(zip(target.fields, shares, strict=True))
        )
        weighted = row_precision(target, state) * within
        precision += weighted @ within.T
        pull += weighted @ residual(target, state)
    step = draw_step(key, target, position.beta, precision, pull)
    for k, (field, share) in enumerate(zip(target.fields, shares, strict=True)):
        state = state.shifted(
            k, -step @ share @ field.mimics, -step @ share @ state.operators[k].whitened_mimics
        )
    return state.moved(beta=position.beta + step)


def _shares(target: Target, state: State) -> list[Array]:
    """For each field, a diagonal matrix: how much of each column's imitation falls to it."""
    if target.coregionalization is None:
        return [jnp.eye(len(target.design))] * len(target.fields)
    return list(jnp.tensordot(unmixing(state.position), target.coregionalization.in_response, 1))


def draw_step(key: Array, target: Target, beta: Array, precision: Array, pull: Array) -> Array:
    """The change in beta, given the likelihood's precision and gradient at `beta`."""
    factor = jnp.linalg.cholesky(precision + target.beta_precision)
    pull = pull + target.beta_shift - target.beta_precision @ beta
    standard = solve_triangular(factor, pull, lower=True) + jax.random.normal(key, beta.shape)
    return solve_triangular(factor, standard, lower=True, trans=1)
