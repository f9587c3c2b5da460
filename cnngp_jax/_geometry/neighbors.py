"""Exact nearest neighbours, nearest first, with ties going to the lower index."""

import numpy as np
from scipy.spatial import KDTree

from cnngp_jax._geometry.sites import spatial_order, squared_distances
from cnngp_jax._types import Floats, Ints
from cnngp_jax._workers import shared_out

ABSENT = -1
_CANDIDATES_AT_ONCE = 100_000


def nearest_earlier(points: Floats, m: int) -> Ints:
    """For each point the m nearest with a lower index, shape (n, m), padded with `ABSENT`."""
    neighbors = np.full((len(points), m), ABSENT, dtype=np.int32)
    start = 1
    while start < len(points):
        # With a tree on only half as many points again, most of any candidates are earlier.
        stop = min(len(points), max(start + start // 2, 2 * m + 2))
        rows = start + spatial_order(points[start:stop])
        neighbors[rows] = _search(KDTree(points[:stop]), points[rows], rows, m, m + m // 2 + 4)
        start = stop
    return neighbors


def nearest_among(tree: KDTree, queries: Floats, m: int) -> Ints:
    """For each query the tree's m nearest points, shape (queries, m), padded with `ABSENT`."""
    return _search(tree, queries, np.full(len(queries), tree.n), m, m + 4)


def keep_nearest(points: Floats, queries: Floats, candidates: Ints, m: int) -> tuple[Ints, Floats]:
    """The m nearest of each query's candidates, and their squared distances."""
    distances = squared_distances(points[candidates], queries[:, None])
    distances[candidates == ABSENT] = np.inf
    best = np.lexsort((candidates, distances))[:, :m]
    return np.take_along_axis(candidates, best, 1), np.take_along_axis(distances, best, 1)


def _search(tree: KDTree, queries: Floats, limits: Ints, m: int, width: int) -> Ints:
    """The m nearest of the tree's first `limit` for each query, widening the search until sure."""
    neighbors = np.full((len(queries), m), ABSENT, dtype=np.int32)

    def unsure_of(rows: Ints) -> Ints:
        reach, candidates = tree.query(queries[rows], k=np.arange(1, width + 1))
        candidates[candidates >= limits[rows, None]] = ABSENT
        best, distances = keep_nearest(tree.data, queries[rows], candidates, m)
        neighbors[rows, : best.shape[1]] = best
        # A point that the tree left out may tie with the last one kept.
        return rows[distances[:, -1] >= reach[:, -1] ** 2 * (1 - 1e-9)]

    pending = np.arange(len(queries))
    while pending.size:
        width = min(width, tree.n)
        parts = np.array_split(pending, 1 + len(pending) * width // _CANDIDATES_AT_ONCE)
        pending = np.concatenate(list(shared_out(unsure_of, parts)))
        if width == tree.n:
            break
        width *= 2
    return neighbors
