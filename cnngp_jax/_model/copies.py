"""Rows that were copied, as by a careless join, rather than measured again.

A copy says that the noise is zero. With no true repeats beside it the posterior is improper.
"""

import numpy as np
import pandas as pd
from scipy.special import pdtrc

from cnngp_jax._gp.sites import tight_groups
from cnngp_jax._model.observations import Observations
from cnngp_jax._runtime.types import Bools, Floats, Ints

_TOO_UNLIKELY, _COMMON = 1e-3, 0.05
_CLOSER = 10  # With no true repeats to go by, the noise is taken as so much less than the spread.
_MANY_TIES = 20  # Fewer may well be chance.


def suspect_repeats(observations: Observations) -> Bools:
    """The rows that repeat an earlier response at their place, if chance cannot explain that."""
    family, (visits, visit) = observations.model.family, observations.visits
    known, responses = observations.known, observations.responses.to_numpy()
    trials = known.columns.get("trials", np.ones(len(visit)))
    levels = (each.fitted.level for each in observations.components)
    columns = np.column_stack([observations.matrix, known.offset, trials, *levels])
    if family.support.whole:
        return _copied_counts(
            visit, columns, _groups(responses) if responses.shape[1] > 1 else responses[:, 0]
        )
    found = np.zeros(len(visit), bool)
    for g, values in enumerate(responses.T):
        # Limits and zeros are equal without being copies.
        ends = family.support.ends(values, observations.known_of(slice(None), g).columns)
        rows = np.flatnonzero(np.isfinite(values) & (ends == 0))
        working = family.working_response(values[rows], known.at(rows).columns) - known.offset[rows]
        found[rows] |= _noiseless(visit[rows], observations.matrix[rows], working)
        y = _at_common_precision(visit[rows], values[rows])
        if _later(y, columns[rows]).any():
            # A copy's coordinates may have been rounded on the way.
            alike = _groups(tight_groups(visits)[visit[rows]], columns[rows])
            found[rows] |= _too_many_ties(alike, y)
    return found


def _noiseless(site: Ints, matrix: Floats, response: Floats) -> Bools:
    """All later rows of each site, if beyond what the covariates absorb they show no noise."""
    if not (repeated := _later(site)).any():
        return repeated
    table = pd.DataFrame(np.column_stack([matrix, response]))
    within = (table - table.groupby(site).transform("first")).to_numpy()[repeated]
    sizes = np.sqrt(np.mean(table.to_numpy() ** 2, axis=0))
    within /= np.where(sizes > 0, sizes, 1)
    slopes, _, rank, _ = np.linalg.lstsq(within[:, :-1], within[:, -1], rcond=1e-10)
    # Single precision keeps seven digits of a copy.
    exact = len(within) > rank and np.abs(within[:, -1] - within[:, :-1] @ slopes).max() < 1e-6
    return repeated & exact


def _at_common_precision(site: Ints, values: Floats) -> Floats:
    """Give each row its site's first value, if nearly all differ from that by rounding alone."""
    first = pd.Series(values).groupby(site).transform("first").to_numpy()
    differing = values != first
    for digits in range(7) if differing.sum() >= _MANY_TIES else ():
        rounded = (values.round(digits) == first) | (first.round(digits) == values)
        if np.mean(rounded[differing]) > 0.9:
            return np.where(rounded, first, values)
    return values


def _too_many_ties(group: Ints, values: Floats) -> Bools:
    """Two measurements tie by chance about as the step of their rounding is to their difference."""
    tied = _later(group, values)
    distinct = pd.Series(values[~tied])
    groups_with = pd.Series(values).map(distinct.value_counts()).to_numpy()
    # Where most values recur, a few that were measured more finely say nothing of the step.
    coarse = np.mean(groups_with[~tied] > 1) > 0.5
    gaps = np.diff(np.unique(values[groups_with > coarse]))
    step = (np.median(gaps) if coarse else gaps.min()) if len(gaps) else np.inf
    difference = distinct.groupby(group[~tied]).diff().abs().median()
    chance = step / np.nan_to_num(difference, nan=distinct.std() / _CLOSER)
    # A value that many groups have, such as no trees, repeats by itself.
    rare = groups_with <= max(4, _COMMON * (group.max() + 1))
    earlier = pd.Series(group).groupby(group).cumcount().to_numpy()
    expected = np.minimum(1, min(chance, 1) * earlier[rare]).sum()
    return tied & bool(pdtrc(np.sum(tied & rare) - 1, expected) < _TOO_UNLIKELY)


def _copied_counts(site: Ints, columns: Floats, values: Floats | Ints) -> Bools:
    """They tie so often that only copies throughout can be told."""
    copied = _later(site, columns, values)
    uncommon = copied & (values != pd.Series(values).mode()[0])
    return copied & (uncommon.sum() >= _MANY_TIES and np.array_equal(copied, _later(site, columns)))


def _later(*columns: Floats | Ints) -> Bools:
    """The rows that equal an earlier one in all these."""
    first = pd.DataFrame(columns[0]).duplicated().to_numpy()
    return pd.DataFrame(np.column_stack(columns)).duplicated().to_numpy() if first.any() else first


def _groups(*columns: Floats | Ints) -> Ints:
    table = pd.DataFrame(np.column_stack(columns))
    return table.groupby(list(table), dropna=False, sort=False).ngroup().to_numpy()
