"""Who conditions on whom among new sites, in blocks of bounded size."""

from typing import NamedTuple

import numpy as np

from cnngp_jax._geometry.neighbors import ABSENT, keep_nearest, nearest_among, nearest_earlier
from cnngp_jax._geometry.ordering import maximin_order
from cnngp_jax._geometry.sites import spatial_order
from cnngp_jax._types import Floats, Ints

BLOCK_SIZE = 32_768


class Block(NamedTuple):
    """New sites, each conditioned on its nearest among known sites and the block's earlier ones."""

    order: Ints  # (count,) the block's sites in conditioning order
    points: Floats  # the known sites that it refers to, then its own in that order
    neighbors: Ints  # (count, m) indices into `points`, padded with `ABSENT`


def split_sites(
    observed: Floats, new: Floats, joint: bool, block_size: int = BLOCK_SIZE
) -> tuple[Ints, list[Ints]]:
    """A backbone of new sites that carries the large scales, and the rest in compact tiles.

    The backbone is the start of the maximin order after the observed sites. Tiles are independent
    given it, so their draws need never be in memory together.
    """
    backbone = maximin_order(new, observed, block_size) if joint else np.empty(0, dtype=np.intp)
    rest = np.setdiff1d(np.arange(len(new)), backbone)
    if not rest.size:
        return backbone, []
    # Halving follows the k-d tree's own splits, which keeps the tiles boxes.
    n_tiles = 2 ** int(np.ceil(np.log2(max(1, len(rest) / block_size))))
    return backbone, np.array_split(rest[spatial_order(new[rest])], n_tiles)


def known_neighbors(known: Floats, points: Floats, m: int) -> tuple[Ints, Ints]:
    """The indices of the known points that matter, and each point's nearest among those."""
    return renumbered(nearest_among(known, points, m), len(known))


def renumbered(neighbors: Ints, count: int) -> tuple[Ints, Ints]:
    """Which of `count` points are neighbours, and the neighbours as places among those."""
    used = np.zeros(count + 1, bool)  # The last stands for `ABSENT`.
    used[neighbors] = True
    places = np.r_[np.cumsum(used[:-1], dtype=np.int32) - 1, np.int32(ABSENT)]
    return np.flatnonzero(used[:-1]), places[neighbors]


def plan_block(known: Floats, new: Floats, neighbors: Ints, joint: bool) -> Block:
    """Order the `new` points after the `known` ones, and add each other to their `neighbors`."""
    if not joint:
        return Block(np.arange(len(new)), np.concatenate([known, new]), neighbors)
    order, m = maximin_order(new, known), neighbors.shape[1]
    points, earlier = np.concatenate([known, new[order]]), nearest_earlier(new[order], m)
    earlier = np.where(earlier == ABSENT, ABSENT, earlier + len(known))
    candidates = np.hstack([neighbors[order], earlier])
    return Block(order, points, keep_nearest(points, new[order], candidates, m)[0])
