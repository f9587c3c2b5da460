"""Products and solves with A. All vectors are by slot."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._gp.conditionals import Conditionals
from cnngp_jax._gp.host import sparse_root
from cnngp_jax._gp.sharing import Anchoring, Factors, Sharing
from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.xla import aligned, entry, stored, take, with_entry


def whiten(neighbors: Array, factors: Factors, w: Array) -> Array:
    """A w."""
    w = stored(w)
    return stored((w - _neighbor_sum(neighbors, factors.weights, w)) * factors.inverse_sd)


def whiten_each(neighbors: Array, factors: Factors, vectors: Array) -> Array:
    """A times each row. Side by side in memory, they share one pass over the weights."""
    by_site = stored(jnp.asarray(vectors).T.ravel()).reshape(vectors.shape[::-1])
    residuals = by_site - _neighbor_sum(neighbors, factors.weights[..., None], by_site)
    return stored(stored(residuals * factors.inverse_sd[:, None]).ravel()).reshape(by_site.shape).T


class Residuals(NamedTuple):
    """(I - B) times some fixed vectors. Under anchoring that is linear in the fields' mixture.

    So with few fields, a new B needs no gather but at the representatives.
    """

    at_anchor: Array  # (vectors, n)
    fields: Array  # (fields, vectors, n) what each takes away

    @classmethod
    def of(cls, anchoring: Anchoring, neighbors: Array, vectors: Floats) -> "Residuals":
        """For an anchoring of one block."""
        weights, ones = (
            (anchoring.value.weights, *anchoring.fields.weights[0]),
            np.ones(len(neighbors)),
        )
        left = np.array([(sparse_root(neighbors, each, ones) @ vectors.T).T for each in weights])
        return cls(aligned(left[0]), aligned(vectors - left[1:]))

    def whitened(
        self, sharing: Sharing, neighbors: Array, factors: Factors, log_sd: Array, vectors: Array
    ) -> Array:
        """As `whiten_each`. `log_sd` is the representatives', without any local variance."""
        assert sharing.anchoring is not None
        weights = take(factors.weights, slots := sharing.representatives)
        mixture = stored(sharing.anchoring.rule.mixture(Conditionals(weights, log_sd)))
        left = self.at_anchor - sum(mixture[k] * each for k, each in enumerate(self.fields))
        own = vectors[:, slots] - jnp.sum(weights * vectors[:, take(neighbors, slots)], axis=2)
        return stored(jnp.asarray(left).at[:, slots].set(own) * factors.inverse_sd)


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
