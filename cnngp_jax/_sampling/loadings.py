"""Response g's loading on an earlier field k, drawn given the fields and given their mix."""

import jax
import jax.numpy as jnp

from cnngp_jax._approximation.whitening import whiten
from cnngp_jax._sampling.state import State, residual
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def update_loading(key: Array, target: Target, state: State, g: int, k: int) -> State:
    assert target.coregionalization is not None
    position, prior = state.position, target.coregionalization.loading_precision[g, k]
    values = target.rows_of(g) * target.to_rows(position.w[k])
    precision = values @ values / position.tau_sq[g] + prior
    pull = values @ residual(target, state) / position.tau_sq[g] - prior * position.loadings[g, k]
    return state.moved(
        loadings=jnp.asarray(position.loadings).at[g, k].add(_normal(key, precision, pull))
    )


def exchange_loading(key: Array, target: Target, state: State, g: int, k: int) -> State:
    """Take some of field k out of field g and into the loadings, leaving every signal as it is."""
    assert target.coregionalization is not None
    position, prior = state.position, target.coregionalization.loading_precision[:, k]
    whitened = whiten(target.neighbors, state.operators[g].factors, position.w[k])
    column = position.loadings[:, g]
    precision = whitened @ whitened / position.sigma_sq[g] + prior @ column**2
    pull = whitened @ state.whitened[g] / position.sigma_sq[g] - prior @ (
        column * position.loadings[:, k]
    )
    step = _normal(key, precision, pull)
    state = state.shifted(g, -step * position.w[k], -step * whitened)
    return state.moved(loadings=jnp.asarray(position.loadings).at[:, k].add(step * column))


def _normal(key: Array, precision: Array, pull: Array) -> Array:
    return pull / precision + jax.random.normal(key) / jnp.sqrt(precision)
