"""Products and solves with A. All vectors are by slot."""

from typing import cast

import jax.numpy as jnp
from jax import lax

from cnngp_jax._gp.sharing import Factors
from cnngp_jax._runtime.types import Array
from cnngp_jax._runtime.xla import entry, stored, take, with_entry


def whiten(neighbors: Array, factors: Factors, w: Array) -> Array:
    """A w."""
    w = stored(w)
    return stored((w - _neighbor_sum(neighbors, factors.weights, w)) * factors.inverse_sd)


def whiten_each(neighbors: Array, factors: Factors, vectors: Array) -> Array:
    """A times each row. Side by side in memory, they share one pass over the weights."""
    by_site = stored(jnp.asarray(vectors).T.ravel()).reshape(vectors.shape[::-1])
    residuals = by_site - _neighbor_sum(neighbors, factors.weights[..., None], by_site)
    return stored(stored(residuals * factors.inverse_sd[:, None]).ravel()).reshape(by_site.shape).T


def color(neighbors: Array, sequence: Array, factors: Factors, noise: Array) -> Array:
    """The w with A w = noise. Differentiable."""
    n, m = neighbors.shape
    weights, parents = factors.weights.ravel(), jnp.asarray(neighbors).ravel()
    sequence = jnp.asarray(sequence)
    zero, count = jnp.uint32(0), jnp.uint32(n)

    def forward(rank: Array, w: Array) -> Array:
        slot = entry(sequence, rank)

        def add(k: Array, total: Array) -> Array:
            return total + entry(weights, k) * entry(w, entry(parents, k))

        return with_entry(w, slot, lax.fori_loop(slot * m, slot * m + m, add, entry(w, slot)))

    def backward(step: Array, w: Array) -> Array:
        slot = entry(sequence, count - 1 - step)

        def spread(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            w, value = carry
            target = entry(parents, k)
            return with_entry(w, target, entry(w, target) + entry(weights, k) * value), value

        return lax.fori_loop(slot * m, slot * m + m, spread, (w, entry(w, slot)))[0]

    return lax.custom_linear_solve(
        lambda w: w - _neighbor_sum(neighbors, factors.weights, w),
        noise / factors.inverse_sd,
        solve=lambda _, start: lax.fori_loop(zero, count, forward, start),
        transpose_solve=lambda _, start: lax.fori_loop(zero, count, backward, start),
    )


def _neighbor_sum(neighbors: Array, weights: Array, w: Array) -> Array:
    # A sum of m gathers runs twice as fast as one gather and a reduction, but compiles slower.
    if neighbors.size < 20_000:
        return jnp.sum(weights * take(w, neighbors), axis=1)
    terms = (weights[:, j] * take(w, neighbors[:, j]) for j in range(neighbors.shape[1]))
    return cast(Array, sum(terms))
