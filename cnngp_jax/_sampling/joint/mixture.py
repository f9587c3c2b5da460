"""Proposals that do not depend on where a chain stands, so that they can cross between modes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from cnngp_jax._sampling.guide import Mixture, Skew
from cnngp_jax._sampling.joint.skew import fit_skew, skewed, straightened
from cnngp_jax._types import Array, Floats

_FREEDOM, _MOVES_KEPT = 6, 10
# Narrow components follow the shape of the sample. The others reach what it has missed.
_NARROW, _WIDE_SIZES = 100, (1.0,) * 3 + (1.6,) * 5 + (3.0,) * 2
# On each side, and how far they go: in sds, and on the log scale.
_SCOUTS, _NEAREST, _FARTHEST, _LONGEST = 9, 2.0, 10.0, 5.0


def fit_mixture(
    sample: Floats, bounds: Floats, least_sd: float, last: Mixture | None = None
) -> Mixture:
    """`sample` has shape (draws, q). Its first columns are theta, which has the `bounds`.

    Chains that have seldom moved understate the spread, so some of the `last` one's is kept.
    """
    skew = fit_skew(sample, least_sd)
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
    normals = jax.random.normal(normal_key, (_FREEDOM + len(mixture.root),))
    step = normals[_FREEDOM:] / jnp.sqrt(jnp.mean(normals[:_FREEDOM] ** 2))
    return mixture.centers[chosen] + mixture.sizes[chosen] * (mixture.root @ step)


def mixture_log_density(mixture: Mixture, point: Array) -> Array:
    """Up to a constant."""
    q = len(mixture.root)
    steps = solve_triangular(mixture.root, (point - mixture.centers).T, lower=True) / mixture.sizes
    tails = (_FREEDOM + q) / 2 * jnp.log1p(jnp.sum(steps**2, axis=0) / _FREEDOM)
    return jax.nn.logsumexp(-q * jnp.log(mixture.sizes) - tails)
