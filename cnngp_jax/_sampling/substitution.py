"""Solves and transposed products with a matrix of A's pattern, for the samplers.

They take half the time of `whitening.color`, but have no derivatives. Each loop is one native
kernel, in which no update reads the array that it writes but at the entry that it changes: any
other read would make XLA copy the array.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from cnngp_jax._approximation.sharing import Factors
from cnngp_jax._sampling.target import Sites
from cnngp_jax._types import Array
from cnngp_jax._xla import as_one_kernel, entry, stored, take, with_entry


def solve(sites: Sites, factors: Factors, vector: Array) -> Array:
    def visit(rank: Array, x: jax.Array) -> jax.Array:
        slot = entry(sites.sequence, rank)
        inherited = jnp.sum(entry(factors.weights, slot) * take(x, entry(sites.neighbors, slot)))
        return with_entry(x, slot, entry(x, slot) + inherited)

    return _over_sites(visit, jnp.divide(vector, factors.inverse_sd))


def solve_transposed(sites: Sites, factors: Factors, vector: Array) -> Array:
    return pass_back(sites, factors.weights, vector) / factors.inverse_sd


def times_transposed(sites: Sites, factors: Factors, vector: Array) -> Array:
    lost = stored(jnp.negative(vector * factors.inverse_sd))
    spread = _spreader(sites, factors.weights)
    return _over_sites(lambda slot, total: spread(total, slot, entry(lost, slot)), -lost)


def pass_back(sites: Sites, weights: Array, start: Array, *damping: Array) -> Array:
    """From the last site to the first, each adds its value times `weights` to its neighbours'.

    Given a `damping` (a, b), it passes on value / (a + b value) instead.
    """
    spread, last = _spreader(sites, weights), jnp.uint32(len(start) - 1)

    def passed(values: Array, step: Array) -> Array:
        slot = entry(sites.sequence, last - step)
        value = entry(values, slot)
        return (
            value / (entry(damping[0], slot) + entry(damping[1], slot) * value)
            if damping
            else value
        )

    def visit(step: Array, carry: tuple[jax.Array, Array]) -> tuple[jax.Array, Array]:
        values = spread(carry[0], entry(sites.sequence, last - step), carry[1])
        return values, passed(values, step + 1)

    def loop(values: jax.Array) -> jax.Array:
        # The first site has no neighbours.
        return lax.fori_loop(jnp.uint32(0), last, visit, (values, passed(values, jnp.uint32(0))))[0]

    return as_one_kernel(loop, jnp.asarray(start))


def _over_sites(visit: Callable[[Array, jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    return as_one_kernel(
        lambda x: lax.fori_loop(jnp.uint32(0), jnp.uint32(len(x)), visit, x), start
    )


def _spreader(sites: Sites, weights: Array) -> Callable[[jax.Array, Array, Array], jax.Array]:
    m, weights, neighbors = weights.shape[1], weights.ravel(), sites.neighbors.ravel()

    def spread(totals: jax.Array, slot: Array, value: Array) -> jax.Array:
        for k in range(m):
            other = entry(neighbors, slot * m + k)
            totals = with_entry(
                totals, other, entry(totals, other) + value * entry(weights, slot * m + k)
            )
        return totals

    return spread
