"""w: one Gibbs sweep over the sites, in O(nm)."""

import jax
import jax.numpy as jnp
from jax import lax

from cnngp_jax._sampling.columns import Columns, over_column
from cnngp_jax._sampling.state import State, loading, residual, row_precision
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array, Scalar
from cnngp_jax._xla import entry, stored, with_entry

# Where the data say little about each site, the sweep is a slow diffusion. So it overshoots more,
# and past this share of the precision coming from the prior, it is made twice.
_MOST_OVERSHOOT, _WEAK_DATA = 0.9, 0.7


def update_w(key: Array, target: Target, state: State, k: int) -> State:
    sites, operator = target.processes[k].sites, state.operators[k]
    share = target.reference.share if target.reference else 0.0
    covariate = loading(target, state.position, k)
    weighted = covariate * row_precision(target, state)
    precision = sites.sum_by_site(weighted * covariate)

    def once(number: Scalar | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        w, whitened = carry
        # Single precision is ample for noise, and takes less than half the time.
        noise = jax.random.normal(jax.random.fold_in(key, number), w.shape, jnp.float32)
        change, whitened = sweep(
            sites.columns,
            operator.column_values,
            operator.column_norms,
            whitened,
            state.position.sigma_sq[k],
            precision,
            pull=sites.sum_by_site(weighted * residual(target, state.with_w(k, w, whitened))),
            noise=stored(noise),
            overshoot=Scalar(stored(jnp.asarray(_MOST_OVERSHOOT * share**3))),
        )
        return w + change, whitened

    start = (state.position.w[k], state.whitened[k])
    if target.reference is None:
        return state.with_w(k, *once(0, start))
    return state.with_w(k, *lax.fori_loop(0, 1 + jnp.int32(share > _WEAK_DATA), once, start))


def sweep(
    columns: Columns,
    values: Array,
    norms: Array,
    whitened: Array,
    sigma_sq: Scalar | float,
    precision: Array,
    pull: Array,
    noise: Array,
    overshoot: Scalar | float = 0.0,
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
