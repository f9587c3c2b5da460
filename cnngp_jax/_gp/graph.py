"""The conditioning graph: who comes when, and who conditions on whom.

Each site conditions on its m nearest earlier sites, nearest first, with ties going to the lower
index. The sites of a space-time process are visits: a place, and then a time.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cnngp_jax._gp.ordering import maximin_order
from cnngp_jax._gp.sites import spatial_order, squared_distances
from cnngp_jax._runtime.types import Bools, Floats, Ints
from cnngp_jax._runtime.workers import shared_out

ABSENT = -1
_CANDIDATES_AT_ONCE = 100_000
_NEAR_SLOTS = 512
# Every third neighbour is the nearest where time counts this much less.
_SLOWER = 16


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


class Graph(NamedTuple):
    """Sites are stored in *slots* that follow space, since that keeps neighbours in cache."""

    points: Floats  # (n, dimensions), by slot
    neighbors: Ints  # (n, m) slots, nearest first; a missing neighbour is the slot itself
    sequence: Ints  # (n,) slots in conditioning order
    site_of_slot: Ints  # (n,) the user's site in each slot
    slot_of_site: Ints  # (n,)

    @property
    def m(self) -> int:
        return self.neighbors.shape[-1]


class Neighborhoods(NamedTuple):
    """Shapes of neighbourhoods, apart from where they lie."""

    offsets: Floats  # (count, dimensions, m + 1) from the site, which stands last
    present: Bools  # (count, m + 1), false for a missing neighbour


def build_graph(sites: Floats, m: int, maximin: bool = True, metric: Floats | None = None) -> Graph:
    """Order distinct `sites` and give each its (at most) m nearest earlier ones.

    Distances are between `sites @ metric`, if one is given.
    """
    n = len(sites)
    seen = sites if metric is None else sites @ metric
    order = maximin_order(seen) if maximin else np.arange(n)
    ordered = seen[order]
    earlier = nearest_earlier(ordered, max(1, min(m, n - 1)))
    earlier = np.where(earlier == ABSENT, np.arange(n, dtype=np.int32)[:, None], earlier)
    rank_of_slot = spatial_order(ordered)
    # Among near sites, those with as many dependants stand together: loops over the dependants
    # then have lengths that the processor can predict.
    dependants = np.bincount(earlier.ravel(), minlength=n)[rank_of_slot]
    rank_of_slot = rank_of_slot[np.lexsort((dependants, np.arange(n) // _NEAR_SLOTS))]
    sequence = np.argsort(rank_of_slot).astype(np.uint32)
    site_of_slot = order[rank_of_slot]
    return Graph(
        points=sites[site_of_slot],
        neighbors=sequence[earlier[rank_of_slot]],
        sequence=sequence,
        site_of_slot=site_of_slot.astype(np.uint32),
        slot_of_site=np.argsort(site_of_slot).astype(np.uint32),
    )


def neighborhoods(graph: Graph, slots: Ints) -> Neighborhoods:
    """The neighbourhoods of some slots."""
    neighbors = graph.neighbors[slots]
    return gather_neighborhoods(graph.points, slots, neighbors, neighbors != slots[:, None])


def gather_neighborhoods(
    points: Floats, centers: Ints, neighbors: Ints, present: Bools
) -> Neighborhoods:
    """Subtracts in float64, because float32 resolves a UTM northing to half a metre."""
    offsets = points[np.column_stack([neighbors, centers])] - points[centers, None]
    present = np.column_stack([present, np.ones(len(centers), dtype=bool)])
    offsets[~present] = 0.0
    return Neighborhoods(np.ascontiguousarray(offsets.transpose(0, 2, 1)), present)


def sample_sites(graph: Graph, coarse: int, fine: int) -> tuple[Ints, Floats]:
    """Slots in conditioning order, and weights with which sums over them estimate sums over all.

    The first `coarse` sites are all taken, and about as many from each later scale, but no site
    has less chance than in an even sample of `fine`.
    """
    n = len(graph.sequence)
    chance = np.clip(coarse / np.arange(1, n + 1), min(1, fine / n), 1)
    ranks = np.flatnonzero(np.diff(np.floor(np.cumsum(chance)), prepend=0))
    return graph.sequence[ranks], 1 / chance[ranks]


def visit_graph(visits: Floats, m: int, metric: Floats) -> Graph:
    """With neighbours of one metric only, the density would be wrong for a slower change."""
    graph = build_graph(visits, m, metric=metric)
    order, slots, m = graph.sequence, np.arange(len(visits))[:, None], graph.m
    seen = (graph.points @ metric)[order]
    seen[:, -1] /= _SLOWER
    ranks, in_space = nearest_earlier(seen, m), np.empty_like(graph.neighbors)
    in_space[order] = np.where(ranks == ABSENT, order[:, None], order[ranks])
    turns = np.argsort(np.r_[np.arange(m), 2 * np.arange(m) + 1.5])
    both = np.hstack([graph.neighbors, in_space])[:, turns]
    useless = both == slots
    for k in range(1, 2 * m):
        useless[:, k] |= (both[:, :k] == both[:, [k]]).any(axis=1)
    chosen = np.argsort(useless, axis=1, kind="stable")[:, :m]
    neighbors = np.take_along_axis(np.where(useless, slots, both), chosen, axis=1)
    return graph._replace(neighbors=neighbors.astype(graph.neighbors.dtype))


def reordered(graph: Graph, slots: Ints) -> Graph:
    """The same, with its sites stored as those of its slots stand."""
    new = np.argsort(slots).astype(np.uint32)
    return Graph(
        graph.points[slots],
        new[graph.neighbors[slots]],
        new[graph.sequence],
        graph.site_of_slot[slots],
        new[graph.slot_of_site],
    )
