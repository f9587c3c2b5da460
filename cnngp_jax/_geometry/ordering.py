"""Exact maximin ordering."""

import heapq
import math

import numpy as np
from scipy.spatial import KDTree

from cnngp_jax._geometry.sites import squared_distances
from cnngp_jax._types import Array


def maximin_order(points: Array, placed: Array | None = None, count: int | None = None) -> Array:
    """Indices of `points`, each as far as can be from those before it and from `placed`.

    With nothing placed, the point nearest the centroid is first. Ties go to the lexicographically
    smallest coordinates, so the order of the rows does not matter. Stops after `count` points.
    """
    canonical = np.lexsort(points.T[::-1])
    points = points[canonical]
    order = []
    if placed is None:
        order.append(int(np.argmin(squared_distances(points, points.mean(axis=0)))))
        gaps = squared_distances(points, points[order[0]])
    else:
        gaps = squared_distances(points, placed[KDTree(placed).query(points)[1]])

    tree = KDTree(points)
    heap = [(-gap, index) for index, gap in enumerate(gaps.tolist()) if index not in order]
    heapq.heapify(heap)
    while heap and len(order) != count:
        key, index = heap[0]
        gap = gaps.item(index)
        if gap != -key:
            # Gaps only shrink, so a stale entry can wait until it reaches the top.
            heapq.heapreplace(heap, (-gap, index))
            continue
        heapq.heappop(heap)
        order.append(index)
        # No other gap is larger than this one, so only points within it can be affected.
        near = tree.query_ball_point(points[index], math.sqrt(gap) * (1 + 1e-9))
        if len(near) > 1:
            near = np.array(near)
            gaps[near] = np.minimum(gaps[near], squared_distances(points[near], points[index]))
    return canonical[order]
