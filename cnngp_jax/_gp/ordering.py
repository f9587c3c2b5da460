"""Exact maximin ordering."""

import heapq
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree

from cnngp_jax._gp.sites import squared_distances
from cnngp_jax._runtime.types import Floats, Ints

# With more candidates than this within reach of each, most pairs would be listed for nothing.
_CROWDED = 24
# On a grid, ties make each point wait for the last, and a round settles less than this share.
_WORTH_A_ROUND = 0.03

# From a point to the others that it could come nearer to, with their squared distances.
Near: TypeAlias = Callable[[int], Iterable[tuple[int, float]]]


def maximin_order(
    points: Floats, placed: Floats | None = None, count: int | None = None, gap: float = 0.0
) -> Ints:
    """Indices of `points`, each as far as can be from those before it and from `placed`.

    With nothing placed, the point nearest the centroid is first. Ties go to the lexicographically
    smallest coordinates, so the order of the rows does not matter. Stops after `count` points,
    or soon after none is further than a positive `gap` from the rest.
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
    while len(order) < count and (widest := gaps.max()) > gap**2:
        contenders = np.flatnonzero(gaps >= widest / 2)
        surplus = max(0, len(contenders) - max(1024, 2 * len(order)))
        least = np.partition(gaps[contenders], surplus)[surplus] if surplus else widest / 2
        contenders, reach = contenders[gaps[contenders] >= least], np.sqrt(widest) * (1 + 1e-9)
        batch = contenders[_place(points[contenders], gaps[contenders], least, reach)]
        pairs = KDTree(points[batch]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        near = pairs["j"]
        np.minimum.at(gaps, near, squared_distances(points[near], points[batch[pairs["i"]]]))
        gaps[batch] = -1
        order += batch.tolist()
    repeats = np.flatnonzero((gaps == 0) & (gap == 0))
    return canonical[np.r_[np.array(order, dtype=np.intp), repeats][:count]]


def _place(points: Floats, gaps: Floats, least: float, reach: float) -> Ints:
    """The maximin order of these points, for as long as its gap is at least `least`.

    A placed point keeps in `gaps` the one that it had then, and these give the order.
    """
    tree = KDTree(points)

    def search(index: int) -> Iterable[tuple[int, float]]:
        near = tree.query_ball_point(points[index], reach)
        return zip(near, squared_distances(points[near], points[index]).tolist(), strict=True)

    if tree.query_ball_point(points[::16], reach, return_length=True).mean() > _CROWDED:
        _one_by_one(np.arange(len(points)), gaps, least, search)
    else:
        pairs = tree.query_pairs(reach, output_type="ndarray").T
        rest = _in_rounds(pairs, squared_distances(*points[pairs]), gaps, least)
        _one_by_one(np.unique(rest[0]), gaps, least, _look_up(*rest, len(points)))
    placed = np.flatnonzero(gaps >= least)
    return placed[np.argsort(-gaps[placed], kind="stable")]


def _in_rounds(pairs: Ints, distances: Floats, gaps: Floats, least: float) -> tuple[Ints, Floats]:
    """Place at once all points that lead their rivals. Returns the pairs that are still rivals.

    Two are rivals while either could narrow the other's gap. The lower index stands first.
    """
    before = np.inf
    while True:
        first, second = gaps[pairs]
        rivals = (distances < np.maximum(first, second)) & (np.minimum(first, second) >= least)
        pairs, distances, leads = pairs[:, rivals], distances[rivals], (first >= second)[rivals]
        if not 0 < len(distances) < (1 - _WORTH_A_ROUND) * before:
            return pairs, distances
        ahead, behind = np.where(leads, pairs, pairs[::-1])
        waits, before = np.zeros(len(gaps), bool), len(distances)
        waits[behind] = True
        settled = ~waits[ahead]
        np.minimum.at(gaps, behind[settled], distances[settled])
        pairs, distances = pairs[:, ~settled], distances[~settled]


def _one_by_one(waiting: Ints, gaps: Floats, least: float, near: Near) -> None:
    now = dict(zip(waiting.tolist(), gaps[waiting].tolist(), strict=True))
    heap = [(-gap, index) for index, gap in now.items()]
    heapq.heapify(heap)
    while heap:
        key, index = heapq.heappop(heap)
        if now[index] != -key and now[index] >= least:
            heapq.heappush(heap, (-now[index], index))
            continue
        gaps[index] = gap = now.pop(index)
        for other, distance in near(index) if gap >= least else ():
            if distance < now.get(other, 0.0):
                now[other] = distance


def _look_up(pairs: Ints, distances: Floats, count: int) -> Near:
    sources, targets = np.hstack([pairs, pairs[::-1]])
    starts = [0, *np.cumsum(np.bincount(sources, minlength=count)).tolist()]
    by_source = np.argsort(sources)
    others, apart = targets[by_source].tolist(), np.tile(distances, 2)[by_source].tolist()

    def near(index: int) -> Iterable[tuple[int, float]]:
        part = slice(starts[index], starts[index + 1])
        return zip(others[part], apart[part], strict=True)

    return near
