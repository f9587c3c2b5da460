"""Counts that the covariates predict perfectly, for which a flat prior leaves no posterior."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, orth, qr
from scipy.optimize import linprog

from cnngp_jax._types import Bools, Floats, Ints

# Of the linear predictor of separated rows about the average: odds or means 3,000 times off are
# still within two.
_PRIOR_SD = 4.0
_TOLERANCE = 1e-7


class Separation(NamedTuple):
    """The rows concerned, and a normal prior on the coefficients that holds just those."""

    rows: Bools
    coefficients: Bools  # which of them would run away
    mean: Floats
    precision: Floats
    steps: Floats  # (directions, p) in which they would, each about a posterior sd long


def find_separation(matrix: Floats, direction: Ints, average: float) -> Separation | None:
    """`direction` is -1 where a count is zero, 1 where it is at its most, and 0 in between."""
    basis, triangle = np.linalg.qr(matrix)
    basis *= np.sqrt(len(basis))
    free = _unconstrained(basis[direction == 0])
    at_ends = np.flatnonzero(direction)
    if not free.size or not at_ends.size:
        return None
    gains = direction[at_ends, None] * (basis[at_ends] @ free)
    rows = np.zeros(len(matrix), dtype=bool)
    # Each solution moves some rows towards their end and none away. Go on until no more can move.
    while (waiting := ~rows[at_ends]).any():
        some = np.unique(gains[waiting], axis=0)
        best = linprog(-some.sum(axis=0), -some, np.zeros(len(some)), bounds=(-1, 1))
        moved = waiting & (gains @ best.x > 10 * _TOLERANCE) if best.success else waiting & False
        if not moved.any():
            break
        rows[at_ends[moved]] = True
    runaway = _unconstrained(basis[~rows])
    if not rows.any() or not runaway.size:
        return None
    # Where the directions concern different rows, as those of levels do, pivoting parts them.
    effects = basis[rows] @ runaway
    pivots = qr(effects.T, mode="r", pivoting=True)[1][: runaway.shape[1]]
    to_user = np.sqrt(len(basis)) * np.linalg.inv(triangle)
    steps = (to_user @ runaway @ np.linalg.inv(effects[pivots])).T
    sizes = np.abs(steps) * np.abs(matrix).max(axis=0)
    # The leverages give each direction the weight of one observation.
    weights = np.linalg.norm(orth(effects), axis=1) / _PRIOR_SD
    mean = np.linalg.lstsq(weights[:, None] * basis[rows], weights * average, rcond=_TOLERANCE)[0]
    weighted = weights * matrix[rows].T
    involved = sizes.max(axis=0) > 1e-6
    return Separation(rows, involved, to_user @ mean, weighted @ weighted.T, 2 * steps)


def _unconstrained(rows: Floats) -> Floats:
    """The directions that leave the linear predictor of these rows unchanged."""
    if not len(rows):
        return np.eye(rows.shape[1])
    return null_space(np.linalg.qr(rows, mode="r"), rcond=_TOLERANCE)
