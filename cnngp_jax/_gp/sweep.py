"""The Gibbs sweep over w, in O(nm), on A in compressed columns.

Column i of A lists who conditions on site i. With e = A w kept up to date, the conditional of w[i]
has the precision |A[:, i]|^2 / sigma_sq plus the data's, and needs one product with that column.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._gp.sharing import Factors
from cnngp_jax._runtime.types import Array, Ints
from cnngp_jax._runtime.xla import aligned, entry, stored, take, with_entry

# Entries per pass of the sweep's inner loops. Four halves its time against one. With many more,
# XLA stops compiling the loops as one kernel, and the sweep is tens of times slower.
GROUP = 4
_CACHED_VALUES = 4_000_000


class Columns(NamedTuple):
    """The pattern of A, each column padded with zeros to whole groups."""

    starts: Array  # (n + 1,) each column's first group
    rows: Array  # (entries,)
    sources: Array  # (entries,) places among A's rows, each with its diagonal last; past them, 0


NO_COLUMNS = Columns(*np.zeros((3, 0), np.uint32))


def column_pattern(neighbors: Ints) -> Columns:
    n, m = neighbors.shape
    # Row by row, the diagonal last; a stable sort by column then leaves each column's rows sorted.
    owners = np.column_stack([neighbors, np.arange(n, dtype=neighbors.dtype)]).ravel()
    entries = np.argsort(owners, kind="stable").astype(np.uint32)
    counts = np.bincount(owners, minlength=n)
    groups = -(-counts // GROUP)
    starts = np.r_[0, np.cumsum(groups)]
    places = np.repeat(starts[:-1] * GROUP - np.r_[0, np.cumsum(counts)[:-1]], counts)
    places += np.arange(len(entries))
    rows = np.repeat(np.arange(n, dtype=np.uint32), groups * GROUP)
    # A round length lets other sites of the same number use the same compiled program.
    rows = np.pad(rows, (0, -len(rows) % n))
    sources = np.full(len(rows), len(entries), np.uint32)
    rows[places], sources[places] = entries // (m + 1), entries
    return Columns(starts.astype(np.uint32), aligned(rows), aligned(sources))


def column_values(columns: Columns, factors: Factors) -> Array:
    by_row = jnp.pad(-factors.weights, ((0, 0), (0, 1)), constant_values=1)
    values = jnp.pad((by_row * factors.inverse_sd[:, None]).ravel(), (0, 1))
    # Written out, few values are gathered from the cache. Many would only cost memory.
    return take(stored(values) if values.size <= _CACHED_VALUES else values, columns.sources)


def over_column(columns: Columns, site: Array, body: Callable[..., Array], start: Array) -> Array:
    """Fold `body(carry, entries)` over one column, a group of entries at a time."""
    return lax.fori_loop(
        entry(columns.starts, site),
        entry(columns.starts, site + 1),
        lambda group, carry: body(carry, [group * GROUP + k for k in range(GROUP)]),
        start,
    )


def squared_norms(columns: Columns, values: Array) -> Array:
    """The diagonal of A'A."""
    n = len(columns.starts) - 1

    def add(total: Array, entries: list[Array]) -> Array:
        return total + sum(entry(values, k) ** 2 for k in entries)

    def visit(site: Array, norms: Array) -> Array:
        return with_entry(norms, site, over_column(columns, site, add, jnp.zeros(())))

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(n), visit, jnp.zeros(n))


def sweep(
    columns: Columns,
    values: Array,
    norms: Array,
    whitened: Array,
    sigma_sq: Array | float,
    precision: Array,
    pull: Array,
    noise: Array,
    overshoot: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Draw each w[i] in turn given the rest. Returns the change in w, and the new A w.

    The data enter through a `precision` per site, and a `pull`: that precision times the distance
    from w[i] to the site's pseudo-observation. With an `overshoot` below one, each draw lands that
    far on the other side of its mean (Adler 1981), which moves smooth patterns faster.
    """
    rows = columns.rows
    variance = stored(1 / (precision + norms / sigma_sq))
    gain = (1 + overshoot) * variance / sigma_sq

    def visit(site: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        change, whitened = carry

        def dot(total: Array, entries: list[Array]) -> Array:
            return total + sum(entry(values, k) * entry(whitened, entry(rows, k)) for k in entries)

        product = over_column(columns, site, dot, jnp.zeros(()))
        step = entry(change, site) - entry(gain, site) * product

        def spread(whitened: Array, entries: list[Array]) -> Array:
            for k in entries:
                row = entry(rows, k)
                whitened = with_entry(whitened, row, entry(whitened, row) + step * entry(values, k))
            return whitened

        return with_entry(change, site, step), over_column(columns, site, spread, whitened)

    sd = stored(jnp.sqrt((1 - overshoot**2) * variance))
    from_data = (1 + overshoot) * variance * pull + sd * noise
    return lax.fori_loop(jnp.uint32(0), jnp.uint32(len(noise)), visit, (from_data, whitened))
