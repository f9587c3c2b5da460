"""sigma_sq: its own update, and how it follows other moves along their ridge."""

import jax.numpy as jnp
import numpyro.distributions as dist

from cnngp_jax._sampling.scalar import draw_variance, log_prior_of_log
from cnngp_jax._sampling.state import State
from cnngp_jax._sampling.target import Prior, Target
from cnngp_jax._types import Array


def update_variance(key: Array, target: Target, state: State) -> State:
    whitened = state.whitened
    sigma_sq = draw_variance(
        key, target.variance_prior, state.position.sigma_sq, whitened.size, whitened @ whitened
    )
    return state.moved(sigma_sq=sigma_sq)


def follow_ridge(
    prior: Prior, sigma_sq: Array, n: int, squares: Array, new_squares: Array
) -> tuple[Array, Array]:
    """Scale sigma_sq in step with |A w|^2. Returns it, and the change in log density.

    Under an inverse gamma prior the change is exactly that of the density with sigma_sq
    integrated out. Under any other prior it is a valid move that gains nearly as much.
    """
    if prior is None:
        return sigma_sq, (squares - new_squares) / (2 * sigma_sq)
    offset = 2 * prior.rate if type(prior) is dist.InverseGamma else 0.0
    log_ratio = jnp.log((offset + new_squares) / (offset + squares))
    start = jnp.log(sigma_sq)
    new_sigma_sq = jnp.exp(start + log_ratio)
    change = (
        log_prior_of_log(prior, start + log_ratio)
        - log_prior_of_log(prior, start)
        - (n * log_ratio + new_squares / new_sigma_sq - squares / sigma_sq) / 2
    )
    return new_sigma_sq, change
