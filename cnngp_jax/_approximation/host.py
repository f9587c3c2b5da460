"""Kernel algebra for one-off work outside any trace, in float64 NumPy."""

from collections.abc import Callable
from functools import cache
from operator import itemgetter
from typing import TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._approximation.conditionals import Conditionals
from cnngp_jax._approximation.lanes import group_conditionals
from cnngp_jax._approximation.sharing import Sharing, site_conditionals
from cnngp_jax._geometry.graph import Neighborhoods
from cnngp_jax._types import Array, Bools, Floats
from cnngp_jax._xla import host_jit, padded
from cnngp_jax.kernels import Kernel

Shared = TypeVar("Shared")
Items = TypeVar("Items")

_BATCH, _SITES_AT_ONCE = 1024, 131_072


@overload
def run_on_host(
    compiled: Callable[[Shared, Items], Conditionals], shared: Shared, items: Items
) -> Conditionals[Floats]: ...
@overload
def run_on_host(
    compiled: Callable[[Shared, Items], Array], shared: Shared, items: Items
) -> Floats: ...
def run_on_host(
    compiled: Callable[[Shared, Items], object], shared: Shared, items: Items
) -> object:
    """`compiled(shared, items)` in batches, padded with zeros so that any count compiles once."""
    count = len(jax.tree.leaves(items)[0])
    parts = []
    with jax.enable_x64(True):
        shared = jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), shared)
        for start in range(0, count, _BATCH):
            batch = jax.tree.map(itemgetter(slice(start, start + _BATCH)), items)
            batch = batch if start + _BATCH <= count else padded(batch, _BATCH)
            parts.append(jax.device_get(compiled(shared, batch)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def host_conditionals(
    kernel: Kernel, shapes: Neighborhoods, noise_share: Floats | Bools | None = None
) -> Conditionals[Floats]:
    share = np.ones(shapes.present.shape, dtype=bool) if noise_share is None else noise_share
    weights, log_sd = host_group_conditionals(kernel, shapes, share, 1)
    return Conditionals(weights[:, 0], log_sd[:, 0])


def host_group_conditionals(
    kernel: Kernel, shapes: Neighborhoods, noise_share: Floats | Bools, sites: int
) -> Conditionals[Floats]:
    return run_on_host(_conditionals(sites), kernel, (shapes, noise_share))


def host_site_conditionals(sharing: Sharing, kernel: Kernel) -> Conditionals[Floats]:
    """Every site's B and F under the approximation."""
    sharing = sharing.with_room(0)
    shared = host_conditionals(kernel, sharing.shapes)
    if sharing.cluster is None:
        return shared
    n, (_, m) = len(sharing.cluster), shared.weights.shape
    found = Conditionals(np.empty((n, m)), np.empty(n))
    for start in range(0, n, _SITES_AT_ONCE):
        # The last overlaps the one before, so that all have one shape.
        slots = np.arange(min(n, _SITES_AT_ONCE)) + max(0, min(start, n - _SITES_AT_ONCE))
        # Copies, because JAX remembers arrays that a float32 model has traced as float32.
        some = jax.tree.map(np.array, sharing if len(slots) == n else sharing.at(slots))
        with jax.enable_x64(True):
            found.weights[slots], found.log_sd[slots] = _site_conditionals(some, kernel, shared)
    return found


def host_correlation(kernel: Kernel, lags: Floats) -> Floats:
    """`lags` has shape (count, ..., dimensions)."""
    return run_on_host(_correlation, kernel, lags)


@cache
def _conditionals(sites: int) -> Callable[[Kernel, tuple[Neighborhoods, Array]], Conditionals]:
    def factor(kernel: Kernel, groups: tuple[Neighborhoods, Array]) -> Conditionals:
        return group_conditionals(kernel, *groups, sites)

    return host_jit(factor)


@host_jit
def _correlation(kernel: Kernel, lags: Array) -> Array:
    return kernel.correlation(jnp.moveaxis(lags, -1, 0))


_site_conditionals = host_jit(site_conditionals)
