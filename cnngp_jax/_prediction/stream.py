"""Draws of w at any number of new sites, a block at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree

from cnngp_jax._prediction.kriging import FieldDraws, krige_block
from cnngp_jax._prediction.plan import BLOCK_SIZE, plan_block, split_sites
from cnngp_jax._prediction.weights import find_skeleton
from cnngp_jax._types import Array
from cnngp_jax.kernels import Kernel


class FieldPosterior(NamedTuple):
    w: Array  # (observed sites, K) float32
    kernels: Kernel  # each parameter of shape (K,)

    def at(self, draw: int) -> Kernel:
        return jax.tree.map(lambda leaf: leaf[draw], self.kernels)


class Settings(NamedTuple):
    neighbors: int
    joint: bool
    n_draws: int  # at least K
    seed: int
    same_site: float = 0.0  # a new site this near an observed one is that site
    block_size: int = BLOCK_SIZE
    metric: Array | None = None  # neighbours are nearest among `points @ metric`


def stream_draws(
    observed: Array, field: FieldPosterior, new: Array, settings: Settings, stream: int = 0
) -> Iterator[tuple[Array, FieldDraws]]:
    """Yield indices into the distinct points `new`, and the draws there, until all are done.

    Streams with other numbers draw independently, in the same blocks.
    """
    no_deviation = np.zeros((0, settings.n_draws), np.float32)
    distance, nearest = KDTree(observed).query(new)
    repeats = np.flatnonzero(distance <= settings.same_site)
    for start in range(0, len(repeats), settings.block_size):
        sites = repeats[start : start + settings.block_size]
        zeros = np.broadcast_to(np.float32(0), (len(sites), settings.n_draws))
        yield sites, FieldDraws(field.w[nearest[sites]], zeros, np.zeros(len(sites)))
    fresh = np.flatnonzero(distance > settings.same_site)
    if not fresh.size:
        return
    m = min(settings.neighbors, len(observed) + (len(fresh) - 1) * settings.joint)
    skeleton = find_skeleton(field.kernels, observed, m)
    origin, metric = observed[0], settings.metric
    if metric is not None:
        observed, new = (observed - origin) @ metric, (new - origin) @ metric

    def krige(
        number: int, known: Array, sites: Array, backbone: FieldDraws
    ) -> tuple[Array, FieldDraws]:
        block = plan_block(known, new, fresh[sites], m, settings.joint)
        if metric is not None:
            block = block._replace(points=block.points @ np.linalg.inv(metric))
        old, coarse = np.split(block.known, [np.searchsorted(block.known, len(observed))])
        coarse = coarse - len(observed)
        expected = np.concatenate([field.w[old], backbone.expected[coarse]])
        rng = np.random.default_rng([settings.seed, stream, number])
        draws = krige_block(
            block, expected, backbone.deviation[coarse], skeleton, field.kernels.sigma_sq, rng
        )
        return block.sites, draws

    coarsest, tiles = split_sites(observed, new[fresh], settings.joint, settings.block_size)
    known, backbone = observed, FieldDraws(field.w[:0], no_deviation, np.zeros(0))
    if coarsest.size:
        sites, backbone = krige(0, known, coarsest, backbone)
        yield sites, backbone
        known = np.concatenate([observed, new[sites]])
    for number, tile in enumerate(tiles, start=1):
        yield krige(number, known, tile, backbone)
