"""From a regression in the user's terms to a `Target`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._families.base import Family
from cnngp_jax._families.shared.exposure import Exposure
from cnngp_jax._sampling.nesting import Nesting
from cnngp_jax._sampling.target import (
    Coregionalization,
    ModelPriors,
    Process,
    RowTerms,
    Sites,
    SortedRows,
    Target,
)
from cnngp_jax._types import Array, Floats, Ints


class Regression(NamedTuple):
    family: Family
    responses: Floats  # (rows, responses), NaN where one is not observed
    matrix: Floats  # (rows, p), the same for each response
    exposure: Exposure
    varying: list[int]  # the columns whose coefficients vary in space
    terms: RowTerms | None = None


class Basis(NamedTuple):
    """How the sampler's coefficients relate to the user's."""

    transform: Floats
    origin: Floats

    def to_user(self, coefficients: Array) -> Array:
        return self.origin + coefficients @ self.transform.T


class Stacked(NamedTuple):
    """The observed values of all responses as one vector, in the sampler's order and basis."""

    regression: Regression
    row: Ints  # of the regression, for each value
    response_number: Ints
    response: Floats
    exposure: Exposure
    design: Floats  # (coefficients, values)
    basis: Basis


def stack(regression: Regression, slot_of_row: Ints) -> Stacked:
    """Recast the regression so that no choice of units or offsets can make it ill-conditioned."""
    p, count = regression.matrix.shape[1], regression.responses.shape[1]
    group, row = np.nonzero(np.isfinite(regression.responses.T))
    order = np.argsort(slot_of_row[row], kind="stable")
    group, row = group[order], row[order]
    design, transform = np.zeros((count * p, len(row))), np.zeros((count * p, count * p))
    for g in range(count):
        block = slice(g * p, (g + 1) * p)
        orthonormal, triangle = np.linalg.qr(regression.matrix[row[group == g]])
        design[block, group == g] = orthonormal.T
        transform[block, block] = solve_triangular(triangle, np.eye(p))
    response, exposure = regression.responses[row, group], regression.exposure.at(row)
    trend = np.zeros(len(design))
    if regression.family.link is None:
        response, exposure = response - exposure.offset, Exposure.neutral(len(row))
        trend = design @ response
    basis = Basis(transform, transform @ trend)
    return Stacked(regression, row, group, response - trend @ design, exposure, design, basis)


def assemble(stacked: Stacked, geometries: Sequence[Geometry], priors: ModelPriors) -> Target:
    """A geometry for each response, all on one graph, each varying coefficient, and any time."""
    regression, (transform, origin) = stacked.regression, stacked.basis
    p, count = regression.matrix.shape[1], regression.responses.shape[1]
    graphs = {id(geometry._graph): geometry for geometry in geometries}
    sites = {key: _sites(geometry, stacked.row) for key, geometry in graphs.items()}
    site_means = transform.T @ np.tile(_site_means(regression, geometries[0]), count).T
    processes = []
    for k, (covariance, geometry) in enumerate(zip(priors.covariances, geometries, strict=True)):
        process = Process(covariance, sites[id(geometry._graph)], geometry._sharing, site_means)
        if k >= count + len(regression.varying):
            nesting = _nesting(geometries[0], geometry)
            own = transform.T @ _site_means(regression, geometry).T
            process = process._replace(
                site_design=own - site_means[:, nesting.parent], nesting=nesting
            )
        elif k >= count:
            column = regression.varying[k - count]
            process = process._replace(
                site_design=np.outer(transform[column], np.ones(geometry.n_sites)),
                covariate=regression.matrix[stacked.row, column],
            )
        processes.append(process)
    selectors = np.array([np.diag(np.repeat(unit, p)) for unit in np.eye(count)])
    number = stacked.response_number
    spreads = np.array([np.std(stacked.response[number == g]) or 1.0 for g in range(count)])
    several = Coregionalization(number, selectors, priors.loading_precision, spreads)
    exposure, steps = stacked.exposure, priors.runaway
    target = Target(
        family=regression.family,
        response=stacked.response,
        design=stacked.design,
        exposure=exposure,
        augmentation_plan=regression.family.plan_augmentation(exposure),
        processes=tuple(processes),
        family_priors=priors.family_priors,
        beta_precision=transform.T @ priors.beta_precision @ transform,
        beta_shift=transform.T @ priors.beta_precision @ (priors.beta_mean - origin),
        coregionalization=several if count > 1 else None,
        runaway=None if steps is None else np.linalg.solve(transform, steps.T).T,
    )
    if regression.terms is None:
        return target
    graph, terms = geometries[0]._graph, regression.terms.at(stacked.row)
    slot = geometries[0]._row_slots[stacked.row]
    metric = priors.covariances[0].kernel._metric(graph.points.shape[1])
    rows = SortedRows(terms, stacked.design, slot, graph, metric)
    components = tuple(each.assembled(rows) for each in priors.components)
    return target._replace(components=components, known_variance=terms.known_variance)


def _sites(geometry: Geometry, row: Ints) -> Sites:
    graph = geometry._graph
    slot = geometry._row_slots[row]
    alone = len(slot) == len(geometry.site_index) and np.array_equal(
        slot, np.arange(geometry.n_sites)
    )
    return Sites(graph.neighbors, graph.sequence, None if alone else slot)


def _nesting(lasting: Geometry, passing: Geometry) -> Nesting:
    parent = np.empty(passing.n_sites, np.uint32)
    parent[passing._row_slots] = lasting._row_slots
    return Nesting.of(lasting._graph, parent, passing._graph.points[:, -1])


def _site_means(regression: Regression, geometry: Geometry) -> Floats:
    """Of the columns whose coefficients do not vary, by slot."""
    slot = geometry._row_slots
    means = np.zeros((geometry.n_sites, regression.matrix.shape[1]))
    np.add.at(means, slot, regression.matrix)
    means /= np.bincount(slot)[:, None]
    means[:, regression.varying] = 0
    return means
