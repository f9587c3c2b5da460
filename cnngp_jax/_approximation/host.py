"""Kernel algebra for one-off work outside any trace, in float64 NumPy."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cnngp_jax._approximation.conditionals import Conditionals
from cnngp_jax._approximation.lanes import lane_conditionals
from cnngp_jax._approximation.sharing import Sharing, site_conditionals
from cnngp_jax._geometry.graph import Neighborhoods
from cnngp_jax._types import Array
from cnngp_jax._xla import host_jit
from cnngp_jax.kernels import Kernel

_BATCH = 1024


def run_on_host(compiled: Callable[..., Any], shared: Any, items: Any) -> Any:
    """`compiled(shared, items)`, padded so that any count compiles once."""
    count = len(jax.tree.leaves(items)[0])
    parts = []
    with jax.enable_x64(True):
        shared = jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), shared)
        for start in range(0, count, _BATCH):
            rows = np.minimum(np.arange(start, start + _BATCH), count - 1)
            batch = jax.tree.map(lambda leaf, rows=rows: leaf.take(rows, axis=0), items)
            parts.append(jax.device_get(compiled(shared, batch)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def host_conditionals(
    kernel: Kernel, shapes: Neighborhoods, noise_share: Array = None
) -> Conditionals:
    share = np.ones(shapes.present.shape, dtype=bool) if noise_share is None else noise_share
    return run_on_host(_conditionals, kernel, (shapes, share))


def host_site_conditionals(sharing: Sharing, kernel: Kernel) -> Conditionals:
    """Every site's B and F under the approximation."""
    sharing = sharing.with_room()
    shared = host_conditionals(kernel, sharing.shapes)
    if sharing.cluster is None:
        return shared
    with jax.enable_x64(True):
        # Copies, because JAX remembers arrays that a float32 model has traced as float32.
        return jax.device_get(_site_conditionals(jax.tree.map(np.array, sharing), kernel, shared))


def host_correlation(kernel: Kernel, lags: Array) -> Array:
    """The correlation at each row of `lags`."""
    return run_on_host(_correlation, kernel, lags)


_conditionals = host_jit(lambda kernel, sites: lane_conditionals(kernel, *sites))
_site_conditionals = host_jit(site_conditionals)
_correlation = host_jit(lambda kernel, lags: kernel.correlation(lags.T))
