"""Rows that were copied, as by a careless join, rather than measured again.

A copy says that the noise is zero. With no true repeats beside it the posterior is improper.
"""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import KDTree

from cnngp_jax._types import Array

_TOO_UNLIKELY = 1e-3
# A value that this share of the sites has, such as no trees, repeats by itself.
_COMMON_VALUE = 0.05
_MANY_TIES = 20


def find_copies(
    site_index: Array, points: Array, columns: Array, values: Array, counts: bool
) -> Array:
    """The rows that repeat an earlier one, if chance cannot explain so many.

    Args:
        columns: The covariates and all else that the model knows of a row.
        values: The responses, of shape (rows, responses).
        counts: Whether those are counts, which often tie.
    """
    none = np.zeros(len(site_index), dtype=bool)
    if site_index.max() + 1 == len(site_index):
        return none
    alike = _groups(np.column_stack([site_index, columns]))
    copied = pd.DataFrame(np.column_stack([alike, values])).duplicated().to_numpy()
    repeated = pd.Series(site_index).duplicated().to_numpy()
    if not copied.any():
        return none
    response = pd.DataFrame(values).bfill(axis=1).to_numpy()[:, 0]
    sites_with = pd.Series(site_index).groupby(response).transform("nunique").to_numpy()
    if counts:
        uncommon = copied & (response != pd.Series(response).mode()[0])
        differing = pd.Series(alike).duplicated().to_numpy() & ~copied
        return copied if uncommon.sum() >= _MANY_TIES and not differing.any() else none
    if np.array_equal(copied, repeated):
        return copied
    rare = sites_with <= max(2, _COMMON_VALUE * (site_index.max() + 1))
    chances = np.sum(pd.Series(alike).duplicated().to_numpy() & rare)
    expected = chances * _chance_of_tie(alike[~copied], points[~copied], response[~copied])
    surprising = stats.poisson.sf(np.sum(copied & rare) - 1, expected) < _TOO_UNLIKELY
    return copied if surprising else none


def is_constant_within_sites(site_index: Array, matrix: Array, response: Array) -> bool:
    """Whether, beyond what the covariates could absorb, repeats show no noise at all."""
    table = pd.DataFrame(np.column_stack([matrix, response]))
    within = (table - table.groupby(site_index).transform("mean")).to_numpy()
    within = within[pd.Series(site_index).duplicated(keep=False).to_numpy()]
    if not len(within):
        return False
    sizes = np.sqrt(np.mean(table.to_numpy() ** 2, axis=0))
    within = np.where(np.abs(within) > 1e-12 * sizes, within, 0) / np.where(sizes > 0, sizes, 1)
    slopes, _, rank, _ = np.linalg.lstsq(within[:, :-1], within[:, -1], rcond=1e-10)
    freedom = len(site_index) - len(np.unique(site_index)) - rank
    return bool(freedom > 0 and np.abs(within[:, -1] - within[:, :-1] @ slopes).max() < 1e-10)


def _groups(rows: Array) -> Array:
    table = pd.DataFrame(rows)
    return table.groupby(list(table), dropna=False, sort=False).ngroup().to_numpy()


def _chance_of_tie(group: Array, points: Array, response: Array) -> float:
    """That two measurements of one thing round to the same value; rather too high."""
    step = np.diff(np.unique(response)).min(initial=np.inf)
    differences = pd.Series(response).groupby(group).diff().dropna().to_numpy()
    if len(differences) < 5:
        nearest = KDTree(points).query(points[:2000], k=2)[1]
        differences = np.diff(response[nearest], axis=1) / 3
    typical = np.median(np.abs(differences))
    return float(min(1, step / typical)) if typical > 0 else 1.0
