"""The conditioning graph: who comes when, and who conditions on whom."""

from typing import NamedTuple

import numpy as np

from cnngp_jax._geometry.neighbors import ABSENT, nearest_earlier
from cnngp_jax._geometry.ordering import maximin_order
from cnngp_jax._geometry.sites import spatial_order
from cnngp_jax._types import Bools, Floats, Ints

_NEAR_SLOTS = 512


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
