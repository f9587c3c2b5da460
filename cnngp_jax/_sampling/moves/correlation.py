"""theta, a process's correlation parameters: Metropolis, sigma_sq following along the ridge."""

import jax
import jax.numpy as jnp
from jax import lax

from cnngp_jax._approximation.lanes import lane_conditionals
from cnngp_jax._approximation.sharing import distribute
from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance, propose
from cnngp_jax._sampling.scalar import (
    follow_ridge,
    squared_norm,
    theta_log_prior,
)
from cnngp_jax._sampling.state import (
    State,
    build_operator,
)
from cnngp_jax._sampling.target import Target, localized
from cnngp_jax._types import Array
from cnngp_jax._xla import stored


def update_correlation(
    key: Array, target: Target, state: State, proposal: Proposal, k: int
) -> tuple[State, Outcome]:
    """A random walk slows in proportion to its dimension, so there is a proposal for each."""
    theta = state.position.theta[k]
    if theta.size == 1:
        return _one_proposal(key, target, state, proposal, k)

    def attempt(number: Array, carry: tuple[State, Outcome]) -> tuple[State, Outcome]:
        return _one_proposal(jax.random.fold_in(key, number), target, carry[0], proposal, k)

    unmoved = state, Outcome(theta, jnp.ones(()), jnp.array(False))
    return lax.fori_loop(0, theta.size, attempt, unmoved) if theta.size else unmoved


def _one_proposal(
    key: Array, target: Target, state: State, proposal: Proposal, k: int
) -> tuple[State, Outcome]:
    process, position = target.processes[k], state.position
    covariance, sharing = process.covariance, process.sharing
    proposal_key, accept_key = jax.random.split(key)
    theta = propose(proposal_key, proposal, position.theta[k])
    kernel = covariance.kernel_at(theta)
    shared = lane_conditionals(kernel, sharing.shapes)
    factors = localized(distribute(sharing, kernel, shared), process.local_sd)
    whitened = process.whiten(factors, position.w[k])
    sigma_sq, log_ratio = follow_ridge(
        covariance.variance_prior,
        position.sigma_sq[k],
        whitened.size,
        squared_norm(state.whitened[k]),
        squared_norm(whitened),
    )
    log_prior = theta_log_prior(covariance, theta)
    log_ratio += log_prior - theta_log_prior(covariance, position.theta[k])
    log_ratio += factors.log_determinant - state.operators[k].factors.log_determinant
    usable = jnp.isfinite(factors.log_determinant)
    acceptance = jnp.where(usable, acceptance_chance(log_ratio), 0)

    def accept(state: State) -> State:
        # Distributing again here spares rejected proposals from ever storing n by m weights.
        again = localized(distribute(sharing, kernel, shared), process.local_sd)
        operator = build_operator(target, process, stored(again))
        state = state.with_theta(k, theta, operator).with_sigma_sq(k, sigma_sq)
        return state.with_w(k, state.position.w[k], whitened)

    state = lax.cond(jax.random.uniform(accept_key) < acceptance, accept, lambda same: same, state)
    return state, Outcome(state.position.theta[k], acceptance, ~usable & jnp.isfinite(log_prior))
