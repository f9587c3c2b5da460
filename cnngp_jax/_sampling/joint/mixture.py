"""Proposals that do not depend on where a chain stands, so that they can cross between modes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from cnngp_jax._sampling.guide import Mixture
from cnngp_jax._types import Array, Floats

_FREEDOM = 6
# Narrow components follow the shape of the sample. The wide ones reach what it has missed.
_NARROW, _WIDE_SIZES = 112, (1.0,) * 6 + (1.6,) * 8 + (3.0,) * 2


def fit_mixture(sample: Floats, least_sd: float) -> Mixture:
    """`sample` has shape (draws, q)."""
    mean, q = sample.mean(axis=0), sample.shape[1]
    deviations = sample - mean
    root = np.linalg.cholesky(deviations.T @ deviations / len(sample) + least_sd**2 * np.eye(q))
    size = min(0.8, 0.25 + 0.06 * q)
    chosen = deviations[np.linspace(0, len(sample) - 1, _NARROW).astype(int)]
    centers = np.vstack([np.sqrt(1 - size**2) * chosen, np.zeros((len(_WIDE_SIZES), q))])
    return Mixture(mean + centers, np.r_[np.full(_NARROW, size), _WIDE_SIZES], root)


def draw_from(key: Array, mixture: Mixture) -> Array:
    choice_key, normal_key = jax.random.split(key)
    chosen = (jax.random.uniform(choice_key) * len(mixture.sizes)).astype(int)
    normals = jax.random.normal(normal_key, (_FREEDOM + len(mixture.root),))
    step = normals[_FREEDOM:] / jnp.sqrt(jnp.mean(normals[:_FREEDOM] ** 2))
    return mixture.centers[chosen] + mixture.sizes[chosen] * (mixture.root @ step)


def mixture_log_density(mixture: Mixture, point: Array) -> Array:
    """Up to a constant."""
    q = len(mixture.root)
    steps = solve_triangular(mixture.root, (point - mixture.centers).T, lower=True) / mixture.sizes
    tails = (_FREEDOM + q) / 2 * jnp.log1p(jnp.sum(steps**2, axis=0) / _FREEDOM)
    return jax.nn.logsumexp(-q * jnp.log(mixture.sizes) - tails)
