"""Gamma draws, without the loops that make `jax.random.gamma` slow to compile and to run."""

import jax
import jax.numpy as jnp

from cnngp_jax._types import Array, Scalar


def gamma_tries(key: Array, shape: Array) -> tuple[Array, Array]:
    """Marsaglia and Tsang's (2000) candidates for shapes from one up, and which are accepted."""
    uniform, radius, angle = 1 - jax.random.uniform(key, (3, *shape.shape))
    normal, d = jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * jnp.pi * angle), shape - 1 / 3
    cube = (1 + normal / jnp.sqrt(9 * d)) ** 3
    return d * cube, jnp.log(uniform) < normal**2 / 2 + d * (1 - cube + jnp.log(cube))


def standard_gamma(key: Array, shape: Scalar) -> Scalar:
    """Each of 16 tries succeeds with probability above 0.95, so all fail under once in 10^20."""
    candidates, accepted = gamma_tries(key, jnp.full(16, shape))
    return Scalar(jnp.asarray(candidates)[jnp.argmax(accepted)])


def standard_gammas(key: Array, shapes: Array) -> Array:
    """Of a vector of shapes from one up."""

    def again(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        count, found = carry
        candidates, accepted = gamma_tries(jax.random.fold_in(key, count), shapes)
        return count + 1, jnp.where((found == 0) & accepted, candidates, found)

    start = jnp.array(0), jnp.where((shapes >= 1) & (shapes < jnp.inf), 0.0, jnp.nan)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[1] == 0), again, start)[1]
