"""Plain regression: the same formula and family, with no spatial term.

It scales the default priors, is the baseline of every score, and finds separation: counts that the
covariates predict perfectly, for which a flat prior leaves no posterior. Amounts that stand nearly
alone in their level are held in the same way.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, orth, qr
from scipy.optimize import linprog, minimize

from cnngp_jax._model.families.base import Known, Likelihood
from cnngp_jax._model.families.links import LOG
from cnngp_jax._model.families.support import HostGiven
from cnngp_jax._model.parameters import Table, guesses
from cnngp_jax._runtime.types import Bools, Floats, Ints

# A linear predictor as uncertain as this may have no estimate at all.
_SUSPECT_SD = 5.0
# The family's parameters are estimated on at most so many rows, within so far of their log guesses.
_MOST_ROWS, _REACH = 20_000, (-12, 18)
# Of eta about its trend under a link, where the data cannot tell: odds or means vary fourfold.
_LINKED_VARIANCE = 2.0

# Of the linear predictor of separated rows about the average: odds or means 3,000 times off are
# still within two.
_PRIOR_SD = 4.0

# With a few amounts alone in a level, a flat prior on their log mean leaves the mean itself with no
# finite expectation. Past the first sd they are held near the other rows, as widely as those
# differ and by the second sd more, within two of which lies a factor of seven.
_FEW_VALUES_SD, _AMOUNT_SD = 0.6, 1.0

_TOLERANCE = 1e-7


class Sample(NamedTuple):
    """The rows that have one response."""

    y: Floats  # (rows,)
    matrix: Floats  # (rows, p)
    known: Known


class Separation(NamedTuple):
    """The rows concerned, and a normal prior on the coefficients that holds just those."""

    rows: Bools
    coefficients: Bools  # which of them would run away
    mean: Floats
    precision: Floats
    steps: Floats  # (directions, p) in which they would, each about a posterior sd long


class PlainRegression(NamedTuple):
    coefficients: Floats
    root: Floats  # of their covariance
    parameters: dict[str, float]
    variance: float  # typical of eta about its trend; it scales the default priors
    separation: Separation | None = None


def plain_regression(family: Likelihood, sample: Sample) -> PlainRegression:
    """Maximum likelihood or, where the covariates separate, the mode under a weak prior."""
    if family.quadratic:
        return least_squares(sample)
    plain = _by_newton(family, sample, None)
    sds, separation = np.linalg.norm(sample.matrix @ plain.root, axis=1), None
    unit = plain.variance**0.5 if family.additive else 1.0
    if sds.max() >= _SUSPECT_SD * unit:
        ends = family.support.ends(sample.y, sample.known.columns)
        average = family.pooled(sample.y, sample.known)
        separation = find_separation(sample.matrix, ends, average, unit)
    never_zero = family.link == LOG and family.support.excludes(np.zeros(1), {})[0]
    if separation is None and never_zero and not (few := sds > _FEW_VALUES_SD).all():
        others = sample.matrix[~few] @ plain.coefficients
        sd = float(np.hypot(_AMOUNT_SD, others.std()))
        separation = _holding(sample.matrix, few, float(others.mean()), sd)
    return _by_newton(family, sample, separation) if separation else plain


def least_squares(sample: Sample) -> PlainRegression:
    (basis, triangle), y = np.linalg.qr(sample.matrix), sample.y - sample.known.offset
    transform, coefficients = np.linalg.inv(triangle), basis.T @ y
    errors = y - basis @ coefficients
    variance = float(errors @ errors / (len(errors) - len(coefficients)))
    root = transform * np.sqrt(variance)
    return PlainRegression(transform @ coefficients, root, {"tau_sq": variance}, variance)


def _by_newton(
    family: Likelihood, sample: Sample, separation: Separation | None
) -> PlainRegression:
    """Steps of the coefficients, in an orthonormal basis, alternate with the best parameters."""
    (y, matrix, known), (basis, triangle) = sample, np.linalg.qr(sample.matrix)
    transform, working = np.linalg.inv(triangle), family.working_response(y, known.columns)
    variance = least_squares(sample).variance if family.additive else _LINKED_VARIANCE
    table = family.parameters(y, variance)
    coefficients, values = basis.T @ (working - known.offset), guesses(table)
    unit, some = (
        np.sqrt(variance) if family.additive else 1,
        slice(0, None, 1 + len(y) // _MOST_ROWS),
    )
    bounds = (min(-30 * unit, working.min() - 10), max(30 * unit, working.max() + 10))
    # The ridge keeps the estimate finite until any separation is known.
    ridge = 1e-4 / len(y) / unit**2
    precision, shift = ridge * np.eye(len(triangle)), ridge * coefficients * family.additive
    if separation:
        precision += transform.T @ separation.precision @ transform
        shift += separation.mean @ separation.precision @ transform
    for _ in range(25):
        eta = np.clip(matrix @ (transform @ coefficients) + known.offset, *bounds)
        values = _best_parameters(family, table, values, y[some], eta[some], known.at(some))
        slope, curvature = family.slope_and_curvature(y, eta, _given(values, known))
        information = basis.T * curvature @ basis + precision
        step = np.linalg.solve(information, basis.T @ slope + shift - precision @ coefficients)
        coefficients += step / max(1, np.abs(basis @ step).max() / (3 * unit))
        if step @ information @ step < 1e-8:
            break
    root = transform @ np.linalg.cholesky(np.linalg.inv(information))
    variance = values["tau_sq"] if family.additive and family.tau_is_of_eta else variance
    return PlainRegression(transform @ coefficients, root, values, variance, separation)


def _best_parameters(
    family: Likelihood, table: Table, start: dict[str, float], y: Floats, eta: Floats, known: Known
) -> dict[str, float]:
    def values(free: Floats) -> dict[str, float]:
        return {name: float(table[name].from_free(x)) for name, x in zip(table, free, strict=True)}

    def cost(free: Floats) -> float:
        return -float(family.host_log_density(y, eta, _given(values(free), known)).mean())

    if not table:
        return {}
    bounds = [
        np.clip(each.to_free(each.guess) + np.array(_REACH), *each.ends())
        for each in table.values()
    ]
    first = [each.to_free(start[name]) for name, each in table.items()]
    return values(minimize(cost, first, bounds=bounds, options={"eps": 1e-5}).x)


def _given(values: dict[str, float], known: Known) -> HostGiven:
    return known.columns | {name: np.array(value) for name, value in values.items()}


def find_separation(
    matrix: Floats, direction: Ints, average: float, unit: float = 1.0
) -> Separation | None:
    """`direction` is that of `Support.ends`, and `unit` that of eta."""
    basis = np.linalg.qr(matrix)[0] * np.sqrt(len(matrix))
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
    return _holding(matrix, rows, average, _PRIOR_SD * unit)


def _holding(matrix: Floats, rows: Bools, average: float, sd: float) -> Separation | None:
    """The prior of those rows' eta, if some coefficients rest on them alone."""
    if not rows.any():
        return None
    basis, triangle = np.linalg.qr(matrix)
    basis *= np.sqrt(len(basis))
    if not (runaway := _unconstrained(basis[~rows])).size:
        return None
    # Where the directions concern different rows, as those of levels do, pivoting parts them.
    effects = basis[rows] @ runaway
    pivots = qr(effects.T, mode="r", pivoting=True)[1][: runaway.shape[1]]
    to_user = np.sqrt(len(basis)) * np.linalg.inv(triangle)
    steps = (to_user @ runaway @ np.linalg.inv(effects[pivots])).T
    sizes = np.abs(steps) * np.abs(matrix).max(axis=0)
    # The leverages give each direction the weight of one observation.
    weights = np.linalg.norm(orth(effects), axis=1) / sd
    mean = np.linalg.lstsq(weights[:, None] * basis[rows], weights * average, rcond=_TOLERANCE)[0]
    weighted = weights * matrix[rows].T
    involved = sizes.max(axis=0) > 1e-6
    return Separation(rows, involved, to_user @ mean, weighted @ weighted.T, 2 * steps)


def _unconstrained(rows: Floats) -> Floats:
    """The directions that leave the linear predictor of these rows unchanged."""
    if not len(rows):
        return np.eye(rows.shape[1])
    return null_space(np.linalg.qr(rows, mode="r"), rcond=_TOLERANCE)
