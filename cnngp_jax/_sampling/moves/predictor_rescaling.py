"""The whole linear predictor by one factor, with beta, every w and every sigma.

In presence and absence they all grow together when a rough pattern takes the place of the noise.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._sampling.adaptation import acceptance_chance
from cnngp_jax._sampling.joint.frame import predictor_terms
from cnngp_jax._sampling.joint.free import free_log_prior
from cnngp_jax._sampling.state import Position, linear_predictor
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array

_STEPS = 3
# Over the root of the number of rows, about 2.4 sds of the log factor.
_STEP_SIZE = 4.0


def can_rescale(target: Target) -> bool:
    sampled = all(each.covariance.variance_prior is not None for each in target.processes)
    return target.has_time and target.family.has_trials and sampled


def rescale_predictor(key: Array, target: Target, position: Position) -> Position:
    """The prior of each w changes by the inverse of its Jacobian, which leaves that of beta."""
    predictor = linear_predictor(target, position)

    def scaled(log_factor: Array) -> Position:
        factor = jnp.exp(log_factor)
        return position._replace(
            beta=factor * position.beta,
            w=tuple(factor * each for each in position.w),
            sigma_sq=jax.tree.map(lambda each: factor**2 * each, position.sigma_sq),
        )

    def log_density(log_factor: Array) -> Array:
        moved = scaled(log_factor)
        total = predictor_terms(target, position, jnp.exp(log_factor) * predictor)
        total += moved.beta @ (target.beta_shift - target.beta_precision @ moved.beta / 2)
        return total + free_log_prior(target, moved) + len(moved.beta) * log_factor

    def attempt(number: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        step_key, accept_key = jax.random.split(jax.random.fold_in(key, number))
        end = old[0] + _STEP_SIZE / np.sqrt(len(predictor)) * jax.random.normal(step_key)
        new = end, log_density(end)
        accepted = jax.random.uniform(accept_key) < acceptance_chance(new[1] - old[1])
        return jax.tree.map(lambda *both: jnp.where(accepted, *both), new, old)

    start = jnp.zeros(())
    return scaled(lax.fori_loop(0, _STEPS, attempt, (start, log_density(start)))[0])
