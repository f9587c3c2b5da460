"""One of the family's own parameters, such as the dispersion, by Metropolis."""

import jax
import jax.numpy as jnp

from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance, propose
from cnngp_jax._sampling.scalar import (
    exp_of,
    log_of,
    log_prior_of_log,
)
from cnngp_jax._sampling.state import (
    State,
    log_likelihood,
)
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def update_family_parameter(
    key: Array, target: Target, state: State, proposal: Proposal, name: str
) -> tuple[State, Outcome]:
    """Any auxiliary variables are integrated out."""
    proposal_key, accept_key = jax.random.split(key)
    start = log_of(state.position.family_parameters[0][name])
    both = jnp.append(start, propose(proposal_key, proposal, start[None]))

    def log_density(log_value: Array) -> Array:
        position = state.position.with_parameter(0, name, exp_of(log_value))
        prior = log_prior_of_log(target.family_priors[0][name], log_value)
        return jnp.sum(log_likelihood(target, position)) + prior

    acceptance = acceptance_chance(jnp.diff(jax.vmap(log_density)(both))[0])
    chosen = jnp.where(jax.random.uniform(accept_key) < acceptance, both[1], both[0])
    outcome = Outcome(chosen[None], acceptance, jnp.array(False))
    return state.with_parameter(0, name, exp_of(chosen)), outcome
