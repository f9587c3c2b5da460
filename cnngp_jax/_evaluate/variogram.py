"""The semivariogram of the residuals from the trend, and the one that the fit implies."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cnngp_jax._gp.host import host_correlation
from cnngp_jax._gp.sites import diameter
from cnngp_jax._infer.drawn import Drawn
from cnngp_jax._infer.record import FitRecord

_BINS = 16
_PAIRS_PER_BIN = 500


def has_variogram(record: FitRecord) -> bool:
    """Whether the residuals are w and even normal noise, and nothing else."""
    observations = record.observations
    plain = len(observations.terms) == len(observations.suffixes) and not observations.known.columns
    return plain and observations.likelihood.quadratic


def residual_variogram(record: FitRecord) -> pd.DataFrame:
    """Of the first response. The fit is averaged over the same pairs, so any kernel compares."""
    observations, rng = record.observations, np.random.default_rng(0)
    response = observations.responses.iloc[:, 0]
    seen = response.notna().to_numpy()
    if not has_variogram(record):
        raise ValueError(
            "A variogram needs a Gaussian response, and no varying coefficients, groups, time "
            "or uneven variance."
        )
    drawn = Drawn(record, record.posterior.choose(100))
    kernels, tau_sq = record.kernels(drawn.values, 0), drawn.parameters["tau_sq"]
    points = observations.points[seen]
    trend = observations.matrix @ drawn.beta.mean(axis=0) + observations.known.offset
    residuals = (response.to_numpy() - trend)[seen]

    # Random pairs alone would leave the short distances of large data empty.
    first = rng.permutation(len(points))[:2000]
    pools = [rng.permutation(len(points))[: 1 + len(points) // 4**k] for k in range(10)]
    near = [
        pool[KDTree(points[pool]).query(points[first], np.arange(1, min(len(pool), 20) + 1))[1]]
        for pool in pools
    ]
    second = np.hstack([*near, rng.integers(len(points), size=(len(first), 20))])
    pairs = np.unique(np.sort([np.repeat(first, second.shape[1]), second.ravel()], axis=0), axis=1)
    pairs = pairs[:, pairs[0] != pairs[1]]
    lags = points[pairs[0]] - points[pairs[1]]
    distances = np.linalg.norm(lags, axis=1)
    correlated = distances[host_correlation(kernels._draw(0), lags) > 0.05]
    reach = min(diameter(points) / 2, 2 * correlated.max(initial=np.quantile(distances, 0.1)))
    bins = np.floor(_BINS * np.sqrt(distances / max(reach, 1.01 * distances.min())))

    rows = []
    for number in np.unique(bins[bins < _BINS]):
        inside = np.flatnonzero(bins == number)
        sample = lags[rng.choice(inside, _PAIRS_PER_BIN)]
        shared = [host_correlation(kernels._draw(k), sample).mean() for k in range(len(tau_sq))]
        fitted = np.quantile(
            tau_sq + kernels.sigma_sq * (1 - np.array(shared)), [0.025, 0.5, 0.975]
        )
        empirical = np.mean(np.diff(residuals[pairs[:, inside]], axis=0) ** 2) / 2
        rows.append([distances[inside].mean(), empirical, *fitted])
    return pd.DataFrame(rows, columns=["distance", "empirical", "lower", "fitted", "upper"])
