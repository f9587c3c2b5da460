"""`conditionals` for code that needs no gradient, several times faster than LAPACK.

The matrices are too small to fill a vector unit, so 64 of them are factored in step, one a lane.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._approximation.conditionals import Conditionals, diagonal_excess
from cnngp_jax._geometry.graph import Neighborhoods
from cnngp_jax._types import Array, Ints
from cnngp_jax._xla import as_one_kernel, entry, stored, take, with_entry
from cnngp_jax.kernels import Kernel

LANES = 64


def lane_conditionals(
    kernel: Kernel, shapes: Neighborhoods, noise_share: Array | None = None
) -> Conditionals:
    """Neighbourhoods whose own site is absent are padding. They come last, and cost nothing."""
    count, size = shapes.present.shape
    lanes = min(LANES, count)
    rows, columns = (indices.astype(np.uint32) for indices in np.tril_indices(size))

    def condition(number: jax.Array, results: Conditionals) -> Conditionals:
        # A last batch that would overrun is moved back by XLA, in reading and writing alike.
        start = number * lanes
        some, share = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, start, lanes), (shapes, noise_share)
        )
        excess = diagonal_excess(kernel, some, share)
        batch = (some.offsets, some.present.astype(excess.dtype), excess)
        offsets, present, excess = stored([jnp.moveaxis(leaf, 0, -1) for leaf in batch])
        # A missing neighbour is made independent of the rest, so that its weight is zero.
        packed = (
            paired(kernel, offsets, rows, columns) * take(present, rows) * take(present, columns)
        )
        packed = jnp.where((rows == columns)[:, None], 1 + take(excess, rows), packed)
        last_row = as_one_kernel(partial(_condition_last, size), packed)[-size:]
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            results,
            Conditionals(last_row[:-1].T, -jnp.log(last_row[-1])),
        )

    n_batches = -(-jnp.sum(shapes.present[:, -1]) // lanes)
    empty = Conditionals(jnp.zeros((count, size - 1)), jnp.zeros(count))
    return lax.fori_loop(0, n_batches, condition, empty)


def paired(kernel: Kernel, offsets: Array, rows: Ints, columns: Ints) -> Array:
    """The correlation of those pairs of members, given offsets of shape (axes, members, lanes)."""
    # The lags are one array so that the result cannot overwrite them: XLA may not vectorise a
    # loop that works in place, and this one is then four times slower.
    flat = offsets.reshape(-1, offsets.shape[-1])
    starts = offsets.shape[1] * np.arange(len(offsets), dtype=np.uint32)[:, None]
    lags = stored(take(flat, starts + rows) - take(flat, starts + columns))
    return stored(kernel.correlation(list(lags)))


def _condition_last(size: int, packed: jax.Array) -> jax.Array:
    """Cholesky in place on lower triangles packed by rows, leaving 1 / L_ii on the diagonal.

    Back substitution then turns the last row into the weights.
    """
    zero, last = jnp.uint32(0), jnp.uint32(size - 1)

    def place(row: jax.Array, column: jax.Array) -> jax.Array:
        return (row * (row + 1) >> 1) + column

    def remainder(packed: jax.Array, i: jax.Array, j: jax.Array) -> jax.Array:
        def subtract(k: jax.Array, value: jax.Array) -> jax.Array:
            return value - entry(packed, place(i, k)) * entry(packed, place(j, k))

        return lax.fori_loop(zero, j, subtract, entry(packed, place(i, j)))

    def divided(packed: jax.Array, i: jax.Array, j: jax.Array, value: jax.Array) -> jax.Array:
        return with_entry(packed, place(i, j), value * entry(packed, place(j, j)))

    def factor_row(i: jax.Array, packed: jax.Array) -> jax.Array:
        packed = lax.fori_loop(
            zero, i, lambda j, packed: divided(packed, i, j, remainder(packed, i, j)), packed
        )
        return with_entry(packed, place(i, i), 1 / jnp.sqrt(remainder(packed, i, i)))

    def substitute(step: jax.Array, packed: jax.Array) -> jax.Array:
        j = last - 1 - step

        def subtract(k: jax.Array, value: jax.Array) -> jax.Array:
            return value - entry(packed, place(k, j)) * entry(packed, place(last, k))

        value = lax.fori_loop(j + 1, last, subtract, entry(packed, place(last, j)))
        return divided(packed, last, j, value)

    return lax.fori_loop(zero, last, substitute, lax.fori_loop(zero, last + 1, factor_row, packed))
