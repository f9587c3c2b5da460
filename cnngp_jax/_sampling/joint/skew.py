"""A smooth change of each free parameter that takes the skew out of its posterior.

Two variances that trade off make an L on the log scale, and nearly a straight line on this one.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from cnngp_jax._sampling.guide import Skew
from cnngp_jax._types import Array, Floats

_BY_CHANCE, _MOST = 0.1, 0.9


def fit_skew(sample: Floats, least_sd: float) -> Skew:
    """By least squares on normal scores. `sample` has shape (draws, q)."""
    z = ndtri((np.arange(len(sample)) + 0.5) / len(sample))
    terms = np.column_stack([np.ones(len(z)), z, np.sqrt(z**2 + 2) - np.sqrt(2)])
    center, scale, bend = np.linalg.lstsq(terms, np.sort(sample, axis=0), rcond=None)[0]
    scale = np.maximum(scale, least_sd)
    return Skew(center, scale, np.sign(bend) * np.clip(np.abs(bend) / scale - _BY_CHANCE, 0, _MOST))


def skewed(skew: Skew, point: Array, library: ModuleType = jnp) -> Array:
    """The free parameters at a point of the straightened scale."""
    center, scale, bend = skew
    z = (point - center) / scale
    free: Array = point + scale * bend * (library.sqrt(z**2 + 2) - np.sqrt(2))
    return free


def straightened(skew: Skew, free: Array, library: ModuleType = jnp) -> Array:
    center, scale, bend = skew
    x, left = (free - center) / scale + bend * np.sqrt(2), 1 - bend**2
    point: Array = center + scale * (x - bend * library.sqrt(x**2 + 2 * left)) / left
    return point


def log_stretch(skew: Skew, point: Array) -> Array:
    """The log determinant of the Jacobian of `skewed`."""
    z = (point - skew.center) / skew.scale
    return jnp.sum(jnp.log1p(skew.bend * z / jnp.sqrt(z**2 + 2)))
