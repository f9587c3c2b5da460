"""sigma_sq by Metropolis, carrying w along. See `transport.py`."""

from functools import partial

import jax
import jax.numpy as jnp

from cnngp_jax._sampling.adaptation import Outcome, Proposal, acceptance_chance, propose
from cnngp_jax._sampling.scalar import (
    exp_of,
    log_prior_of_log,
)
from cnngp_jax._sampling.state import (
    State,
    log_likelihood,
)
from cnngp_jax._sampling.target import Target
from cnngp_jax._sampling.transport import Directions
from cnngp_jax._types import Array


def transport_variance(
    key: Array, target: Target, state: State, proposal: Proposal
) -> tuple[State, Outcome]:
    """Any auxiliary variables are integrated out."""
    assert target.reference is not None
    prior, position, n = (
        target.processes[0].covariance.variance_prior,
        state.position,
        target.n_latent,
    )
    proposal_key, accept_key = jax.random.split(key)
    start = jnp.log(position.sigma_sq[0])
    end = propose(proposal_key, proposal, start[None])[0]
    level = start - 2 * state.operators[0].factors.log_determinant / n + target.reference.offset
    log_scale = target.reference.share * (end - start) / 2
    directions = Directions.at(target, target.reference, state, level)
    moved = directions.carry(state, end - start, jnp.expm1(log_scale)).with_sigma_sq(0, exp_of(end))

    def log_density(state: State) -> Array:
        (sigma_sq,), (whitened,) = state.position.sigma_sq, state.whitened
        process = -(n * jnp.log(sigma_sq) + whitened @ whitened / sigma_sq) / 2
        likelihood = jnp.sum(log_likelihood(target, state.position))
        return process + log_prior_of_log(prior, jnp.log(sigma_sq)) + likelihood

    acceptance = acceptance_chance(log_density(moved) - log_density(state) + n * log_scale)
    choose = partial(jnp.where, jax.random.uniform(accept_key) < acceptance)
    position, whitened = jax.tree.map(
        choose, (moved.position, moved.whitened), (position, state.whitened)
    )
    outcome = Outcome(jnp.log(position.sigma_sq[0])[None], acceptance, jnp.array(False))
    return state._replace(position=position, whitened=whitened), outcome
