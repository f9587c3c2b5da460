"""beta given X beta + w. It moves the intercept and smooth covariates, which w can imitate."""

import jax.numpy as jnp

from cnngp_jax._sampling.normal import draw_beta_step
from cnngp_jax._sampling.state import (
    State,
    loading,
    residual,
    row_precision,
    unmixing,
)
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def exchange_coefficients(key: Array, target: Target, state: State, leaves_residual: bool) -> State:
    """`leaves_residual` is false where each `site_design` is the design itself, row for row."""
    position, shares = state.position, _shares(target, state)
    precision, pull = jnp.zeros(()), jnp.zeros(())
    for k, (operator, share) in enumerate(zip(state.operators, shares, strict=True)):
        precision += share @ operator.design_products @ share / position.sigma_sq[k]
        pull += share @ (operator.whitened_design @ state.whitened[k]) / position.sigma_sq[k]
    processes = list(enumerate(zip(target.processes, shares, strict=True)))
    if leaves_residual:
        # The data see whatever part of a covariate w does not absorb.
        within = target.design - sum(
            loading(target, position, k) * process.sites.to_rows((share @ process.site_design).T).T
            for k, (process, share) in processes
        )
        weighted = row_precision(target, state) * within
        precision += weighted @ within.T
        pull += weighted @ residual(target, state)
    step = draw_beta_step(key, target, position.beta, precision, pull)
    for k, (process, share) in processes:
        whitened = state.operators[k].whitened_design
        state = state.shifted(k, -step @ share @ process.site_design, -step @ share @ whitened)
    return state.with_beta(position.beta + step)


def _shares(target: Target, state: State) -> list[Array]:
    """For each process, a diagonal matrix: how much of each column's imitation falls to it."""
    if target.coregionalization is None:
        return [jnp.eye(len(target.design))] * len(target.processes)
    return list(jnp.tensordot(unmixing(state.position), target.coregionalization.in_response, 1))
