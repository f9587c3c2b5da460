"""Who conditions on whom among new sites, in blocks of bounded size."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cnngp_jax._geometry.neighbors import ABSENT, keep_nearest, nearest_among, nearest_earlier
from cnngp_jax._geometry.ordering import maximin_order
from cnngp_jax._geometry.sites import spatial_order
from cnngp_jax._types import Array

BLOCK_SIZE = 32_768


class Block(NamedTuple):
    """New sites, each conditioned on its nearest among known sites and the block's earlier ones."""

    sites: Array  # (count,) indices of the new sites, in conditioning order
    known: Array  # indices of the known sites that the block refers to
    points: Array  # those known sites, then the block's own
    neighbors: Array  # (count, m) indices into `points`, padded with `ABSENT`


def split_sites(
    observed: Array, new: Array, joint: bool, block_size: int = BLOCK_SIZE
) -> tuple[Array, Iterator[Array]]:
    """A backbone of new sites that carries the large scales, and the rest in compact tiles.

    The backbone is the start of the maximin order after the observed sites. Tiles are independent
    given it, so their draws need never be in memory together.
    """
    backbone = maximin_order(new, observed, block_size) if joint else np.empty(0, dtype=np.intp)
    rest = np.setdiff1d(np.arange(len(new)), backbone)
    if not rest.size:
        return backbone, iter(())
    # Halving follows the k-d tree's own splits, which keeps the tiles boxes.
    n_tiles = 2 ** int(np.ceil(np.log2(max(1, len(rest) / block_size))))
    return backbone, iter(np.array_split(rest[spatial_order(new[rest])], n_tiles))


def plan_block(known: Array, new: Array, sites: Array, m: int, joint: bool) -> Block:
    """Order `new[sites]` after the `known` points and find their neighbours."""
    neighbors = nearest_among(known, new[sites], m)
    used = np.unique(neighbors[neighbors != ABSENT])
    neighbors = np.where(neighbors == ABSENT, ABSENT, np.searchsorted(used, neighbors))
    if joint:
        order = maximin_order(new[sites], known[used])
        sites, neighbors = sites[order], neighbors[order]
    points = np.concatenate([known[used], new[sites]])
    if joint:
        earlier = nearest_earlier(new[sites], m)
        candidates = np.hstack(
            [neighbors, np.where(earlier == ABSENT, ABSENT, earlier + len(used))]
        )
        neighbors = keep_nearest(points, new[sites], candidates, m)[0]
    return Block(sites, used, points, neighbors)
