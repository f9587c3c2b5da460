"""Who conditions on whom among new sites, in blocks of bounded size."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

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


def backbone_of_gaps(tree: KDTree, new: Floats, m: int, most: int, threads: int) -> Ints:
    """The start of the maximin order, until no gap among the tree's sites is unusually wide.

    It is all that the moments need: past it, a site's nearest surround it.
    """
    probes = tree.data[:: 1 + tree.n // 2000]
    usual = 1.001 * np.quantile(tree.query(probes, [min(2 + m // 4, tree.n)])[0], 0.25)
    far = np.flatnonzero(np.isinf(tree.query(new, distance_upper_bound=usual, workers=threads)[0]))
    return far[maximin_order(new[far], tree.data, most, usual)] if far.size else far


def split_into_tiles(new: Floats, backbone: Ints, block_size: int) -> list[Ints]:
    """Compact ones, of the other sites.

    They are independent given the backbone, so their draws need never be in memory together.
    """
    rest = np.delete(np.arange(len(new)), backbone)
    if not rest.size:
        return []
    # Halving follows the k-d tree's own splits, which keeps the tiles boxes.
    n_tiles = 2 ** int(np.ceil(np.log2(max(1, len(rest) / block_size))))
    return np.array_split(rest[spatial_order(new[rest])], n_tiles)


def known_neighbors(known: Floats, points: Floats, m: int) -> tuple[Ints, Ints]:
    """The indices of the known points that matter, and each point's nearest among those."""
    return renumbered(nearest_among(KDTree(known), points, m), len(known))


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
