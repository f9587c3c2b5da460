"""sigma_sq: its own update, and how it follows other moves along their ridge."""

import jax.numpy as jnp
import numpyro.distributions as dist

from cnngp_jax._sampling.scalar import draw_variance, log_prior_of_log, slice_step
from cnngp_jax._sampling.state import State, loading, residual, row_precision
from cnngp_jax._sampling.target import Prior, Target
from cnngp_jax._types import Array


def update_variance(key: Array, target: Target, state: State, k: int) -> State:
    whitened, prior = state.whitened[k], target.fields[k].variance_prior
    sigma_sq = draw_variance(
        key, prior, state.position.sigma_sq[k], whitened.size, whitened @ whitened
    )
    return state.with_field(k, sigma_sq=sigma_sq)


def rescale_field(key: Array, target: Target, state: State, k: int) -> State:
    """Scale w and sigma together. It mixes where the data say little about w."""
    position, prior = state.position, target.fields[k].variance_prior
    if prior is None:
        return state
    effect = loading(target, position, k) * target.to_rows(position.w[k])
    weighted, start = row_precision(target, state) * effect, jnp.log(position.sigma_sq[k])
    pull, precision = weighted @ residual(target, state), weighted @ effect

    def log_density(log_sigma_sq: Array) -> Array:
        stretch = jnp.expm1((log_sigma_sq - start) / 2)
        return stretch * (pull - stretch * precision / 2) + log_prior_of_log(prior, log_sigma_sq)

    log_sigma_sq = slice_step(key, log_density, start)
    stretch = jnp.expm1((log_sigma_sq - start) / 2)
    state = state.shifted(k, stretch * position.w[k], stretch * state.whitened[k])
    return state.with_field(k, sigma_sq=jnp.exp(log_sigma_sq))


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
