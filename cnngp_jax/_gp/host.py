"""Kernel algebra for one-off work outside any trace, in float64 NumPy.

That includes what an approximation costs: its KL divergence from the exact NNGP, summed over sites.
"""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from cnngp_jax._gp.conditionals import Conditionals
from cnngp_jax._gp.graph import Graph, Neighborhoods, neighborhoods, sample_sites
from cnngp_jax._gp.host_lanes import factored, in_lanes
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.lanes import paired
from cnngp_jax._gp.sharing import Sharing, site_conditionals
from cnngp_jax._runtime.types import Array, Bools, Floats
from cnngp_jax._runtime.workers import shared_out
from cnngp_jax._runtime.xla import host_jit, padded, stored, take

Shared = TypeVar("Shared")
Items = TypeVar("Items")

_BATCH, _SITES_AT_ONCE = 1024, 131_072


def run_on_host(compiled: Callable[[Shared, Items], Array], shared: Shared, items: Items) -> Floats:
    """`compiled(shared, items)` in batches, padded with zeros so that any count compiles once."""
    count = len(jax.tree.leaves(items)[0])
    parts = []
    with jax.enable_x64(True):
        shared = jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), shared)
        for start in range(0, count, _BATCH):
            batch = jax.tree.map(itemgetter(slice(start, start + _BATCH)), items)
            batch = batch if start + _BATCH <= count else padded(batch, _BATCH)
            parts.append(jax.device_get(compiled(shared, batch)))
    return np.concatenate(parts)[:count]


def host_conditionals(
    kernel: Kernel, shapes: Neighborhoods, noise_share: Floats | Bools | None = None
) -> Conditionals[Floats]:
    weights, log_sd = factored(kernel, in_lanes(shapes, noise_share))
    return Conditionals(weights[:, 0], log_sd[:, 0])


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
            found.weights[slots], found.log_sd[slots] = _site_conditionals(some, shared)
    return found


def sparse_root(neighbors: Array, weights: Floats, diagonal: Floats) -> sparse.csr_array:
    """Row i is `diagonal[i]` times: one at i, less `weights[i]` at its neighbours."""
    n, m = weights.shape
    entries, columns = np.empty((n, m + 1)), np.empty((n, m + 1), np.int32)
    entries[:, 0], columns[:, 0], columns[:, 1:] = diagonal, np.arange(n), neighbors
    np.multiply(weights, -diagonal[:, None], out=entries[:, 1:])
    starts = np.arange(n + 1, dtype=np.int32) * (m + 1)
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (n, n))


def host_correlation(kernel: Kernel, lags: Floats) -> Floats:
    """`lags` has shape (count, ..., dimensions)."""
    return run_on_host(_correlation, kernel, lags)


@host_jit
def _correlation(kernel: Kernel, lags: Array) -> Array:
    return kernel.correlation(jnp.moveaxis(lags, -1, 0))


_site_conditionals = host_jit(site_conditionals)


def divergence(graph: Graph, sharing: Sharing, kernels: Sequence[Kernel]) -> list[float]:
    """Under each kernel. Past 10,000 sites it is estimated from a sample of them."""
    if sharing.cluster is None:
        return [0.0] * len(kernels)
    slots, weight = sample_sites(graph, coarse=2000, fine=10_000)
    shapes, sharing = neighborhoods(graph, slots), sharing.at(slots)

    def under(kernel: Kernel) -> float:
        exact = host_conditionals(kernel, shapes)
        approximate = host_site_conditionals(sharing, kernel)
        error = Conditionals(*(a - b for a, b in zip(approximate, exact, strict=True)))
        return total_divergence(kernel, shapes, exact.log_sd, error, weight)

    # The first compiles, which threads would each do.
    return [*map(under, kernels[:1]), *shared_out(under, kernels[1:])]


def total_divergence(
    kernel: Kernel,
    shapes: Neighborhoods,
    exact_log_sd: Floats,
    error: Conditionals[Floats],
    weight: Floats,
) -> float:
    """The sum of (log(F'/F) + v/F' - 1) / 2, v being the variance of the residual under B'."""
    excess = run_on_host(_combination_variance, kernel, (shapes.offsets[..., :-1], error.weights))
    with np.errstate(over="ignore"):
        relative = np.maximum(excess, 0) * np.exp(-2 * (exact_log_sd + error.log_sd))
        total = weight @ (error.log_sd + (np.expm1(-2 * error.log_sd) + relative) / 2)
    return float(total) if np.isfinite(total) else np.inf


@host_jit
def _combination_variance(kernel: Kernel, sites: tuple[Array, Array]) -> Array:
    offsets, weights = sites
    rows, columns = (pair.astype(np.uint32) for pair in np.tril_indices(weights.shape[1], -1))
    offsets, weights = stored((jnp.moveaxis(offsets, 0, -1), weights.T))
    products = take(weights, rows) * take(weights, columns) * paired(kernel, offsets, rows, columns)
    return (1 + kernel._nugget) * jnp.sum(weights**2, axis=0) + 2 * jnp.ones(len(rows)) @ products
