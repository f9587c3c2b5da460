"""sigma_sq given w."""

from cnngp_jax._sampling.scalar import draw_variance, squared_norm
from cnngp_jax._sampling.state import State
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def update_variance(key: Array, target: Target, state: State, k: int) -> State:
    whitened, prior = state.whitened[k], target.processes[k].covariance.variance_prior
    current = state.position.sigma_sq[k]
    return state.with_sigma_sq(
        k, draw_variance(key, prior, current, whitened.size, squared_norm(whitened))
    )
