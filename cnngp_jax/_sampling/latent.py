"""w: one Gibbs sweep over the sites, in O(nm)."""

import jax
import jax.numpy as jnp
from jax import lax

from cnngp_jax._approximation.whitening import entry, with_entry
from cnngp_jax._sampling.columns import Columns, over_column
from cnngp_jax._sampling.state import State, loading, residual, row_precision
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def update_latent(key: Array, target: Target, state: State, k: int) -> State:
    position, operator = state.position, state.operators[k]
    covariate = loading(target, position, k)
    weighted = covariate * row_precision(target, state)
    change, whitened = sweep(
        target.columns,
        operator.column_values,
        operator.column_norms,
        state.whitened[k],
        position.sigma_sq[k],
        precision=target.sum_by_site(weighted * covariate),
        pull=target.sum_by_site(weighted * residual(target, state)),
        # Single precision is ample for noise, and takes less than half the time.
        noise=jax.random.normal(key, position.w[k].shape, jnp.float32),
    )
    return state.with_field(k, w=position.w[k] + change, whitened=whitened)


def sweep(
    columns: Columns,
    values: Array,
    norms: Array,
    whitened: Array,
    sigma_sq: Array,
    precision: Array,
    pull: Array,
    noise: Array,
) -> tuple[Array, Array]:
    """Draw each w[i] in turn given the rest. Returns the change in w, and the new A w.

    The data enter through a `precision` per site, and a `pull`: that precision times the distance
    from w[i] to the site's pseudo-observation.
    """
    rows = columns.rows
    variance = 1 / (precision + norms / sigma_sq)
    gain = variance / sigma_sq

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

    from_data = variance * pull + jnp.sqrt(variance) * noise
    return lax.fori_loop(jnp.uint32(0), jnp.uint32(len(noise)), visit, (from_data, whitened))
