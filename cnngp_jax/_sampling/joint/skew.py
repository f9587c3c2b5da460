"""A smooth change of each free parameter that takes the skew out of its posterior.

Two variances that trade off make an L on the log scale, and nearly a straight line on this one.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from cnngp_jax._sampling.guide import Skew
from cnngp_jax._types import Array, Floats

_MOST, _PENALTY = 0.9, 0.03


def fit_skew(sample: Floats, least_sd: float) -> Skew:
    """The bends under which `sample`, of shape (draws, q), is likeliest as one normal.

    Fitted one by one, they would curve the narrow ridges between the parameters.
    """
    z = ndtri((np.arange(len(sample)) + 0.5) / len(sample))
    terms = np.column_stack([np.ones(len(z)), z, np.sqrt(z**2 + 2) - np.sqrt(2)])
    center, scale, alone = np.linalg.lstsq(terms, np.sort(sample, axis=0), rcond=None)[0]
    scale = np.maximum(scale, least_sd)

    def cost(bend: Floats) -> float:
        skew = Skew(center, scale, bend)
        points = straightened(skew, sample, np)
        deviations = points - points.mean(axis=0)
        covariance = deviations.T @ deviations / len(z) + least_sd**2 * np.eye(len(bend))
        stretch = log_stretch(skew, points, np) / len(z)
        return float(np.linalg.slogdet(covariance)[1] / 2 + stretch + _PENALTY * bend @ bend)

    bend = np.zeros(len(scale))
    if len(bend):
        starts, bounds = (
            (bend, np.clip(alone / scale, -_MOST, _MOST)),
            [(-_MOST, _MOST)] * len(bend),
        )
        fits = (minimize(cost, start, bounds=bounds, tol=1e-5) for start in starts)
        bend = min(fits, key=lambda fit: fit.fun).x
    return Skew(center, scale, bend)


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


def log_stretch(skew: Skew, point: Array, library: ModuleType = jnp) -> Array:
    """The log determinant of the Jacobian of `skewed`."""
    z = (point - skew.center) / skew.scale
    total: Array = library.sum(library.log1p(skew.bend * z / library.sqrt(z**2 + 2)))
    return total
