"""Solves and transposed products with a matrix of A's pattern.

Each loop is one native kernel, in which no update reads the array that it writes but at the entry
that it changes: any other read would make XLA copy the array.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._gp.graph import Graph
from cnngp_jax._gp.sharing import Factors
from cnngp_jax._gp.sweep import NO_COLUMNS, Columns
from cnngp_jax._gp.whitening import neighbor_sum
from cnngp_jax._runtime.types import Array, Ints
from cnngp_jax._runtime.xla import Static, as_one_kernel, entry, stored, take, with_entry

# From a slot and the value that it would hand over, to the one that it does.
Filter: TypeAlias = Callable[[Array, Array], Array]

_FITS_THE_CACHE = 60_000


class Sites(NamedTuple):
    """A process's graph, and its map from rows to slots. Processes on the same sites share one."""

    neighbors: Array  # (n, m)
    sequence: Array  # (n,)
    slot: Array | None  # (rows,); None where row i is alone in slot i
    columns: Columns = NO_COLUMNS  # filled in by a sampler that sweeps
    in_order: Static = Static()  # not empty if the sequence is the slots as they stand

    @classmethod
    def of(cls, graph: Graph, slot: Ints | None) -> "Sites":
        slots = np.arange(len(graph.sequence), dtype=np.uint32)
        if np.any(graph.neighbors > slots[:, None]):
            return cls(graph.neighbors, graph.sequence, slot)
        return cls(graph.neighbors, slots, slot, in_order=Static([True]))

    def to_rows(self, by_site: Array) -> Array:
        return by_site if self.slot is None else take(by_site, self.slot)

    def sum_by_site(self, by_row: Array | float) -> Array:
        if self.slot is None:
            return jnp.broadcast_to(by_row, self.sequence.shape)
        return jnp.zeros(self.sequence.shape).at[self.slot].add(by_row, mode="promise_in_bounds")


def _as_it_is(slot: Array, value: Array) -> Array:
    return value


def solve(sites: Sites, factors: Factors, vector: Array) -> Array:
    return pass_on(sites, factors.weights, jnp.divide(vector, factors.inverse_sd))


def inherited(sites: Sites, weights: Array, start: Array) -> Array:
    """`pass_on` with a derivative, for users' own programs too.

    Its loops are scalar, so that XLA makes one kernel of them unasked. Marked as `pass_on` is, they
    would crash the compiler where the graph is a constant, and fail under a large `vmap`.
    """
    (n, m), sequence = sites.neighbors.shape, jnp.asarray(sites.sequence)
    flat, parents = weights.ravel(), jnp.asarray(sites.neighbors).ravel()
    zero, count = jnp.uint32(0), jnp.uint32(n)

    def forward(rank: Array, x: Array) -> Array:
        slot = entry(sequence, rank)

        def add(k: Array, total: Array) -> Array:
            return total + entry(flat, k) * entry(x, entry(parents, k))

        return with_entry(x, slot, lax.fori_loop(slot * m, slot * m + m, add, entry(x, slot)))

    def backward(step: Array, x: Array) -> Array:
        slot = entry(sequence, count - 1 - step)

        def spread(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (x, value), target = carry, entry(parents, k)
            return with_entry(x, target, entry(x, target) + entry(flat, k) * value), value

        return lax.fori_loop(slot * m, slot * m + m, spread, (x, entry(x, slot)))[0]

    return lax.custom_linear_solve(
        lambda x: x - neighbor_sum(sites.neighbors, weights, x),
        start,
        solve=lambda _, given: lax.fori_loop(zero, count, forward, given),
        transpose_solve=lambda _, given: lax.fori_loop(zero, count, backward, given),
    )


def solve_transposed(sites: Sites, factors: Factors, vector: Array) -> Array:
    return pass_back(sites, factors.weights, vector) / factors.inverse_sd


def times_transposed(sites: Sites, factors: Factors, vector: Array) -> Array:
    lost = stored(jnp.negative(vector * factors.inverse_sd))
    spread = _spreader(sites.neighbors, factors.weights)
    return _over_sites(lambda slot, total: spread(total, slot, entry(lost, slot)), -lost)


def pass_on(sites: Sites, weights: Array, start: Array, through: Filter = _as_it_is) -> Array:
    """From the first site to the last, each adds `weights` times its neighbours' values."""
    neighbors, weights, row_of = _for_visits(sites, weights)

    def visit(rank: Array, x: jax.Array) -> jax.Array:
        slot, row = entry(sites.sequence, rank), row_of(rank)
        handed = jnp.sum(entry(weights, row) * take(x, entry(neighbors, row)), axis=0)
        return with_entry(x, slot, entry(x, slot) + through(slot, handed))

    return _over_sites(visit, jnp.asarray(start))


def pass_back(sites: Sites, weights: Array, start: Array, through: Filter = _as_it_is) -> Array:
    """From the last site to the first, each adds its value times `weights` to its neighbours'."""
    neighbors, weights, row_of = _for_visits(sites, weights)
    spread, last = _spreader(neighbors, weights), jnp.uint32(len(start) - 1)

    def passed(values: Array, step: Array) -> Array:
        slot = entry(sites.sequence, last - step)
        return through(slot, entry(values, slot))

    def visit(step: Array, carry: tuple[jax.Array, Array]) -> tuple[jax.Array, Array]:
        values = spread(carry[0], row_of(last - step), carry[1])
        return values, passed(values, step + 1)

    def loop(values: jax.Array) -> jax.Array:
        # The first site has no neighbours.
        return lax.fori_loop(jnp.uint32(0), last, visit, (values, passed(values, jnp.uint32(0))))[0]

    return as_one_kernel(loop, jnp.asarray(start))


def _for_visits(sites: Sites, weights: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The neighbours and weights, and the row of them that belongs to a rank.

    Too many for the cache, they are sorted first: a pass would wait for each site's in turn.
    """
    if sites.in_order:
        return sites.neighbors, weights, lambda rank: rank
    if weights.size <= _FITS_THE_CACHE:
        return sites.neighbors, weights, partial(entry, sites.sequence)
    neighbors, weights = stored([take(each, sites.sequence) for each in (sites.neighbors, weights)])
    return neighbors, weights, lambda rank: rank


def _over_sites(visit: Callable[[Array, jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    return as_one_kernel(
        lambda x: lax.fori_loop(jnp.uint32(0), jnp.uint32(len(x)), visit, x), start
    )


def _spreader(neighbors: Array, weights: Array) -> Callable[[jax.Array, Array, Array], jax.Array]:
    m, neighbors = weights.shape[1], neighbors.ravel()
    weights = weights.reshape(neighbors.size, *weights.shape[2:])

    def spread(totals: jax.Array, slot: Array, value: Array) -> jax.Array:
        for k in range(m):
            other = entry(neighbors, slot * m + k)
            totals = with_entry(
                totals, other, entry(totals, other) + value * entry(weights, slot * m + k)
            )
        return totals

    return spread
