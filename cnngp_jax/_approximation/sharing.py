"""Which neighbourhoods get factored, and how every site gets its B and F from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._approximation.conditionals import Conditionals, conditionals
from cnngp_jax._approximation.lanes import lane_conditionals
from cnngp_jax._geometry.graph import Graph, Neighborhoods, neighborhoods
from cnngp_jax._types import Array, Floats, Ints
from cnngp_jax._xla import padded, stored, take
from cnngp_jax.kernels import Kernel


class Factors(NamedTuple):
    """The entries of A at unit `sigma_sq`, by slot."""

    weights: Array  # (n, m)
    inverse_sd: Array  # (n,)
    log_determinant: Array  # of A; NaN where a factorisation failed


class Anchoring(NamedTuple):
    """How each site differs from its representative, to first order about an anchor."""

    anchor: Floats  # (parameters,)
    directions: Floats  # (q, parameters): from a change of parameters to steps along the slopes
    value: Conditionals[Floats]  # by slot
    slopes: tuple[Conditionals[Floats], ...]


class Sharing(NamedTuple):
    representatives: Ints  # (count,) slots
    shapes: Neighborhoods  # of the representatives
    cluster: Ints | None  # (n,) each slot's representative; None where each stands for itself
    anchoring: Anchoring | None = None

    def at(self, slots: Ints) -> "Sharing":
        """The same sharing, for some slots only."""
        anchoring = self.anchoring
        if anchoring is not None:
            value, slopes = jax.tree.map(lambda leaf: leaf[slots], anchoring[2:])
            anchoring = anchoring._replace(value=value, slopes=slopes)
        cluster = slots if self.cluster is None else self.cluster[slots]
        return self._replace(cluster=cluster, anchoring=anchoring)

    def with_room(self) -> "Sharing":
        """Padded, so that another number of clusters seldom needs another compilation."""
        if self.cluster is None:
            return self
        count = len(self.representatives)
        room = 1 << (max(count, 128, min(len(self.cluster) // 8, 4096)) - 1).bit_length()
        slots, shapes = padded(self[:2], room)
        return self._replace(representatives=slots, shapes=shapes)


def share(graph: Graph, representatives: Ints, labels: Ints) -> Sharing:
    """`labels` index `representatives`, for the sites after the first m, which stay exact."""
    m = graph.m
    slots = np.concatenate([graph.sequence[:m], representatives]).astype(np.uint32)
    cluster = np.empty(len(graph.sequence), dtype=np.uint32)
    cluster[graph.sequence] = np.concatenate([np.arange(min(m, len(cluster))), m + labels])
    return Sharing(slots, neighborhoods(graph, slots), cluster)


def factorize(sharing: Sharing, kernel: Kernel, differentiable: bool = True) -> Factors:
    """Factor the representatives and hand each site its share."""
    factor = conditionals if differentiable else lane_conditionals
    return distribute(sharing, kernel, factor(kernel, sharing.shapes))


def distribute(sharing: Sharing, kernel: Kernel, shared: Conditionals) -> Factors:
    weights, log_sd = site_conditionals(sharing, kernel, stored(shared))
    log_sd = stored(log_sd)
    return Factors(weights, stored(jnp.exp(-log_sd)), -jnp.sum(log_sd))


def site_conditionals(sharing: Sharing, kernel: Kernel, shared: Conditionals) -> Conditionals:
    """Every site's B and F from those of the representatives."""
    if (cluster := sharing.cluster) is not None:
        shared = jax.tree.map(lambda values: take(values, cluster), shared)
    if sharing.anchoring is None:
        return shared
    anchor, directions, value, slopes = sharing.anchoring
    steps = stored(directions @ (kernel._vector() - anchor))

    def corrected(shared: Array, value: Array, *slopes: Array) -> Array:
        return (
            shared
            + value
            + sum(steps[k] * slope.astype(shared.dtype) for k, slope in enumerate(slopes))
        )

    return jax.tree.map(corrected, shared, value, *slopes)
