"""beta along the directions in which only the prior holds it, as where a level has only zeros."""

import jax
import jax.numpy as jnp

from cnngp_jax._sampling.adaptation import acceptance_chance
from cnngp_jax._sampling.state import State, log_likelihood
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def update_runaway(key: Array, target: Target, state: State) -> State:
    """Metropolis along one of them, with the auxiliary variables integrated out.

    Given those it could only creep.
    """
    assert target.runaway is not None
    choice_key, step_key, accept_key = jax.random.split(key, 3)
    direction = jax.random.choice(choice_key, target.runaway)
    both = state.position.beta + jnp.outer(
        jnp.array([0, 2.4 * jax.random.normal(step_key)]), direction
    )

    def log_density(beta: Array) -> Array:
        prior = beta @ (target.beta_shift - target.beta_precision @ beta / 2)
        return prior + jnp.sum(log_likelihood(target, state.position._replace(beta=beta)))

    acceptance = acceptance_chance(jnp.diff(jax.vmap(log_density)(both))[0])
    return state.with_beta(jnp.where(jax.random.uniform(accept_key) < acceptance, both[1], both[0]))
