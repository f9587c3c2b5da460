"""Products with A. All vectors are by slot."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from cnngp_jax._gp.conditionals import Conditionals
from cnngp_jax._gp.host import sparse_root
from cnngp_jax._gp.sharing import Anchoring, Factors, Sharing
from cnngp_jax._runtime.types import Array, Floats
from cnngp_jax._runtime.xla import aligned, stored, take


def whiten(neighbors: Array, factors: Factors, w: Array) -> Array:
    """A w."""
    w = stored(w)
    return stored((w - neighbor_sum(neighbors, factors.weights, w)) * factors.inverse_sd)


def whiten_each(neighbors: Array, factors: Factors, vectors: Array) -> Array:
    """A times each row. Side by side in memory, they share one pass over the weights."""
    by_site = stored(jnp.asarray(vectors).T.ravel()).reshape(vectors.shape[::-1])
    residuals = by_site - neighbor_sum(neighbors, factors.weights[..., None], by_site)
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


def neighbor_sum(neighbors: Array, weights: Array, w: Array) -> Array:
    # A sum of m gathers runs twice as fast as one gather and a reduction, but compiles slower.
    if neighbors.size < 20_000:
        return jnp.sum(weights * take(w, neighbors), axis=1)
    terms = (weights[:, j] * take(w, neighbors[:, j]) for j in range(neighbors.shape[1]))
    return cast(Array, sum(terms))
