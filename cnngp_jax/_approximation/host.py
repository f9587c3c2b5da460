"""Kernel algebra for one-off work outside any trace, in float64 NumPy."""

from collections.abc import Callable
from operator import itemgetter
from typing import TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._approximation.conditionals import Conditionals
from cnngp_jax._approximation.lanes import lane_conditionals
from cnngp_jax._approximation.sharing import Sharing, site_conditionals
from cnngp_jax._geometry.graph import Neighborhoods
from cnngp_jax._types import Array, Bools, Floats
from cnngp_jax._xla import host_jit, padded
from cnngp_jax.kernels import Kernel

Shared = TypeVar("Shared")
Items = TypeVar("Items")

_BATCH = 1024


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
    """`compiled(shared, items)`, padded so that any count compiles once."""
    count = len(jax.tree.leaves(items)[0])
    parts = []
    with jax.enable_x64(True):
        shared = jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), shared)
        for start in range(0, count, _BATCH):
            repeated = np.minimum(np.arange(start, start + _BATCH), count - 1)
            rows = slice(start, start + _BATCH) if start + _BATCH <= count else repeated
            batch = jax.tree.map(itemgetter(rows), items)
            parts.append(jax.device_get(compiled(shared, batch)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def host_conditionals(
    kernel: Kernel, shapes: Neighborhoods, noise_share: Floats | Bools | None = None
) -> Conditionals[Floats]:
    share = np.ones(shapes.present.shape, dtype=bool) if noise_share is None else noise_share
    # Padding that is absent costs nothing, unlike the repeats that would fill the last batch.
    count = len(share)
    found = run_on_host(_conditionals, kernel, padded((shapes, share), _BATCH))
    return Conditionals(found.weights[:count], found.log_sd[:count])


def host_site_conditionals(sharing: Sharing, kernel: Kernel) -> Conditionals[Floats]:
    """Every site's B and F under the approximation."""
    sharing = sharing.with_room(0)
    shared = host_conditionals(kernel, sharing.shapes)
    if sharing.cluster is None:
        return shared
    with jax.enable_x64(True):
        # Copies, because JAX remembers arrays that a float32 model has traced as float32.
        return jax.device_get(_site_conditionals(jax.tree.map(np.array, sharing), kernel, shared))


def host_correlation(kernel: Kernel, lags: Floats) -> Floats:
    """`lags` has shape (count, ..., dimensions)."""
    return run_on_host(_correlation, kernel, lags)


@host_jit
def _conditionals(kernel: Kernel, sites: tuple[Neighborhoods, Array]) -> Conditionals:
    return lane_conditionals(kernel, *sites)


@host_jit
def _correlation(kernel: Kernel, lags: Array) -> Array:
    return kernel.correlation(jnp.moveaxis(lags, -1, 0))


_site_conditionals = host_jit(site_conditionals)
