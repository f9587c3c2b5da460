"""Scores of predictions against held-out values."""

import numpy as np
import pandas as pd
from scipy.stats import norm

from cnngp_jax._types import Array

ALPHA = 0.05


def normal_interval(mean: Array, sd: Array) -> tuple[Array, Array]:
    half_width = norm.ppf(1 - ALPHA / 2) * sd
    return mean - half_width, mean + half_width


def normal_scores(observed: Array, mean: Array, sd: Array) -> pd.Series:
    """Mean scores of normal predictions (Gneiting and Raftery 2007), over the finite rows."""
    usable = np.isfinite(observed) & np.isfinite(mean)
    if not usable.any():
        raise ValueError("No row has both an observed value and a prediction.")
    observed, mean, sd = observed[usable], mean[usable], sd[usable]
    error = observed - mean
    z = error / sd
    lower, upper = normal_interval(mean, sd)
    outside = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    return pd.Series(
        {
            "mae": np.mean(np.abs(error)),
            "rmse": np.sqrt(np.mean(error**2)),
            "crps": np.mean(sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)),
            "interval_score": np.mean(upper - lower + 2 / ALPHA * outside),
            "coverage": np.mean(outside == 0),
            "width": np.mean(upper - lower),
        }
    )
