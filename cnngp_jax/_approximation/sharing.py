"""Which neighbourhoods get factored, and how every site gets its B and F from them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from cnngp_jax._approximation.conditionals import Conditionals, conditionals
from cnngp_jax._geometry.graph import Graph, Neighborhoods, neighborhoods
from cnngp_jax._types import Array
from cnngp_jax.kernels import Kernel


class Factors(NamedTuple):
    """The entries of A at unit `sigma_sq`, by slot."""

    weights: Array  # (n, m)
    inverse_sd: Array  # (n,)
    log_determinant: Array  # of A; NaN where a factorisation failed


class Sharing(NamedTuple):
    representatives: Array  # (count,) slots
    shapes: Neighborhoods  # of the representatives
    cluster: Array | None  # (n,) each slot's representative; None where each stands for itself


def share(graph: Graph, representatives: Array, labels: Array) -> Sharing:
    """`labels` index `representatives`, for the sites after the first m, which stay exact."""
    m = graph.m
    slots = np.concatenate([graph.sequence[:m], representatives]).astype(np.uint32)
    cluster = np.empty(len(graph.sequence), dtype=np.uint32)
    cluster[graph.sequence] = np.concatenate([np.arange(min(m, len(cluster))), m + labels])
    return Sharing(slots, neighborhoods(graph, slots), cluster)


def take(values: Array, indices: Array) -> Array:
    """Gather along the first axis, without the bounds checks that double its cost."""
    return jnp.asarray(values).at[indices].get(mode="promise_in_bounds")


def factorize(sharing: Sharing, kernel: Kernel) -> Factors:
    """Factor the representatives and hand each site its share."""
    return distribute(sharing, conditionals(kernel, sharing.shapes))


def distribute(sharing: Sharing, shared: Conditionals) -> Factors:
    weights, log_sd = shared
    inverse_sd = jnp.exp(-log_sd)
    if sharing.cluster is not None:
        weights, log_sd, inverse_sd = (
            take(values, sharing.cluster) for values in (weights, log_sd, inverse_sd)
        )
    return Factors(weights, inverse_sd, -jnp.sum(log_sd))
