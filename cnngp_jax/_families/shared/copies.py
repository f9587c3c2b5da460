"""Rows that were copied, as by a careless join, rather than measured again.

A copy says that the noise is zero. With no true repeats beside it the posterior is improper.
"""

import numpy as np
import pandas as pd
import scipy
from scipy.spatial import KDTree

from cnngp_jax._geometry.sites import distinct_sites, tight_groups
from cnngp_jax._types import Bools, Floats, Ints

_TOO_UNLIKELY = 1e-3
# A value that this share of the sites has, such as no trees, repeats by itself.
_COMMON_VALUE = 0.05
_MANY_TIES = 20


def copied_measurements(points: Floats, columns: Floats, values: Floats) -> Bools:
    """The rows that repeat an earlier one, if chance cannot explain so many.

    A copy's coordinates or response may have been rounded on the way.

    Args:
        columns: The covariates and all else that the model knows of a row.
        values: The responses, of shape (rows, responses).
    """
    sites, site_index = distinct_sites(points)
    repeated = _later(site_index)
    if repeated.any():
        values = _at_common_precision(_groups(site_index, columns), values)
    if not _later(values, columns).any():
        return np.zeros(len(points), dtype=bool)
    alike = _groups(tight_groups(sites)[site_index], columns)
    copied, response = _later(alike, values), pd.DataFrame(values).bfill(axis=1).to_numpy()[:, 0]
    rare = _is_rare(site_index, response)
    chance = _chance_of_tie(alike[~copied], points[~copied], response[~copied])
    expected = np.sum(_later(alike) & rare) * chance
    if scipy.stats.poisson.sf(np.sum(copied & rare) - 1, expected) < _TOO_UNLIKELY:
        return copied
    return repeated & np.array_equal(repeated, _later(site_index, columns, values))


def copied_counts(points: Floats, columns: Floats, values: Floats) -> Bools:
    """The same for counts. They tie so often that only copies throughout can be told."""
    site_index = distinct_sites(points)[1]
    if not _later(site_index).any():
        return np.zeros(len(points), dtype=bool)
    copied = _later(site_index, columns, values)
    uncommon = copied & (values[:, 0] != pd.Series(values[:, 0]).mode()[0])
    throughout = np.array_equal(copied, _later(site_index, columns))
    return copied & (throughout and uncommon.sum() >= _MANY_TIES)


def noiseless_repeats(site_index: Ints, matrix: Floats, response: Floats) -> Bools:
    """All later rows of each site, if beyond what the covariates absorb they show no noise."""
    repeated = _later(site_index)
    if not repeated.any():
        return repeated
    table = pd.DataFrame(np.column_stack([matrix, response]))
    within = (table - table.groupby(site_index).transform("first")).to_numpy()[repeated]
    sizes = np.sqrt(np.mean(table.to_numpy() ** 2, axis=0))
    within /= np.where(sizes > 0, sizes, 1)
    slopes, _, rank, _ = np.linalg.lstsq(within[:, :-1], within[:, -1], rcond=1e-10)
    exact = len(within) > rank and np.abs(within[:, -1] - within[:, :-1] @ slopes).max() < 1e-10
    if exact and np.sum(repeated & _is_rare(site_index, response)) >= _MANY_TIES:
        raise ValueError(
            "Rows at the same site differ, but not in their response, so it looks copied to each "
            "of them by a join, and the noise cannot be estimated. Keep one row a site."
        )
    return repeated & exact


def _later(*columns: Floats | Ints) -> Bools:
    """The rows that equal an earlier one in all these."""
    first = pd.DataFrame(columns[0]).duplicated().to_numpy()
    return pd.DataFrame(np.column_stack(columns)).duplicated().to_numpy() if first.any() else first


def _groups(*columns: Floats | Ints) -> Ints:
    table = pd.DataFrame(np.column_stack(columns))
    return table.groupby(list(table), dropna=False, sort=False).ngroup().to_numpy()


def _is_rare(site_index: Ints, response: Floats) -> Bools:
    sites_with = pd.Series(site_index).groupby(response).transform("nunique").to_numpy()
    return sites_with <= max(4, _COMMON_VALUE * (site_index.max() + 1))


def _at_common_precision(group: Ints, values: Floats) -> Floats:
    """Give a row its group's first value, if many differ from theirs by rounding alone."""
    first = pd.DataFrame(values).groupby(group).transform("first").to_numpy()
    differing = np.isfinite(values) & (values != first)
    same = np.isclose(values, first, rtol=2e-7, atol=0)
    for digits in range(7):
        rounded = (values.round(digits) == first) | (first.round(digits) == values)
        if np.sum(rounded & differing) >= max(10, 0.9 * differing.sum()):
            same |= rounded
    return np.where(same, first, values)


def _chance_of_tie(group: Ints, points: Floats, response: Floats) -> float:
    """That two measurements of one thing round to the same value; rather too high."""
    step = np.diff(np.unique(response)).min(initial=np.inf)
    differences = pd.Series(response).groupby(group).diff().dropna().to_numpy()
    if len(differences) < 5:
        nearest = KDTree(points).query(points[:2000], k=2)[1]
        differences = np.diff(response[np.minimum(nearest, len(points) - 1)], axis=1) / 3
    typical = np.median(np.abs(differences))
    return float(min(1, step / typical)) if typical > 0 else 1.0
