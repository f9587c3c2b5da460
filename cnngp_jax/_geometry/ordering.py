"""Exact maximin ordering."""

import heapq
from collections.abc import Callable, Iterable

import numpy as np
from scipy.spatial import KDTree

from cnngp_jax._geometry.sites import squared_distances
from cnngp_jax._types import Floats, Ints

# With more candidates than this within reach of each, most pairs would be listed for nothing.
_CROWDED = 24


def maximin_order(points: Floats, placed: Floats | None = None, count: int | None = None) -> Ints:
    """Indices of `points`, each as far as can be from those before it and from `placed`.

    With nothing placed, the point nearest the centroid is first. Ties go to the lexicographically
    smallest coordinates, so the order of the rows does not matter. Stops after `count` points.
    """
    # Repeats of a point take turns at random, since a table may list them by year or by size.
    canonical = np.lexsort([np.random.default_rng(0).random(len(points)), *points.T[::-1]])
    points, order = points[canonical], []
    if placed is None:
        order.append(int(np.argmin(squared_distances(points, points.mean(axis=0)))))
        gaps = squared_distances(points, points[order[0]])
        gaps[order] = -1
    else:
        gaps = squared_distances(points, placed[KDTree(placed).query(points)[1]])

    # A gap is a squared distance to the nearest placed point, or -1 once the point is placed.
    # Gaps only shrink, so points with small ones can wait, and be updated a batch at a time.
    tree, count = KDTree(points), min(len(points), len(points) if count is None else count)
    while len(order) < count and (widest := gaps.max()) > 0:
        contenders = np.flatnonzero(gaps >= widest / 2)
        surplus = max(0, len(contenders) - max(1024, 2 * len(order)))
        least = np.partition(gaps[contenders], surplus)[surplus] if surplus else widest / 2
        contenders, reach = contenders[gaps[contenders] >= least], np.sqrt(widest) * (1 + 1e-9)
        batch = contenders[_place(points[contenders], gaps[contenders].tolist(), least, reach)]
        pairs = KDTree(points[batch]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        near = pairs["j"]
        np.minimum.at(gaps, near, squared_distances(points[near], points[batch[pairs["i"]]]))
        gaps[batch] = -1
        order += batch.tolist()
    repeats = np.flatnonzero(gaps == 0)
    return canonical[np.r_[np.array(order, dtype=np.intp), repeats][:count]]


def _place(points: Floats, gaps: list[float], least: float, reach: float) -> list[int]:
    """The maximin order of these points, for as long as its gap is at least `least`."""
    within_reach, order = _reach_finder(points, reach), []
    heap = [(-gap, index) for index, gap in enumerate(gaps)]
    heapq.heapify(heap)
    while heap:
        key, index = heapq.heappop(heap)
        if gaps[index] == -key:
            order.append(index)
            for other, distance in within_reach(index):
                if distance < gaps[other]:
                    gaps[other] = distance
        elif gaps[index] >= least:
            heapq.heappush(heap, (-gaps[index], index))
    return order


def _reach_finder(points: Floats, reach: float) -> Callable[[int], Iterable[tuple[int, float]]]:
    """From a point to the others within reach, with their squared distances."""
    tree, probes = KDTree(points), points[::16]

    def search(index: int) -> Iterable[tuple[int, float]]:
        near = tree.query_ball_point(points[index], reach)
        return zip(near, squared_distances(points[near], points[index]).tolist(), strict=True)

    if tree.query_ball_point(probes, reach, return_length=True).mean() > _CROWDED:
        return search
    pairs = tree.query_pairs(reach, output_type="ndarray")
    sources, targets = np.vstack([pairs, pairs[:, ::-1]]).T
    starts = [0, *np.cumsum(np.bincount(sources, minlength=len(points))).tolist()]
    by_source = np.argsort(sources)
    others = targets[by_source].tolist()
    distances = squared_distances(points[sources], points[targets])[by_source].tolist()

    def look_up(index: int) -> Iterable[tuple[int, float]]:
        part = slice(starts[index], starts[index + 1])
        return zip(others[part], distances[part], strict=True)

    return look_up
