"""What an approximation costs: its KL divergence from the exact NNGP, summed over sites."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from cnngp_jax._approximation.conditionals import Conditionals
from cnngp_jax._approximation.host import host_conditionals, host_site_conditionals, run_on_host
from cnngp_jax._approximation.lanes import paired
from cnngp_jax._approximation.sharing import Sharing
from cnngp_jax._geometry.graph import Graph, Neighborhoods, neighborhoods, sample_sites
from cnngp_jax._types import Array, Floats
from cnngp_jax._workers import shared_out
from cnngp_jax._xla import host_jit, stored, take
from cnngp_jax.kernels import Kernel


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
