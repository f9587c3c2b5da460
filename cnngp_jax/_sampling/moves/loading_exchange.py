"""Response g's loading on an earlier process k, given every response's signal."""

import jax.numpy as jnp

from cnngp_jax._sampling.normal import draw_normal
from cnngp_jax._sampling.state import (
    State,
)
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def exchange_loading(key: Array, target: Target, state: State, g: int, k: int) -> State:
    """Take some of process k out of process g, and into the loadings."""
    assert target.coregionalization is not None
    position, prior = state.position, target.coregionalization.loading_precision[:, k]
    whitened = target.processes[g].whiten(state.operators[g].factors, position.w[k])
    column = position.loadings[:, g]
    precision = whitened @ whitened / position.sigma_sq[g] + prior @ column**2
    pull = whitened @ state.whitened[g] / position.sigma_sq[g]
    pull -= prior @ (column * position.loadings[:, k])
    step = draw_normal(key, precision, pull)
    state = state.shifted(g, -step * position.w[k], -step * whitened)
    return state.with_loadings(jnp.asarray(position.loadings).at[:, k].add(step * column))
