"""Kriging weights for every posterior draw, at the price of factoring for only a few."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import qr, solve_triangular

from cnngp_jax._gp.graph import Neighborhoods
from cnngp_jax._gp.host_lanes import factored, in_lanes
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.lanes import LANES
from cnngp_jax._gp.sites import close_spacing, diameter
from cnngp_jax._runtime.types import Bools, Floats

_PROBES = 32
TOLERANCE = 1e-3
_MAX_NODES = 48


class Skeleton(NamedTuple):
    nodes: list[Kernel]
    mixture: Floats  # (nodes, draws)


def find_skeleton(
    kernels: Kernel, observed: Floats, m: int, metric: Floats | None, tolerance: float
) -> Skeleton:
    """The few draws from whose B and F those of all draws follow. `kernels` holds all draws.

    B and F are smooth in the parameters, so their values over the posterior span few directions.
    A pivoted QR finds the draws that span them, on made-up neighbourhoods of every relevant size.
    No new site enters, so none affects the prediction at another.
    """
    probes = _probes(observed if metric is None else observed @ metric, min(m, 12))
    if metric is not None:
        probes = probes._replace(offsets=np.linalg.inv(metric).T @ probes.offsets)
    noisy = np.random.default_rng(0).random(probes.present.shape) < np.resize(
        [1, 1, 0.5], (_PROBES, 1)
    )
    noisy[:, -1] = False
    count = np.size(kernels.sigma_sq)
    (batch,) = in_lanes(
        *jax.tree.map(lambda leaf: leaf[np.arange(LANES) % _PROBES], (probes, noisy))
    )
    found = factored(kernels, batch.repeated(count))
    weights, log_sd = (
        np.nan_to_num(each.reshape(count, LANES, *each.shape[2:])[:, :_PROBES]) for each in found
    )
    # An error in a weight matters in proportion to the site's conditional sd.
    scale = np.maximum(np.exp(log_sd).mean(axis=0), 1e-2)[:, None]
    features = np.hstack([(weights / scale).reshape(len(log_sd), -1), log_sd]) / np.sqrt(_PROBES)
    center = int(np.argmin(np.sum((features - features.mean(axis=0)) ** 2, axis=1)))
    triangle, pivots = qr((features - features[center]).T, mode="r", pivoting=True)
    rank = min(int(np.sum(np.abs(np.diag(triangle)) > tolerance)), _MAX_NODES - 1)
    mixture = np.empty((rank + 1, len(features)), dtype=np.float32)
    mixture[1:, pivots] = solve_triangular(triangle[:rank, :rank], triangle[:rank])
    mixture[0] = 1 - mixture[1:].sum(axis=0)
    nodes = [jax.tree.map(lambda leaf, k=k: leaf[k], kernels) for k in [center, *pivots[:rank]]]
    return Skeleton(nodes, mixture)


def node_weights(skeleton: Skeleton, shapes: Neighborhoods, noisy: Bools) -> tuple[Floats, Floats]:
    """B, of shape (sites, nodes, m), and log sd, of shape (sites, nodes)."""
    count, size = shapes.present.shape
    weights = np.empty((count, len(skeleton.nodes), size - 1), dtype=np.float32)
    log_sd = np.empty(weights.shape[:2], dtype=np.float32)
    rows, kept = np.arange(count), size - 1
    while True:
        batches = list(in_lanes(shapes, noisy))
        for node, kernel in enumerate(skeleton.nodes):
            weights[rows, node], log_sd[rows, node] = (a[:, 0] for a in factored(kernel, batches))
        failed = ~np.isfinite(log_sd[rows]).all(axis=1)
        if not failed.any():
            break
        if not kept:
            raise ValueError("The kernel is not finite at some of the posterior's draws.")
        # A kernel at the edge of being a covariance can factor for the fit's neighbours, yet not
        # for these many. Such sites keep the nearer half.
        rows, noisy, kept = rows[failed], noisy[failed], kept // 2
        shapes = Neighborhoods(shapes.offsets[failed], shapes.present[failed])
        shapes.present[:, kept:-1] = False
    return weights, log_sd


def _probes(observed: Floats, m: int) -> Neighborhoods:
    rng, extent, size = np.random.default_rng(0), np.ptp(observed, axis=0), diameter(observed)
    scales = np.geomspace(close_spacing(observed) / 3, size, _PROBES)[:, None, None]
    offsets = rng.standard_normal((_PROBES, len(extent), m + 1))
    # Every other probe stands off to one side of its neighbours, as a site in a gap does.
    offsets[::2] = (offsets[::2] + 3 * rng.standard_normal(offsets[::2, :, :1].shape)) / 3
    offsets *= scales * np.where(extent > 0, extent / size, 1)[:, None]
    offsets[..., -1] = 0
    return Neighborhoods(offsets, np.ones((_PROBES, m + 1), dtype=bool))
