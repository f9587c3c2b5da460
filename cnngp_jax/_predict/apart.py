"""The moments of w at new sites, each given the known sites alone. No noise is simulated.

New sites that lie close together share their neighbours, so one factorisation serves them all.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cnngp_jax._gp.graph import Neighborhoods, nearest_among
from cnngp_jax._gp.host_lanes import factored, in_lanes
from cnngp_jax._gp.sites import squared_distances
from cnngp_jax._predict.kriging import FieldDraws, no_deviation, renumbered
from cnngp_jax._predict.weights import Skeleton, node_weights
from cnngp_jax._runtime.types import Floats, Ints

GROUP = 8
_HALVINGS = 6
_FACTORED_AT_ONCE, _VALUES_AT_ONCE = 1024, 32_768
# With fewer, the groups would not repay their compilation.
_FEWEST_GROUPS = 256


class Groups(NamedTuple):
    sites: Ints  # (count, size) new ones
    neighbors: Ints  # (count, m) known ones, nearest first


class Tile(NamedTuple):
    """New sites, and the known ones that they condition on."""

    new: Floats
    known: Floats  # the observed ones first
    n_observed: int
    values: Floats  # (known, K)
    groups: list[Groups]


def group_sites(known: KDTree, new: Floats, m: int, shared: bool) -> tuple[Ints, list[Groups]]:
    """The known sites that matter, and the groups of each size. `new` is in a spatial order.

    Unless neighbours may be `shared`, no new site affects another.
    """
    ranks, alone, found = np.arange(1, m + 1), np.ones(len(new), bool), []
    if shared and len(sites := _near_together(new)) >= _FEWEST_GROUPS:
        centers = new[sites].mean(axis=1)
        radius = np.sqrt(squared_distances(new[sites], centers[:, None]).max(axis=1))
        probed = slice(None, None, 16)
        # A third more, to make up for the near new sites that a joint draw would condition on.
        wider = np.arange(1, min(m + m // 3, known.n) + 1)
        reach = known.query(centers[probed], wider[[0, -1]])[0]
        if np.mean(2 * radius[probed] < np.ptp(reach, axis=1)) > 1 / GROUP:
            distances, neighbors = known.query(centers, wider)
            # Then the neighbours of a group's centre include the nearest of each of its sites.
            tight = 2 * radius < distances[:, -1] - distances[:, 0]
            found.append(Groups(sites[tight], neighbors[tight]))
            alone[sites[tight]] = False
    rest = np.flatnonzero(alone)
    neighbors = known.query(new[rest], ranks)[1] if shared else nearest_among(known, new, m)
    found.append(Groups(rest[:, None], neighbors))
    used, places = renumbered(np.concatenate([each.neighbors.ravel() for each in found]), known.n)
    parts = zip(found, np.split(places, [found[0].neighbors.size]), strict=False)
    return used, [Groups(each.sites, own.reshape(each.neighbors.shape)) for each, own in parts]


def krige_apart(tile: Tile, skeleton: Skeleton, sigma_sq: Floats) -> FieldDraws:
    """`sigma_sq` is by draw, or by site and draw."""
    mixture, count = skeleton.mixture, len(tile.new)
    expected, variance = np.empty((count, mixture.shape[1]), np.float32), np.empty(count)
    for groups in tile.groups:
        step = 1 + _VALUES_AT_ONCE // mixture.shape[1] // max(groups.sites.shape[1], 4)
        for start in range(0, len(groups.sites), _FACTORED_AT_ONCE):
            sites, neighbors = (each[start:][:_FACTORED_AT_ONCE] for each in groups)
            weights, log_sd = _weights(tile, Groups(sites, neighbors), skeleton)
            for first in range(0, len(sites), step):
                some = slice(first, first + step)
                own = sites[some].ravel()
                by_node = weights[some] @ tile.values.take(neighbors[some], 0)
                by_node = by_node.reshape(len(own), *mixture.shape)
                expected[own] = np.einsum("irk,rk->ik", by_node, mixture)
                shares = np.exp(2 * log_sd[some].reshape(len(own), -1) @ mixture)
                scale = sigma_sq if sigma_sq.ndim == 1 else sigma_sq[own]
                variance[own] = np.mean(scale.astype(np.float32) * shares, axis=1)
    return FieldDraws(expected, no_deviation(*expected.shape), variance)


def _weights(tile: Tile, groups: Groups, skeleton: Skeleton) -> tuple[Floats, Floats]:
    """B, of shape (groups, size * nodes, m), and log sd, of shape (groups, size * nodes)."""
    sites, neighbors = groups
    (count, size), m = sites.shape, neighbors.shape[1]
    members = np.concatenate([tile.known.take(neighbors, 0), tile.new.take(sites, 0)], axis=1)
    offsets = np.ascontiguousarray((members - members[:, -1:]).transpose(0, 2, 1))
    shapes = Neighborhoods(offsets, np.ones((count, m + size), bool))
    # Where the kernel has a nugget, the observed values carry it and the others do not.
    noisy = np.column_stack([neighbors < tile.n_observed, np.zeros(sites.shape, bool)])
    if size == 1:
        return node_weights(skeleton, shapes, noisy)
    batches = list(in_lanes(shapes, noisy, size))
    found = [factored(node, batches) for node in skeleton.nodes]
    weights, log_sd = (np.stack(each, 2, dtype=np.float32) for each in zip(*found, strict=True))
    weights, log_sd = weights.reshape(count, -1, m), log_sd.reshape(count, -1)
    if (failed := ~np.isfinite(log_sd).all(axis=1)).any():
        singly = Groups(sites[failed].reshape(-1, 1), neighbors[failed].repeat(size, 0))
        for whole, part in zip((weights, log_sd), _weights(tile, singly, skeleton), strict=True):
            whole[failed] = part.reshape(-1, *whole.shape[1:])
    return weights, log_sd


def _near_together(points: Floats) -> Ints:
    """Groups, made by halving runs of the points across their length. A few are left over."""
    run = GROUP << _HALVINGS
    sites = np.arange(len(points) // run * run).reshape(-1, run)
    while sites.size and (size := sites.shape[1]) > GROUP:
        axes = np.stack([axis[sites] for axis in points.T])
        along = axes[axes.var(axis=2).argmax(axis=0), np.arange(len(sites))]
        sites = np.take_along_axis(sites, along.argsort(axis=1), 1).reshape(-1, size // 2)
    return sites
