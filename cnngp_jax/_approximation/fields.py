"""What each site adds to its representative's B and F: a fixed part, and a mixture of fields."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._approximation.conditionals import Conditionals
from cnngp_jax._types import Array, Floats, Ints
from cnngp_jax._xla import entry, padded, stored
from cnngp_jax.kernels import Kernel

# XLA vectorises a sum of so many fields in one pass.
BLOCK = 4
MOST_FIELDS = 48


class Reading(NamedTuple):
    """The mixture that fits the representatives' own B and F best."""

    at_anchor: Floats  # (representatives, m + 1)
    matrix: Floats  # (representatives, m + 1, fields)

    def mixture(self, kernel: Kernel, shared: Conditionals) -> Array:
        return jnp.tensordot(jnp.column_stack(shared) - self.at_anchor, self.matrix, 2)


class Slopes(NamedTuple):
    """The mixture in files of format 1, which is linear in the kernel's parameters."""

    anchor: Floats  # (parameters,)
    directions: Floats  # (fields, parameters)

    def mixture(self, kernel: Kernel, shared: Conditionals) -> Array:
        return self.directions @ (kernel._vector() - self.anchor)


class Anchoring(NamedTuple):
    value: Conditionals[Floats]  # by slot, at the anchor
    fields: Conditionals[Floats]  # float32, with the axes (blocks, fields in each, slots)
    rule: Reading | Slopes
    blocks: Ints | None = None  # in use, where the others are padding

    def at(self, slots: Ints) -> "Anchoring":
        value = jax.tree.map(lambda leaf: leaf[slots], self.value)
        fields = jax.tree.map(lambda leaf: leaf.take(slots, axis=2), self.fields)
        return self._replace(value=value, fields=fields)

    def with_room(self, representatives: int, fields: int) -> "Anchoring":
        """For at least so many."""
        if not isinstance(self.rule, Reading):
            return self
        blocks, width = self.fields.log_sd.shape[:2]
        shape = (max(blocks, fields // BLOCK), BLOCK if fields >= BLOCK else width)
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
