"""Which neighbourhoods get factored, and how every site gets its B and F from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._approximation.conditionals import Conditionals, conditionals
from cnngp_jax._approximation.fields import Anchoring
from cnngp_jax._approximation.lanes import lane_conditionals
from cnngp_jax._geometry.graph import Graph, Neighborhoods, neighborhoods
from cnngp_jax._types import Array, Ints
from cnngp_jax._xla import padded, stored, take
from cnngp_jax.kernels import Kernel

_SPARE_VALUES = 4_000_000


class Factors(NamedTuple):
    """The entries of A at unit `sigma_sq`, by slot."""

    weights: Array  # (n, m)
    inverse_sd: Array  # (n,)
    log_determinant: Array  # of A; NaN where a factorisation failed


class Sharing(NamedTuple):
    representatives: Ints  # (count,) slots
    shapes: Neighborhoods  # of the representatives
    cluster: Ints | None  # (n,) each slot's representative; None where each stands for itself
    anchoring: Anchoring | None = None

    def at(self, slots: Ints) -> "Sharing":
        """The same sharing, for some slots only."""
        anchoring = self.anchoring and self.anchoring.at(slots)
        cluster = slots if self.cluster is None else self.cluster[slots]
        return self._replace(cluster=cluster, anchoring=anchoring)

    def with_room(self, fields: int) -> "Sharing":
        """Padded for so many fields, if small, so that a new anchor seldom compiles anew."""
        if self.cluster is None:
            return self
        count, n = len(self.representatives), len(self.cluster)
        room = 1 << (max(count, 128, min(n // 16, 2048)) - 1).bit_length()
        slots, shapes = padded(self[:2], room)
        fields = min(fields, _SPARE_VALUES // (n * shapes.present.shape[1]))
        anchoring = self.anchoring and self.anchoring.with_room(room, fields)
        return Sharing(slots, shapes, self.cluster, anchoring)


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
    if (cluster := sharing.cluster) is None:
        return shared
    own: Conditionals = jax.tree.map(lambda values: take(values, cluster), shared)
    if (anchoring := sharing.anchoring) is None:
        return own
    return anchoring.added_to(own, anchoring.rule.mixture(kernel, shared))
