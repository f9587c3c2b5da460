"""What a fit predicts for its own rows, had each been left out."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax

from cnngp_jax._evaluate.pointwise import left_out
from cnngp_jax._infer.record import FitRecord
from cnngp_jax._runtime.types import Floats

_DRAWS = 32
# A normal law costs far less than the others' integrals.
_MOST_NORMAL_ROWS, _MOST_ROWS = 20_000, 2500
# The errors of the very nearest rows echo a row's own, so roughness is read beyond them.
_ROUGHNESS_RANKS = (7, 31)


class LeaveOut(NamedTuple):
    """At a sample of one response's rows. A transform is undone, if it can be."""

    observed: Floats
    mean: Floats
    pit: Floats
    chance_of_zero: Floats
    roughness: Floats
    transformed: bool
    undone: bool


def leave_out(record: FitRecord) -> list[LeaveOut]:
    """By response. The draws are weighted to take out what each has learned from the row."""
    observations, family = record.observations, record.observations.model.family
    group, row, y, known = observations.observed_values()
    count = observations.responses.shape[1]
    most, rng = _MOST_NORMAL_ROWS if family.quadratic else _MOST_ROWS, np.random.default_rng(0)
    samples = [rng.permutation(np.flatnonzero(group == g))[:most] for g in range(count)]
    laws, undone = [family] * len(samples), [False] * len(samples)
    for g in range(count):
        with suppress(ValueError):
            laws[g] = observations.own_law(g)[1]
            undone[g] = laws[g] is not family
    found, errors = [list[Floats]() for _ in samples], np.zeros(len(y))
    working, has_zeros = family.working_response(y, known.columns), 0 in y
    for each in left_out(record, record.posterior.choose(_DRAWS)):
        errors += working - each.mean
        for own, rows, law in zip(found, samples, laws, strict=True):
            marginals = each.marginals(law, rows)
            zero = (
                marginals.exceedance(-1e-300) - marginals.exceedance(0.0)
                if has_zeros
                else 0 * y[rows]
            )
            values = marginals.moments()[0], marginals.pit(law.reported(y[rows])), zero
            own.append(np.stack([marginals.log_density(y[rows]), *values]))
    results, points = [], observations.points[row]
    metric = record.priors.covariances[0].kernel._metric(points.shape[1])
    points = points if metric is None else points @ metric
    for g, rows in enumerate(samples):
        log_densities, *by_draw = np.stack(found[g], axis=1)
        weights = softmax(-np.clip(log_densities, -1e300, 1e300), axis=0)
        mean, pit, zero = np.sum(weights * by_draw, axis=1)
        roughness = _roughness(points[group == g], np.abs(errors[group == g]), points[rows])
        transformed = observations.is_transformed(g)
        results.append(
            LeaveOut(laws[g].reported(y[rows]), mean, pit, zero, roughness, transformed, undone[g])
        )
    return results


def _roughness(points: Floats, errors: Floats, places: Floats) -> Floats:
    first, last = np.minimum(_ROUGHNESS_RANKS, len(points))
    return errors[KDTree(points).query(places, np.arange(first, last + 1))[1]].mean(axis=1)
