"""The graph of a space-time process. Its sites are visits: a place, and then a time."""

import numpy as np

from cnngp_jax._geometry.graph import Graph, build_graph
from cnngp_jax._geometry.neighbors import ABSENT, nearest_earlier
from cnngp_jax._types import Floats

# Every third neighbour is the nearest where time counts this much less.
_SLOWER = 16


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


def reconnected(graph: Graph, metric: Floats) -> Graph:
    """With the order and the neighbours of another metric, and every visit in the same slot."""
    new = visit_graph(graph.points, graph.m, metric)
    return graph._replace(
        neighbors=new.site_of_slot[new.neighbors[new.slot_of_site]],
        sequence=new.site_of_slot[new.sequence],
    )
