"""Joint draws of w at one block of new sites, by forward substitution for all draws at once.

New sites are put in maximin order after the known ones. Each is then B' w_N + sqrt(F) z, given its
nearest among the known sites and the block's earlier ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cnngp_jax._gp.graph import (
    ABSENT,
    gather_neighborhoods,
    keep_nearest,
    nearest_among,
    nearest_earlier,
)
from cnngp_jax._gp.ordering import maximin_order
from cnngp_jax._gp.sites import spatial_order
from cnngp_jax._predict.weights import Skeleton, node_weights
from cnngp_jax._runtime.types import Floats, Ints

BLOCK_SIZE = 32_768
_SITES_AT_ONCE = 32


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


class FieldDraws(NamedTuple):
    """w at some sites, split so that its mean and variance carry the least Monte Carlo error.

    Draw s is `expected[:, s % K] + deviation[:, s]`, for K posterior draws.
    """

    expected: Floats  # (sites, K) given each posterior draw
    deviation: Floats  # (sites, S), S at least K
    variance: Floats  # (sites,) of the deviation

    @property
    def deviates(self) -> bool:
        """False for `no_deviation`."""
        return any(self.deviation.strides)

    def moments(self, variance_of: Callable[[Floats], Floats]) -> Floats:
        """The mean and the variance at each site, given a way to the variance of `expected`."""
        return np.stack([self.expected.mean(axis=1), variance_of(self.expected) + self.variance])

    def draws(self) -> Floats:
        count, expected = self.deviation.shape[1], self.expected
        if count != expected.shape[1]:
            expected = expected[:, np.arange(count) % expected.shape[1]]
        return expected + self.deviation if self.deviates else expected


def no_deviation(sites: int, draws: int) -> Floats:
    """It takes no memory, and sums can skip it."""
    return np.broadcast_to(np.float32(0), (sites, draws))


def centered(noise: Floats) -> Floats:
    """In place. Then the mean of the draws has no Monte Carlo error, and their variance no bias."""
    noise -= noise.mean(axis=1, keepdims=True)
    noise *= np.float32(np.sqrt(noise.shape[1] / (noise.shape[1] - 1)))
    return noise


def krige_block(
    block: Block,
    expected: Floats,
    deviation: Floats,
    skeleton: Skeleton,
    sigma_sq: Floats,
    seed: list[int],
) -> FieldDraws:
    """`expected` holds a row for each of the block's known sites; `deviation` for the last ones.

    The known sites before those are the observed ones, which deviate by nothing. `sigma_sq` is by
    draw, or by site and draw.
    """
    n_known, count = len(expected), len(block.order)
    n_observed, n_draws = n_known - len(deviation), deviation.shape[1]
    rng, present = np.random.default_rng(seed), block.neighbors != ABSENT
    shapes = gather_neighborhoods(
        block.points, n_known + np.arange(count), block.neighbors, present
    )
    # Where the kernel has a nugget, the observed values carry it and the new ones do not.
    noisy = np.column_stack([block.neighbors < n_observed, np.zeros(count, dtype=bool)])
    (weights, log_sd), mixture = node_weights(skeleton, shapes, noisy), skeleton.mixture
    source = np.arange(n_draws) % expected.shape[1]
    wide_mixture = mixture[:, source]
    sigma = np.broadcast_to(np.sqrt(sigma_sq[..., source], dtype=np.float32), (count, n_draws))

    expected = np.concatenate([expected, np.zeros((count, expected.shape[1]), np.float32)])
    zeros = np.zeros((count + 1, n_draws), np.float32)
    deviation = np.concatenate([zeros[:1], deviation, zeros[1:]])
    first = len(deviation) - count
    deviation_rows = np.maximum(block.neighbors - n_observed + 1, 0)
    variance = np.empty(count)
    for rows in _independent_groups(block.neighbors - n_known):
        by_node = weights[rows] @ expected[block.neighbors[rows]]
        expected[n_known + rows] = np.einsum("irk,rk->ik", by_node, mixture)
        by_node = weights[rows] @ deviation[deviation_rows[rows]]
        inherited = np.einsum("irk,rk->ik", by_node, wide_mixture)
        sd = sigma[rows] * np.exp(log_sd[rows] @ wide_mixture)
        deviation[first + rows] = inherited + sd * rng.standard_normal(sd.shape, dtype=np.float32)
        variance[rows] = np.mean(np.square(np.hypot(inherited, sd), dtype=np.float64), axis=1)
    return FieldDraws(expected[n_known:], deviation[first:], variance)


def _independent_groups(parents: Ints) -> list[Ints]:
    """Small groups of rows, in an order in which every row's parents (those >= 0) come before."""
    depths = [0] * (len(parents) + 1)  # the last stands for all known sites
    for row, own in enumerate(np.maximum(parents, -1).tolist()):
        depths[row] = 1 + max(map(depths.__getitem__, own))
    del depths[-1]
    order = np.argsort(depths, kind="stable")
    levels = np.split(order, np.cumsum(np.bincount(depths))[1:-1])
    return [
        level[start : start + _SITES_AT_ONCE]
        for level in levels
        for start in range(0, len(level), _SITES_AT_ONCE)
    ]
