"""Every variance given w, among the joint moves. They travel fastest from a poor start."""

from functools import partial

import jax

from cnngp_jax._sampling.moves.noise import update_noise
from cnngp_jax._sampling.moves.variance import update_variance
from cnngp_jax._sampling.state import State
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def update_variances_given_w(key: Array, target: Target, state: State) -> State:
    """`state.factored` must be at the position's theta."""
    parts = zip(target.processes, state.factored, state.position.w, strict=True)
    state = state._replace(whitened=tuple(each.whiten(a.factors, w) for each, a, w in parts))
    moves = [partial(update_variance, k=k) for k in range(len(target.processes))]
    if target.has_conjugate_noise:
        moves += [partial(update_noise, g=g) for g in range(len(target.family_priors))]
    for own_key, move in zip(jax.random.split(key, len(moves)), moves, strict=True):
        state = move(own_key, target, state)
    return state._replace(whitened=())
