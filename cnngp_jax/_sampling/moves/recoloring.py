"""A process's theta with A w held fixed. It mixes where the data say little about w."""

import jax
import jax.numpy as jnp
from jax import lax

from cnngp_jax._approximation.whitening import color
from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance, propose
from cnngp_jax._sampling.scalar import (
    theta_log_prior,
)
from cnngp_jax._sampling.state import (
    State,
    build_operator,
    factors_at,
    log_likelihood,
)
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def recolor_process(
    key: Array, target: Target, state: State, proposal: Proposal, k: int
) -> tuple[State, Outcome]:
    """Any auxiliary variables are integrated out."""
    process, start = target.processes[k], state.position.theta[k]
    proposal_key, accept_key = jax.random.split(key)
    theta = propose(proposal_key, proposal, start)
    factors = factors_at(process, theta)
    w = color(process.sites.neighbors, process.sites.sequence, factors, state.whitened[k])
    moved, log_prior = (
        state.with_w(k, w, state.whitened[k]),
        theta_log_prior(process.covariance, theta),
    )
    gain = jnp.sum(log_likelihood(target, moved.position) - log_likelihood(target, state.position))
    acceptance = acceptance_chance(gain + log_prior - theta_log_prior(process.covariance, start))

    def accept(state: State) -> State:
        state = state.with_w(k, w, state.whitened[k])
        return state.with_theta(k, theta, build_operator(target, process, factors))

    state = lax.cond(jax.random.uniform(accept_key) < acceptance, accept, lambda same: same, state)
    failed = ~jnp.isfinite(factors.log_determinant) & jnp.isfinite(log_prior)
    return state, Outcome(state.position.theta[k], acceptance, failed)
