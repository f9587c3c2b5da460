"""Proposals of the packed parameters that do not depend on where a chain stands.

They can cross between modes. They are mixtures of t distributions, on a scale from which a smooth
change of each parameter has taken the skew: two variances that trade off make an L on the log
scale, and nearly a straight line on that one.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.special import ndtri

from cnngp_jax._infer.steps import swing
from cnngp_jax._runtime.random import standard_normal
from cnngp_jax._runtime.types import Array, Floats

_FREEDOM, _MOVES_KEPT = 6, 10

# Narrow components follow the shape of the sample. The others reach what it has missed.
_NARROW, _WIDE_SIZES = 100, (1.0,) * 3 + (1.6,) * 5 + (3.0,) * 2

# On each side, and how far they go: in sds, and on the log scale.
_SCOUTS, _NEAREST, _FARTHEST, _LONGEST = 9, 2.0, 10.0, 5.0

# Of a bend: the most, and what it costs in nats a draw.
_MOST, _PENALTY = 0.9, 0.03
# Effective draws that earn the most. A chain that is still on its way looks skewed, and a bend
# fitted to it would shorten the very steps that it needs.
_EARNS_THE_MOST = 40


class Skew(NamedTuple):
    """Each entry has shape (q,). See `skewed`."""

    center: Array
    scale: Array
    bend: Array  # between -1 and 1


class Mixture(NamedTuple):
    """Equally likely t distributions of the free parameters, which differ in centre and size."""

    skew: Skew  # all else is on the scale that this straightens
    centers: Array  # (components, q); the last is the mean
    sizes: Array  # (components,)
    root: Array  # (q, q) lower triangular


def fit_mixture(
    sample: Floats,
    bounds: Floats,
    least_sd: float,
    last: Mixture | None = None,
    effective: float = np.inf,
) -> Mixture:
    """`sample` has shape (draws, q). Its first columns are theta, which has the `bounds`.

    Chains that have seldom moved understate the spread, so some of the `last` one's is kept.
    """
    skew = fit_skew(sample, least_sd, _MOST * min(1, effective / _EARNS_THE_MOST))
    points, q = np.asarray(straightened(skew, sample, np)), sample.shape[1]
    deviations = points - (mean := points.mean(axis=0))
    covariance = deviations.T @ deviations / len(sample) + least_sd**2 * np.eye(q)
    if last is not None and q:
        share = _MOVES_KEPT / (_MOVES_KEPT + len(np.unique(sample[:, 0])))
        covariance += share * np.matmul(last.root, last.root.T)
    size = min(0.8, 0.25 + 0.06 * q)
    chosen = deviations[np.linspace(0, len(sample) - 1, _NARROW).astype(int)]
    scouts = _scouts(skew, mean, covariance, bounds)
    centers = np.vstack([np.sqrt(1 - size**2) * chosen, scouts, np.zeros((len(_WIDE_SIZES), q))])
    sizes = np.r_[np.full(_NARROW, size), np.ones(len(scouts)), _WIDE_SIZES]
    return Mixture(skew, mean + centers, sizes, np.linalg.cholesky(covariance))


def _scouts(skew: Skew, mean: Floats, covariance: Floats, bounds: Floats) -> Floats:
    """Other modes lie along the ridge of a decay, so follow its regression line far both ways."""
    count, scouts = len(bounds), np.zeros((2, _SCOUTS * bool(len(bounds)), len(mean)))
    center = np.asarray(skewed(skew, mean, np))
    ends = np.tile(center, (2, 1))
    ends[:, :count] += np.clip(bounds.T - center[:count], -_LONGEST, _LONGEST)
    room = np.asarray(straightened(skew, ends, np)) - mean
    for side, rank in np.ndindex(scouts.shape[:2]):
        j = rank % count
        sd = np.sqrt(covariance[j, j])
        reach = min(abs(room[side, j]) / sd, _FARTHEST)
        distance = np.geomspace(min(_NEAREST, reach / 2) + 1e-3, reach + 1e-3, _SCOUTS)[rank]
        scouts[side, rank] = (2 * side - 1) * distance * covariance[j] / sd
    return np.vstack(list(scouts))


def draw_from(key: Array, mixture: Mixture) -> Array:
    choice_key, normal_key = jax.random.split(key)
    chosen = (jax.random.uniform(choice_key) * len(mixture.sizes)).astype(int)
    normals = standard_normal(normal_key, (_FREEDOM + len(mixture.root),))
    step = normals[_FREEDOM:] / jnp.sqrt(jnp.mean(normals[:_FREEDOM] ** 2))
    return mixture.centers[chosen] + mixture.sizes[chosen] * (mixture.root @ step)


def swung_in(key: Array, mixture: Mixture, point: Array, widest: Array) -> tuple[Array, Array]:
    """A `swing` about the mixture's mean. Half are shorter, to free a chain where the rest fail."""
    angle_key, swing_key = jax.random.split(key)
    angle = widest * jnp.minimum(1, 0.25 + 1.5 * jax.random.uniform(angle_key))
    standard = solve_triangular(mixture.root, point - mixture.centers[-1], lower=True)
    end, odds = swing(swing_key, standard, angle)
    return mixture.centers[-1] + mixture.root @ end, odds


def mixture_log_density(mixture: Mixture, point: Array) -> Array:
    """Up to a constant."""
    q = len(mixture.root)
    steps = solve_triangular(mixture.root, (point - mixture.centers).T, lower=True) / mixture.sizes
    tails = (_FREEDOM + q) / 2 * jnp.log1p(jnp.sum(steps**2, axis=0) / _FREEDOM)
    return jax.nn.logsumexp(-q * jnp.log(mixture.sizes) - tails)


def fit_skew(sample: Floats, least_sd: float, most: float = _MOST) -> Skew:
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
            (bend, np.clip(alone / scale, -most, most)),
            [(-most, most)] * len(bend),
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
