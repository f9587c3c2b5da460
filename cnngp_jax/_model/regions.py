"""Means and totals over regions, from joint draws."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse

from cnngp_jax._model.marginals import ALPHA
from cnngp_jax._model.membership import Membership
from cnngp_jax._types import Array


def summarize_regions(
    membership: Membership,
    weights: Array,
    means: Array,
    draws: Iterable[tuple[Array, Array]],
    n_draws: int,
) -> pd.DataFrame:
    """`draws` yields rows and their draws, of shape (rows, n_draws)."""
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
    totals = np.zeros((len(names), n_draws))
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
    return pd.DataFrame(counts | columns, index=names)
