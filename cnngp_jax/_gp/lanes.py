"""`conditionals` for code that needs no gradient, several times faster than LAPACK.

The matrices are too small to fill a vector unit, so 64 of them are factored in step, one a lane.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._gp.conditionals import Conditionals, diagonal_excess
from cnngp_jax._gp.graph import Neighborhoods
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._runtime.types import Array, Ints
from cnngp_jax._runtime.xla import as_one_kernel, entry, stored, take, with_entry

LANES = 64


def lane_conditionals(kernel: Kernel, shapes: Neighborhoods) -> Conditionals:
    """Neighbourhoods whose own site is absent are padding. They come last, and cost nothing."""
    count, size = shapes.present.shape
    lanes, (rows, columns) = min(LANES, count), packed_pairs(size - 1, 1)

    def condition(number: jax.Array, results: Conditionals) -> Conditionals:
        # A last batch that would overrun is moved back by XLA, in reading and writing alike.
        start = number * lanes
        some = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, lanes), shapes)
        excess = diagonal_excess(kernel, some)
        batch = (some.offsets, some.present.astype(excess.dtype), excess)
        offsets, present, excess = stored([jnp.moveaxis(leaf, 0, -1) for leaf in batch])
        packed = correlations(kernel, offsets, present, excess, rows, columns)
        last = as_one_kernel(partial(condition_last, size - 1, 1), packed)[-size:].T
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            results,
            Conditionals(last[:, :-1], -jnp.log(last[:, -1])),
        )

    n_batches = -(-jnp.sum(shapes.present[:, -1]) // lanes)
    empty = Conditionals(jnp.zeros((count, size - 1)), jnp.zeros(count))
    return lax.fori_loop(0, n_batches, condition, empty)


def packed_pairs(m: int, sites: int) -> Ints:
    """The rows and columns of a lower triangle, less the entries between its last `sites` rows."""
    rows, columns = pairs = np.array(np.tril_indices(m + sites), np.uint32)
    return pairs[:, (columns < m) | (columns == rows)]


def correlations(
    kernel: Kernel, offsets: Array, present: Array, excess: Array, rows: Array, columns: Array
) -> jax.Array:
    """A missing neighbour is made independent of the rest, so that its weight is zero."""
    packed = paired(kernel, offsets, rows, columns) * take(present, rows) * take(present, columns)
    return jnp.where((rows == columns)[:, None], 1 + take(excess, rows), packed)


def paired(kernel: Kernel, offsets: Array, rows: Array, columns: Array) -> Array:
    """The correlation of those pairs of members, given offsets of shape (axes, members, lanes)."""
    # The lags are one array so that the result cannot overwrite them: XLA may not vectorise a
    # loop that works in place, and this one is then four times slower.
    flat = offsets.reshape(-1, offsets.shape[-1])
    starts = offsets.shape[1] * np.arange(len(offsets), dtype=np.uint32)[:, None]
    lags = stored(take(flat, starts + rows) - take(flat, starts + columns))
    return stored(kernel.correlation(list(lags)))


def condition_last(m: Array | int, sites: int, packed: jax.Array) -> jax.Array:
    """Cholesky in place on lower triangles packed by rows, leaving 1 / L_ii on the diagonal.

    The rows after the m-th have m + 1 entries each. Back substitution turns them into the weights.
    """
    zero, width, end = jnp.uint32(0), jnp.uint32(m), jnp.uint32(m + sites)

    def before(row: jax.Array) -> jax.Array:
        return jnp.minimum(row, width) if sites > 1 else row

    def place(row: jax.Array, column: jax.Array) -> jax.Array:
        first = before(row)
        return (first * (first + 1) >> 1) + (row - first) * (m + 1) + column

    def remainder(packed: jax.Array, i: jax.Array, j: jax.Array) -> jax.Array:
        def subtract(k: jax.Array, value: jax.Array) -> jax.Array:
            return value - entry(packed, place(i, k)) * entry(packed, place(j, k))

        return lax.fori_loop(zero, before(j), subtract, entry(packed, place(i, before(j))))

    def divided(packed: jax.Array, i: jax.Array, j: jax.Array, value: jax.Array) -> jax.Array:
        return with_entry(packed, place(i, j), value * entry(packed, place(j, j)))

    def factor_row(i: jax.Array, packed: jax.Array) -> jax.Array:
        packed = lax.fori_loop(
            zero, before(i), lambda j, own: divided(own, i, j, remainder(own, i, j)), packed
        )
        return with_entry(packed, place(i, before(i)), 1 / jnp.sqrt(remainder(packed, i, i)))

    def substitute(step: jax.Array, packed: jax.Array) -> jax.Array:
        turn = lax.div(step, width)
        i, j = width + turn, (turn + 1) * width - 1 - step

        def subtract(k: jax.Array, value: jax.Array) -> jax.Array:
            return value - entry(packed, place(k, j)) * entry(packed, place(i, k))

        value = lax.fori_loop(j + 1, width, subtract, entry(packed, place(i, j)))
        return divided(packed, i, j, value)

    packed = lax.fori_loop(zero, end, factor_row, packed)
    return lax.fori_loop(zero, jnp.uint32(m * sites), substitute, packed)
