"""Which neighbourhoods get factored, and how every site gets its B and F from them.

A site takes its representative's B and F. Under anchoring it adds a fixed part of its own, and a
mixture of fields. Under `Exact`, the unclustered NNGP, every site represents itself.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._gp.conditionals import Conditionals, conditionals
from cnngp_jax._gp.graph import Graph, Neighborhoods, neighborhoods
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._gp.lanes import lane_conditionals
from cnngp_jax._runtime.types import Array, Floats, Ints
from cnngp_jax._runtime.xla import entry, padded, stored, take

# XLA vectorises a sum of so many fields in one pass.
BLOCK = 4
MOST_FIELDS = 48
_SPARE_VALUES = 4_000_000


class Reading(NamedTuple):
    """The mixture that fits the representatives' own B and F best."""

    at_anchor: Floats  # (representatives, m + 1)
    matrix: Floats  # (representatives, m + 1, fields)

    def mixture(self, shared: Conditionals) -> Array:
        return jnp.tensordot(jnp.column_stack(shared) - self.at_anchor, self.matrix, 2)


class Anchoring(NamedTuple):
    value: Conditionals[Floats]  # by slot, at the anchor
    fields: Conditionals[Floats]  # float32, with the axes (blocks, fields in each, slots)
    rule: Reading
    blocks: Ints | None = None  # in use, where the others are padding

    def at(self, slots: Ints) -> "Anchoring":
        value = jax.tree.map(lambda leaf: leaf[slots], self.value)
        fields = jax.tree.map(lambda leaf: leaf.take(slots, axis=2), self.fields)
        return self._replace(value=value, fields=fields)

    def with_room(self, representatives: int, fields: int) -> "Anchoring":
        """For at least so many."""
        blocks, width = self.fields.log_sd.shape[:2]
        shape = (max(blocks, fields // BLOCK), max(width, min(fields, BLOCK)))
        at_anchor, matrix = padded(self.rule, representatives)
        rule = Reading(at_anchor, _enlarged(matrix, (*matrix.shape[:2], shape[0] * shape[1])))
        roomy = jax.tree.map(lambda leaf: _enlarged(leaf, shape), self.fields)
        return Anchoring(self.value, roomy, rule, np.array(blocks))

    def added_to(self, own: Conditionals, mixture: Array) -> Conditionals:
        """The first block stays out of the loop, so that XLA can fuse it into what follows."""
        mixture = stored(mixture).reshape(self.fields.log_sd.shape[:2])

        def mixed(sizes: Array, block: Array) -> Array:
            return jnp.asarray(
                sum(sizes[k] * block[k].astype(sizes.dtype) for k in range(len(sizes)))
            )

        @jax.checkpoint  # A gradient would otherwise keep every field in double precision.
        def add_block(number: Array, total: Conditionals) -> Conditionals:
            sizes = entry(mixture, number)
            return jax.tree.map(
                lambda part, leaf: part + mixed(sizes, entry(leaf, number)), total, self.fields
            )

        rest: Conditionals = self.value
        if len(mixture) > 1:
            used = len(mixture) if self.blocks is None else self.blocks
            rest = lax.fori_loop(1, used, add_block, rest)
        return jax.tree.map(
            lambda *parts: parts[0] + parts[1] + mixed(mixture[0], parts[2][0]),
            own,
            rest,
            self.fields,
        )


def _enlarged(values: Floats, leading: tuple[int, ...]) -> Floats:
    if values.shape[: len(leading)] == leading:
        return values
    larger = np.zeros((*leading, *values.shape[len(leading) :]), values.dtype)
    larger[tuple(map(slice, values.shape))] = values
    return larger


class Factors(NamedTuple):
    """The entries of A at unit `sigma_sq`, by slot."""

    weights: Array  # (n, m)
    inverse_sd: Array  # (n,)
    log_determinant: Array  # of A; NaN where a factorisation failed


def localized(factors: Factors, sd: Array | None) -> Factors:
    """With each site's conditional sd multiplied."""
    if sd is None:
        return factors
    weights, inverse_sd, log_determinant = factors
    return Factors(weights, stored(inverse_sd / sd), log_determinant - jnp.sum(jnp.log(sd)))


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
    return distribute(sharing, factor(kernel, sharing.shapes))


def distribute(sharing: Sharing, shared: Conditionals) -> Factors:
    weights, log_sd = site_conditionals(sharing, stored(shared))
    log_sd = stored(log_sd)
    return Factors(weights, stored(jnp.exp(-log_sd)), -jnp.sum(log_sd))


def site_conditionals(sharing: Sharing, shared: Conditionals) -> Conditionals:
    """Every site's B and F from those of the representatives."""
    if (cluster := sharing.cluster) is None:
        return shared
    own: Conditionals = jax.tree.map(lambda values: take(values, cluster), shared)
    if (anchoring := sharing.anchoring) is None:
        return own
    return anchoring.added_to(own, anchoring.rule.mixture(shared))


@dataclass(frozen=True)
class Exact:
    """The NNGP: every site factors its own neighbourhood."""

    def _share(self, graph: Graph) -> tuple[Sharing, "Exact"]:
        slots = np.arange(len(graph.sequence), dtype=np.uint32)
        return Sharing(slots, neighborhoods(graph, slots), None), self
