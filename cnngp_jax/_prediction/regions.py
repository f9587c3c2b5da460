"""Means and totals over regions, from joint draws."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import norm

from cnngp_jax._families.shared.marginals import ALPHA
from cnngp_jax._inputs.regions.membership import Membership
from cnngp_jax._types import Floats, Ints

_MOST_LAGS = 50


def summarize_regions(
    membership: Membership,
    weights: Floats,
    means: Floats,
    draws: Iterable[tuple[Ints, Floats]],
    source: Ints,
) -> pd.DataFrame:
    """`draws` yields rows and their draws, of shape (rows, draws).

    `source` is the posterior draw behind each of those, which come round in turn.
    """
    names, regions, rows = membership
    known = np.isfinite(means[rows])
    counts = {
        "n_rows": np.bincount(regions[known], minlength=len(names)),
        "n_missing": np.bincount(regions[~known], minlength=len(names)),
    }
    regions, rows = regions[known], rows[known]
    if not np.all(weights[rows] >= 0) or not np.isfinite(weights[rows]).all():
        raise ValueError("weights must be finite and not negative.")
    summation = sparse.csc_array((weights[rows], (regions, rows)), (len(names), len(means)))
    totals = np.zeros((len(names), len(source)))
    for some, values in draws:
        totals += summation[:, some] @ values
    lower, upper = np.quantile(totals, [ALPHA / 2, 1 - ALPHA / 2], axis=1)
    total = {
        "": summation @ np.nan_to_num(means),
        "_sd": totals.std(axis=1, ddof=1),
        "_lower": lower,
        "_upper": upper,
    }
    size = summation.sum(axis=1)
    size = np.where(size > 0, size, np.nan)
    columns = {f"mean{suffix}": values / size for suffix, values in total.items()}
    columns |= {f"total{suffix}": values + 0 * size for suffix, values in total.items()}
    error = _error_of_ends(totals, source.max() + 1) + 0 * size
    errors = {"mean_mc_error": error / size, "total_mc_error": error}
    return pd.DataFrame(counts | columns | errors, index=names)


def _error_of_ends(totals: Floats, n_sources: int) -> Floats:
    """The Monte Carlo standard error of the interval's ends, were the totals normal."""
    n_draws, sd = totals.shape[1], totals.std(axis=1)
    standard = (totals - totals.mean(axis=1, keepdims=True)) / np.where(sd > 0, sd, 1)[:, None]
    # Draws from one posterior draw, and from neighbouring ones, are worth less than their number.
    inflation, alike = np.ones(len(totals)), np.ones(len(totals), dtype=bool)
    for lag in range(1, min(n_sources // 4, _MOST_LAGS)):
        correlation = np.mean(standard[:, lag:] * standard[:, :-lag], axis=1)
        alike &= correlation > 2 / np.sqrt(n_sources)
        inflation += 2 * alike * correlation * n_draws / n_sources
        if not alike.any():
            break
    if n_draws >= 2 * n_sources:
        shared = np.mean(standard[:, n_sources:] * standard[:, :-n_sources], axis=1)
        inflation += np.clip(shared, 0, 1) ** 2 * (n_draws / n_sources - 1)
    level = ALPHA / 2
    return sd * np.sqrt(inflation * level * (1 - level) / n_draws) / norm.pdf(norm.ppf(level))
