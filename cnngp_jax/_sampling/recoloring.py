"""A field's theta with A w held fixed. It mixes where the data say little about the field."""

import jax
import jax.numpy as jnp
from jax import lax

from cnngp_jax._approximation.sharing import factorize
from cnngp_jax._approximation.whitening import color
from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance, propose
from cnngp_jax._sampling.correlation import theta_log_prior
from cnngp_jax._sampling.likelihood import log_likelihood
from cnngp_jax._sampling.state import State, build_operator
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array
from cnngp_jax._xla import stored


def recolor_field(
    key: Array, target: Target, state: State, proposal: Proposal, k: int
) -> tuple[State, Outcome]:
    """For counts the Polya-Gamma variables are integrated out, so they must be redrawn next."""
    field, start = target.fields[k], state.position.theta[k]
    proposal_key, accept_key = jax.random.split(key)
    theta = propose(proposal_key, proposal, start)
    factors = stored(factorize(field.sharing, field.kernel_at(theta), differentiable=False))
    w = color(target.neighbors, target.sequence, factors, state.whitened[k])
    moved, log_prior = state.with_field(k, theta=theta, w=w), theta_log_prior(field, theta)
    gain = jnp.sum(log_likelihood(target, moved) - log_likelihood(target, state))
    acceptance = acceptance_chance(gain + log_prior - theta_log_prior(field, start))

    def accept(state: State) -> State:
        return state.with_field(
            k, theta=theta, w=w, operators=build_operator(target, field, factors)
        )

    state = lax.cond(jax.random.uniform(accept_key) < acceptance, accept, lambda same: same, state)
    failed = ~jnp.isfinite(factors.log_determinant) & jnp.isfinite(log_prior)
    return state, Outcome(state.position.theta[k], acceptance, failed)
