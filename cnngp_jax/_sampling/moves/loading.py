"""Response g's loading on an earlier process k, given the processes."""

import jax.numpy as jnp

from cnngp_jax._sampling.normal import draw_normal
from cnngp_jax._sampling.state import (
    State,
    residual,
)
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def update_loading(key: Array, target: Target, state: State, g: int, k: int) -> State:
    assert target.coregionalization is not None
    position, prior = state.position, target.coregionalization.loading_precision[g, k]
    values = target.rows_of(g) * target.processes[k].sites.to_rows(position.w[k])
    precision = values @ values / position.tau_sq(g) + prior
    pull = values @ residual(target, state) / position.tau_sq(g) - prior * position.loadings[g, k]
    step = draw_normal(key, precision, pull)
    return state.with_loadings(jnp.asarray(position.loadings).at[g, k].add(step))
