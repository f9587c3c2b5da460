"""Polya-Gamma draws (Polson, Scott and Windle 2013), for whole arrays at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtr

from cnngp_jax._random.gamma import gamma_tries
from cnngp_jax._types import Array

_SPLIT = 0.64
_LEVY_TAIL = 2 * ndtr(-(_SPLIT**-0.5))
_SERIES_TERMS = 6


def unit_polya_gamma(key: Array, tilt: Array) -> Array:
    """PG(1, tilt), exactly, by Devroye's envelope with its two rejections folded into one."""
    z = jnp.abs(tilt) / 2
    rate, gentle = np.pi**2 / 8 + z**2 / 2, z < 1 / _SPLIT
    log_left = jnp.where(gentle, np.log(2 * _LEVY_TAIL), np.log(2) - z)
    chance_left = jax.nn.sigmoid(log_left - jnp.log(np.pi / 2 / rate) + rate * _SPLIT)
    mean = 1 / jnp.maximum(z, 1 / _SPLIT)

    def attempt(key: Array) -> tuple[Array, Array]:
        side, first, second, test = 1 - jax.random.uniform(key, (4, *z.shape))
        # Left of the split: a truncated Levy variable for a gentle tilt, else an inverse Gaussian.
        chi_square = 2 * lax.erf_inv(1 - first * jnp.where(gentle, _LEVY_TAIL, 1)) ** 2
        half = mean * chi_square / 2
        root = mean / (1 + half + jnp.sqrt(half * (half + 2)))
        inverse_gaussian = jnp.where(second * (mean + root) <= mean, root, mean**2 / root)
        left = side <= chance_left
        x = jnp.where(
            left,
            jnp.where(gentle, 1 / chi_square, inverse_gaussian),
            _SPLIT - jnp.log(first) / rate,
        )
        # The alternating series over its first term; a fourth term is below rounding.
        decay = jnp.exp(jnp.where(left, -4 / x, -(np.pi**2) * x))
        height = (1 - 3 * decay + 5 * decay**3) * jnp.where(
            left & gentle, jnp.exp(-(z**2) * x / 2), 1
        )
        return x / 4, (test <= height) & (~left | (x <= _SPLIT))

    return _until_accepted(key, attempt, z)


def series_polya_gamma(key: Array, shape: Array, tilt: Array) -> Array:
    """PG(shape, tilt) for any positive shape, with the exact mean and variance.

    The variable is an infinite weighted sum of gammas. Six are drawn, and a seventh is matched to
    the mean and variance of the rest.
    """
    weights = 1 / (2 * np.pi**2 * (np.arange(_SERIES_TERMS)[:, None] + 0.5) ** 2 + tilt**2 / 2)
    # Below this tilt the closed forms cancel, and their series take over.
    small, c = jnp.abs(tilt) < 0.02, jnp.maximum(jnp.abs(tilt), 0.02)
    tanh = jnp.tanh(c / 2)
    mean = jnp.where(small, 1 / 4 - tilt**2 / 48 + tilt**4 / 480, tanh / (2 * c))
    variance = jnp.where(
        small,
        1 / 24 - tilt**2 / 120 + 17 * tilt**4 / 13440,
        (2 * tanh - c * (1 - tanh**2)) / (4 * c**3),
    )
    mean, variance = mean - weights.sum(axis=0), variance - jnp.sum(weights**2, axis=0)
    shapes = jnp.vstack([jnp.broadcast_to(shape, weights.shape), shape * mean**2 / variance])
    gamma_key, boost_key = jax.random.split(key)
    # Gamma(a) is Gamma(a + 1) times U^(1 / a), which reaches shapes below one.
    gammas = _until_accepted(gamma_key, lambda key: gamma_tries(key, shapes + 1), shapes)
    gammas *= jnp.exp(-jax.random.exponential(boost_key, shapes.shape) / shapes)
    return jnp.sum(jnp.vstack([weights, variance / mean]) * gammas, axis=0)


def _until_accepted(
    key: Array, attempt: Callable[[Array], tuple[Array, Array]], like: Array
) -> Array:
    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, values, done = carry
        candidates, accepted = attempt(jax.random.fold_in(key, count))
        return count + 1, jnp.where(done, values, candidates), done | accepted

    # A NaN would never be accepted.
    start: tuple[Array, Array, Array] = (
        jnp.array(0),
        jnp.full_like(like, jnp.nan),
        ~jnp.isfinite(like),
    )
    return lax.while_loop(lambda carry: ~carry[2].all(), retry, start)[1]
