"""w: one Gibbs sweep over the sites, in O(nm)."""

import jax
import jax.numpy as jnp
from jax import lax

from cnngp_jax._approximation.whitening import entry, with_entry
from cnngp_jax._sampling.columns import Columns, over_column
from cnngp_jax._sampling.state import Operator, State, residual
from cnngp_jax._sampling.target import Target, sum_by_site
from cnngp_jax._types import Array


def update_latent(key: Array, target: Target, state: State) -> State:
    position = state.position
    change, whitened = sweep(
        target.columns,
        state.operator,
        state.whitened,
        position.sigma_sq,
        precision=sum_by_site(target, jnp.ones_like(target.response)) / position.tau_sq,
        pull=sum_by_site(target, residual(target, position)) / position.tau_sq,
        # Single precision is ample for noise, and takes less than half the time.
        noise=jax.random.normal(key, position.w.shape, jnp.float32),
    )
    return state.moved(whitened, w=position.w + change)


def sweep(
    columns: Columns,
    operator: Operator,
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
    rows, values = columns.rows, operator.column_values
    variance = 1 / (precision + operator.column_norms / sigma_sq)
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
