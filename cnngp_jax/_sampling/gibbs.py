"""One iteration: the moves in their order."""

import jax

from cnngp_jax._sampling.adaptation import Proposal
from cnngp_jax._sampling.coefficients import exchange_coefficients, update_coefficients
from cnngp_jax._sampling.correlation import Outcome, update_correlation
from cnngp_jax._sampling.latent import update_latent
from cnngp_jax._sampling.noise import rescale_noise, update_noise
from cnngp_jax._sampling.state import State
from cnngp_jax._sampling.target import Target
from cnngp_jax._sampling.transport import transport_ratio
from cnngp_jax._sampling.variance import update_variance
from cnngp_jax._types import Array

MOVES = (
    update_latent,
    update_coefficients,
    exchange_coefficients,
    update_noise,
    rescale_noise,
    transport_ratio,
    update_variance,
)


def step(key: Array, target: Target, state: State, proposal: Proposal) -> tuple[State, Outcome]:
    last_key, *keys = jax.random.split(key, len(MOVES) + 1)
    for key, move in zip(keys, MOVES, strict=True):
        state = move(key, target, state)
    return update_correlation(last_key, target, state, proposal)
