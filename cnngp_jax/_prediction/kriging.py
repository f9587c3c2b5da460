"""Draws of w at the sites of one block, by forward substitution for all draws at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cnngp_jax._geometry.graph import gather_neighborhoods
from cnngp_jax._geometry.neighbors import ABSENT
from cnngp_jax._prediction.plan import Block
from cnngp_jax._prediction.weights import Skeleton, node_weights
from cnngp_jax._types import Floats, Ints

_SITES_AT_ONCE = 32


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
