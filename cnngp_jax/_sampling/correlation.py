"""A field's theta, its correlation parameters: Metropolis, sigma_sq following along the ridge."""

import jax
import jax.numpy as jnp
from jax import lax

from cnngp_jax._approximation.lanes import lane_conditionals
from cnngp_jax._approximation.sharing import distribute
from cnngp_jax._approximation.whitening import whiten
from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance, propose
from cnngp_jax._sampling.scalar import log_prior_of_free
from cnngp_jax._sampling.state import State, build_operator
from cnngp_jax._sampling.target import Field, Target
from cnngp_jax._sampling.variance import follow_ridge
from cnngp_jax._types import Array
from cnngp_jax._xla import stored


def update_correlation(
    key: Array, target: Target, state: State, proposal: Proposal, k: int
) -> tuple[State, Outcome]:
    field, position = target.fields[k], state.position
    if not field.priors:
        return state, Outcome(position.theta[k], jnp.ones(()), jnp.array(False))
    proposal_key, accept_key = jax.random.split(key)
    theta = propose(proposal_key, proposal, position.theta[k])
    kernel = field.kernel_at(theta)
    shared = lane_conditionals(kernel, field.sharing.shapes)
    factors = distribute(field.sharing, kernel, shared)
    whitened = whiten(target.neighbors, factors, position.w[k])
    sigma_sq, log_ratio = follow_ridge(
        field.variance_prior,
        position.sigma_sq[k],
        whitened.size,
        state.whitened[k] @ state.whitened[k],
        whitened @ whitened,
    )
    log_prior = theta_log_prior(field, theta)
    log_ratio += log_prior - theta_log_prior(field, position.theta[k])
    log_ratio += factors.log_determinant - state.operators[k].factors.log_determinant
    usable = jnp.isfinite(factors.log_determinant)
    acceptance = jnp.where(usable, acceptance_chance(log_ratio), 0)

    def accept(state: State) -> State:
        # Distributing again here spares rejected proposals from ever storing n by m weights.
        operator = build_operator(target, field, stored(distribute(field.sharing, kernel, shared)))
        return state.with_field(
            k, theta=theta, sigma_sq=sigma_sq, operators=operator, whitened=whitened
        )

    state = lax.cond(jax.random.uniform(accept_key) < acceptance, accept, lambda same: same, state)
    return state, Outcome(state.position.theta[k], acceptance, ~usable & jnp.isfinite(log_prior))


def theta_log_prior(field: Field, theta: Array) -> Array:
    return sum(
        log_prior_of_free(name, field.priors[name], theta[i])
        for i, name in enumerate(field.sampled)
    )
