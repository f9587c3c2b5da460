"""What a fit predicts for its own rows, had each been left out."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri, softmax

from cnngp_jax._evaluate.pointwise import left_out
from cnngp_jax._infer.record import FitRecord
from cnngp_jax._model.families.observed import levels_in, log_chances
from cnngp_jax._model.families.support import SIDE, WEIGHT
from cnngp_jax._predict.calibration import Calibration
from cnngp_jax._runtime.types import Floats, Ints

_DRAWS = 32
_LEAST_CHANCE = 1e-15  # that double precision can tell from one
# A normal law costs far less than the others' integrals.
_MOST_NORMAL_ROWS, _MOST_ROWS = 20_000, 2500
# The errors of the very nearest rows echo a row's own, so roughness is read beyond them.
_ROUGHNESS_RANKS = (7, 31)


class LeaveOut(NamedTuple):
    """At one response's rows, or a sample of them. A transform is undone, if it can be."""

    observed: Floats
    mean: Floats
    pit: Floats
    chance_of_zero: Floats
    roughness: Floats
    transformed: bool
    undone: bool
    rows: Ints  # of the observations
    variance: Floats  # by which a prediction there is calibrated
    side: Floats  # of a limit, as `SIDE`

    @property
    def residuals(self) -> Floats:
        """Randomised quantile residuals (Dunn and Smyth 1996), of the model as it was fitted."""
        return np.asarray(ndtri(np.clip(self.pit, _LEAST_CHANCE, 1 - _LEAST_CHANCE)))

    @property
    def errors(self) -> Floats:
        """The same of calibrated predictions."""
        return self.residuals / np.sqrt(self.variance)


def leave_out(
    record: FitRecord, calibrations: Sequence[Calibration], every: bool = False
) -> list[LeaveOut]:
    """By response. The draws are weighted to take out what each has learned from the row."""
    observations, family = record.observations, record.observations.model.family
    group, row, y, known = observations.observed_values()
    count = observations.responses.shape[1]
    most, rng = _MOST_NORMAL_ROWS if family.quadratic else _MOST_ROWS, np.random.default_rng(0)
    samples = [np.flatnonzero(group == g) for g in range(count)]
    samples = samples if every else [rng.permutation(each)[:most] for each in samples]
    laws, undone = [family] * len(samples), [False] * len(samples)
    for g in range(count):
        with suppress(ValueError):
            laws[g] = observations.own_law(g)[1]
            undone[g] = laws[g] is not family
    found, errors = [list[Floats]() for _ in samples], np.zeros(len(y))
    working, has_zeros = family.working_response(y, known.columns), 0 in y
    side, weight = known.columns.get(SIDE, 0 * y), known.columns.get(WEIGHT, 1 + 0 * y)
    for each in left_out(record, record.posterior.choose(_DRAWS)):
        errors += working - each.mean
        for own, rows, law in zip(found, samples, laws, strict=True):
            marginals = each.marginals(law, rows)
            zero = (
                marginals.exceedance(-1e-300) - marginals.exceedance(0.0)
                if has_zeros
                else 0 * y[rows]
            )
            given = marginals, law.support, y[rows], law.reported(y[rows]), side[rows]
            values = marginals.moments()[0], levels_in(*given[:2], *given[3:]), zero
            own.append(np.stack([weight[rows] * log_chances(*given), *values]))
    results, points = [], observations.points[row]
    metric = record.priors.covariances[0].kernel._metric(points.shape[1])
    points = points if metric is None else points @ metric
    for g, rows in enumerate(samples):
        log_densities, *by_draw = np.stack(found[g], axis=1)
        weights = softmax(-np.clip(log_densities, -1e300, 1e300), axis=0)
        mean, pit, zero = np.sum(weights * by_draw, axis=1)
        roughness = _roughness(points[group == g], np.abs(errors[group == g]), points[rows])
        predicted = laws[g].reported(y[rows]), mean, pit, zero
        scales = observations.is_transformed(g), undone[g]
        variance = calibrations[g].left_out(record, g)[row[rows]]
        results.append(LeaveOut(*predicted, roughness, *scales, row[rows], variance, side[rows]))
    return results


def _roughness(points: Floats, errors: Floats, places: Floats) -> Floats:
    first, last = np.minimum(_ROUGHNESS_RANKS, len(points))
    return errors[KDTree(points).query(places, np.arange(first, last + 1))[1]].mean(axis=1)
