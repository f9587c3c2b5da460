"""theta, the correlation parameters: Metropolis, with sigma_sq following along the ridge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cnngp_jax._approximation.conditionals import conditionals
from cnngp_jax._approximation.sharing import distribute
from cnngp_jax._approximation.whitening import whiten
from cnngp_jax._sampling.adaptation import Proposal, propose
from cnngp_jax._sampling.scalar import log_prior_of_log
from cnngp_jax._sampling.state import State, build_operator
from cnngp_jax._sampling.target import Target, kernel_at
from cnngp_jax._sampling.variance import follow_ridge
from cnngp_jax._types import Array


class Outcome(NamedTuple):
    acceptance: Array  # the probability with which the proposal was accepted
    failed: Array  # whether a factorisation failed, which rejects it


def update_correlation(
    key: Array, target: Target, state: State, proposal: Proposal
) -> tuple[State, Outcome]:
    position = state.position
    if not position.theta.size:
        return state, Outcome(jnp.ones(()), jnp.zeros((), dtype=bool))
    proposal_key, accept_key = jax.random.split(key)
    theta = propose(proposal_key, proposal, position.theta)
    kernel = kernel_at(target, theta)
    shared = conditionals(kernel, target.sharing.shapes)
    factors = distribute(target.sharing, kernel, shared)
    whitened = whiten(target.neighbors, factors, position.w)
    sigma_sq, log_ratio = follow_ridge(
        target.variance_prior,
        position.sigma_sq,
        whitened.size,
        state.whitened @ state.whitened,
        whitened @ whitened,
    )
    log_prior = _log_prior(target, theta)
    log_ratio += log_prior - _log_prior(target, position.theta)
    log_ratio += factors.log_determinant - state.operator.factors.log_determinant
    usable = jnp.isfinite(factors.log_determinant)
    acceptance = jnp.where(usable & ~jnp.isnan(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0)), 0)

    def accept(state: State) -> State:
        # Distributing again here spares rejected proposals from ever storing n by m weights.
        operator = build_operator(target, distribute(target.sharing, kernel, shared))
        return State(position._replace(theta=theta, sigma_sq=sigma_sq), operator, whitened)

    state = lax.cond(jax.random.uniform(accept_key) < acceptance, accept, lambda same: same, state)
    return state, Outcome(acceptance, ~usable & jnp.isfinite(log_prior))


def _log_prior(target: Target, theta: Array) -> Array:
    priors = sorted(target.correlation_priors.items())
    return sum(log_prior_of_log(prior, theta[i]) for i, (_, prior) in enumerate(priors))
