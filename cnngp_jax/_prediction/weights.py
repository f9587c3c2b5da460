"""Kriging weights for every posterior draw, at the price of factoring for only a few."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import qr, solve_triangular

from cnngp_jax._approximation.conditionals import Conditionals, conditionals, host_conditionals
from cnngp_jax._geometry.graph import Neighborhoods
from cnngp_jax._types import Array
from cnngp_jax.kernels import Kernel

_PROBES = 24
_TOLERANCE = 1e-3
_MAX_NODES = 48


class Weights(NamedTuple):
    """B and log sd at a few of the draws; `mixture` carries them to all."""

    weights: Array  # (sites, nodes, m)
    log_sd: Array  # (sites, nodes)
    mixture: Array  # (nodes, draws)


def interpolated_weights(kernels: Kernel, shapes: Neighborhoods) -> Weights:
    """`kernels` holds one value of each parameter per draw.

    B and F are smooth in the parameters, so their values over the posterior span few directions.
    A pivoted QR, on some sites factored for every draw, finds the draws that span them.
    """
    count = len(shapes.present)
    rows = np.geomspace(1, count, _PROBES).round().astype(int) - 1
    probes = Neighborhoods(shapes.offsets[rows], shapes.present[rows])
    with jax.enable_x64(True):
        weights, log_sd = jax.device_get(_for_each_kernel(kernels, probes))
    _require_finite(log_sd)
    # An error in a weight matters in proportion to the site's conditional sd.
    scale = np.maximum(np.exp(log_sd).mean(axis=0), 1e-2)[:, None]
    features = np.hstack([(weights / scale).reshape(len(log_sd), -1), log_sd]) / np.sqrt(_PROBES)
    center = int(np.argmin(np.sum((features - features.mean(axis=0)) ** 2, axis=1)))
    triangle, pivots = qr((features - features[center]).T, mode="r", pivoting=True)
    rank = min(int(np.sum(np.abs(np.diag(triangle)) > _TOLERANCE)), _MAX_NODES - 1)
    mixture = np.empty((rank + 1, len(features)), dtype=np.float32)
    mixture[1:, pivots] = solve_triangular(triangle[:rank, :rank], triangle[:rank])
    mixture[0] = 1 - mixture[1:].sum(axis=0)

    result = Weights(
        np.empty((count, rank + 1, weights.shape[-1]), dtype=np.float32),
        np.empty((count, rank + 1), dtype=np.float32),
        mixture,
    )
    for node, draw in enumerate([center, *pivots[:rank]]):
        kernel = jax.tree.map(lambda leaf, draw=draw: leaf[draw], kernels)
        result.weights[:, node], result.log_sd[:, node] = host_conditionals(kernel, shapes)
    _require_finite(result.log_sd)
    return result


@jax.jit
def _for_each_kernel(kernels: Kernel, shapes: Neighborhoods) -> Conditionals:
    return jax.lax.map(lambda kernel: conditionals(kernel, shapes), kernels)


def _require_finite(log_sd: Array) -> None:
    if not np.isfinite(log_sd).all():
        raise ValueError(
            "The covariance of some prediction sites' neighbours is singular. "
            "Use fewer neighbors or a rougher kernel."
        )
