"""Factors of A'A + D with A's own pattern, on the host.

Sites are eliminated from the last to the first, a level at a time: no site of a level conditions on
another of it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cnngp_jax._gp.graph import Graph, reordered
from cnngp_jax._runtime.types import Floats, Ints

_SITES_AT_ONCE = 2048


class Triangle(NamedTuple):
    """Row i is `diagonal[i]` times: one at i, less `weights[i]` at its neighbours."""

    weights: Floats  # (n, m)
    diagonal: Floats  # (n,)


def find_levels(neighbors: Ints) -> list[Ints]:
    def levels() -> Iterator[Ints]:
        present = neighbors != np.arange(len(neighbors))[:, None]
        waiting = np.bincount(neighbors[present], minlength=len(neighbors))
        ready = np.flatnonzero(waiting == 0)
        while ready.size:
            yield from np.array_split(ready, 1 + ready.size // _SITES_AT_ONCE)
            freed, counts = np.unique(neighbors[ready][present[ready]], return_counts=True)
            waiting[freed] -= counts
            ready = freed[waiting[freed] == 0]

    return list(levels())


def lumped(
    neighbors: Ints,
    levels: list[Ints],
    prior: Triangle,
    precision: Floats,
    band: Floats | float = 0.0,
    coarse: Floats | float = 0.0,
) -> Triangle:
    """As `roots.lumped_factor` with no correction, or with the variances of `layered`'s shield."""
    positive, known, own = np.maximum(prior.weights, 0), precision.copy(), prior.diagonal**2
    shares = positive * (prior.weights.sum(axis=1) ** 2 / (positive.sum(axis=1) + 1e-300))[:, None]
    blur = 1 / own + band
    for sites in levels:
        passed = known[sites] / (1 + known[sites] * blur[sites])
        np.add.at(known, neighbors[sites].ravel(), (passed[:, None] * shares[sites]).ravel())
    total = own + (felt := known / (1 + known * band))
    share = 1 - felt / (total * (1 + known * (band + coarse)))
    return Triangle(prior.weights * share[:, None], np.sqrt(total))


def incomplete(neighbors: Ints, levels: list[Ints], prior: Triangle, precision: Floats) -> Triangle:
    """Incomplete Cholesky, in which an entry outside the pattern goes to its two diagonals."""
    n, m = neighbors.shape
    known, cross = precision.copy(), np.zeros(n * m)  # beyond A'A, on and off the diagonal
    result = Triangle(np.empty((n, m)), np.empty(n))
    for sites in levels:
        near, diagonal = neighbors[sites], prior.diagonal[sites, None]
        root = np.sqrt(diagonal**2 + np.maximum(known[sites, None], 0))
        a = -diagonal * prior.weights[sites]
        u = (diagonal * a + cross.reshape(n, m)[sites]) / root
        result.weights[sites], result.diagonal[sites] = -u / root, root[:, 0]
        # The neighbours gain a a' - u u'.
        totals = a * a.sum(axis=1, keepdims=True) - u * u.sum(axis=1, keepdims=True)
        np.add.at(known, near.ravel(), totals.ravel())
        theirs = np.where(neighbors[near] == near[..., None], n, neighbors[near])
        same = theirs[..., None] == near[:, None, None, :]
        site, j, place, k = np.unravel_index(np.flatnonzero(same), same.shape)
        kept = a[site, j] * a[site, k] - u[site, j] * u[site, k]
        np.add.at(cross, near[site, j].astype(np.int64) * m + place, kept)
        np.subtract.at(known, np.r_[near[site, j], near[site, k]], np.r_[kept, kept])
    return result


def by_levels(graph: Graph) -> Graph:
    """With each site stored after its neighbours, so that a solve reads its weights in order."""
    return reordered(graph, np.concatenate(find_levels(graph.neighbors)[::-1]))
