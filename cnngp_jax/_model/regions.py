"""Means and totals over regions, from joint draws."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cnngp_jax._model.marginals import ALPHA
from cnngp_jax._model.space import Space, wrap_longitudes
from cnngp_jax._types import Array


def label_membership(labels: pd.Series) -> tuple[pd.Index, Array, Array]:
    """The regions, and pairs of a region and a row in it. A row with no label is in none."""
    codes, names = pd.factorize(labels, sort=True)
    rows = np.flatnonzero(codes >= 0)
    return pd.Index(names, name=labels.name or "region"), codes[rows], rows


def polygon_membership(
    polygons: Any, points: Array, crs: str | None, space: Space
) -> tuple[pd.Index, Array, Array]:
    """The same for polygons, labelled by their index. They may overlap."""
    import shapely

    crs, points = crs or ("EPSG:4326" if space.lonlat else None), points.copy()
    if crs and polygons.crs:
        polygons = polygons.to_crs(crs)
    if space.lonlat and (polygons.crs is None or polygons.crs.is_geographic):
        points[:, 0] = wrap_longitudes(points[:, 0], polygons.total_bounds[::2])
    # The nudge puts a point on a shared border in one polygon, not in both or neither.
    nudge = 1e-9 * np.nanmax(np.abs(points[:, :2])) * np.array([1, 0.618])
    tree = shapely.STRtree(shapely.points(points[:, :2] + nudge))
    parts, rows = tree.query(polygons.geometry.to_numpy(), predicate="contains")
    if not rows.size:
        raise ValueError("No row lies in any polygon. Check that both have a CRS.")
    codes, names = pd.factorize(polygons.index, use_na_sentinel=False)
    regions, rows = np.unique(np.stack([codes[parts], rows]), axis=1)
    return pd.Index(names, name=polygons.index.name or "region"), regions, rows


def summarize_regions(
    membership: tuple[pd.Index, Array, Array],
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
