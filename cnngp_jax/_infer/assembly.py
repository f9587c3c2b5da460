"""From the observations and their priors to a `Target`."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from cnngp_jax._gp.geometry import BareGeometry
from cnngp_jax._gp.substitution import Sites
from cnngp_jax._infer.components.blocks import Blocks
from cnngp_jax._infer.components.context import Movable, SortedRows
from cnngp_jax._infer.components.noise import NoiseMove
from cnngp_jax._infer.components.surfaces import SurfaceMoves
from cnngp_jax._infer.target import Nesting, Process, Responses, Target
from cnngp_jax._model.families.base import Known
from cnngp_jax._model.model_priors import ModelPriors
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.terms.base import Component, Effects, TermRows
from cnngp_jax._model.terms.noise import Noise
from cnngp_jax._model.terms.surfaces import Surfaces
from cnngp_jax._runtime.types import Array, Floats, Ints
from cnngp_jax._runtime.xla import Static


class Basis(NamedTuple):
    """How the sampler's coefficients relate to the user's."""

    transform: Floats
    origin: Floats

    def to_user(self, coefficients: Array) -> Array:
        return self.origin + coefficients @ self.transform.T


class Stacked(NamedTuple):
    """The observed values of all responses as one vector, in the sampler's order and basis."""

    row: Ints  # of the observations, for each value
    response_number: Ints
    response: Floats
    known: Known
    design: Floats  # (coefficients, values)
    basis: Basis


def stack(observations: Observations, slot_of_row: Ints) -> Stacked:
    """Recast the regression so that no choice of units or offsets can make it ill-conditioned."""
    responses = observations.responses.to_numpy()
    p, count = observations.matrix.shape[1], responses.shape[1]
    group, row = np.nonzero(np.isfinite(responses.T))
    order = np.argsort(slot_of_row[row], kind="stable")
    group, row = group[order], row[order]
    design, transform = np.zeros((count * p, len(row))), np.zeros((count * p, count * p))
    for g in range(count):
        block = slice(g * p, (g + 1) * p)
        orthonormal, triangle = np.linalg.qr(observations.matrix[row[group == g]])
        design[block, group == g] = orthonormal.T
        transform[block, block] = solve_triangular(triangle, np.eye(p))
    response, known = responses[row, group], observations.known_of(row, group)
    trend = np.zeros(len(design))
    if observations.model.family.additive:
        response, known = response - known.offset, known._replace(offset=np.zeros(()))
        trend = design @ response
    basis = Basis(transform, transform @ trend)
    return Stacked(row, group, response - trend @ design, known, design, basis)


def assemble(
    observations: Observations,
    stacked: Stacked,
    geometries: Sequence[BareGeometry],
    priors: ModelPriors,
) -> Target:
    """`geometries` are by field."""
    (transform, origin), beta = stacked.basis, priors.beta
    suffixes, p = observations.suffixes, observations.matrix.shape[1]
    names = observations.model.family.parameters(observations.sample(0).y, 1.0)
    responses = Responses(Static(suffixes), Static(names), Static([observations.n_shared]))
    if len(suffixes) > 1:
        selectors = np.repeat(np.eye(len(suffixes)), p, axis=1)
        responses = responses._replace(of_row=stacked.response_number, selectors=selectors)
    if observations.moves_apart:
        blocks = np.einsum("gigj->gij", transform.reshape(len(suffixes), p, len(suffixes), p))
        own = stacked.design.reshape(len(suffixes), p, len(stacked.row)).sum(axis=0)
        responses = responses._replace(
            own_design=own, from_first=np.linalg.solve(blocks, blocks[:1])
        )
    return Target(
        family=observations.likelihood,
        response=stacked.response,
        design=stacked.design,
        offset=stacked.known.offset,
        known=dict(stacked.known.columns),
        responses=responses,
        processes=tuple(_processes(observations, stacked, geometries, priors)),
        parameters=priors.parameters,
        beta_precision=transform.T @ beta.precision @ transform,
        beta_shift=transform.T @ beta.precision @ (beta.mean - origin),
        runaway=None if beta.runaway is None else np.linalg.solve(transform, beta.runaway.T).T,
        components=tuple(
            _component(each, stacked, geometries[0], priors) for each in observations.components
        ),
    )


def _processes(
    observations: Observations,
    stacked: Stacked,
    geometries: Sequence[BareGeometry],
    priors: ModelPriors,
) -> Iterator[Process]:
    (rows, p), transform, count = (
        observations.matrix.shape,
        stacked.basis.transform,
        len(observations.suffixes),
    )
    graphs = {id(geometry._graph): geometry for geometry in geometries}
    sites = {key: _sites(geometry, stacked.row) for key, geometry in graphs.items()}
    varying = [each.column for each in observations.fields if each.column is not None]

    def site_means(geometry: BareGeometry) -> Floats:
        """Of the columns whose coefficients do not vary. Shape (coefficients, slots)."""
        slot = geometry._row_slots
        means = sparse.csr_array((np.ones(rows), (slot, np.arange(rows)))) @ observations.matrix
        means[:, varying] = 0
        return transform.T @ np.tile(means / np.bincount(slot)[:, None], count).T

    lasting = site_means(geometries[0])
    for term, covariance, geometry in zip(
        observations.fields, priors.covariances, geometries, strict=True
    ):
        process = Process(
            covariance,
            sites[id(geometry._graph)],
            geometry._sharing,
            lasting,
            Static(term.loadings),
        )
        if term.nested:
            parent = np.empty(geometry.n_sites, np.uint32)
            parent[geometry._row_slots] = geometries[0]._row_slots
            nesting = Nesting.of(geometries[0]._graph, parent, geometry._graph.points[:, -1])
            own = np.arange(count).repeat(p)[:, None] == term.response
            process = process._replace(
                site_design=own * (site_means(geometry) - lasting[:, parent]), nesting=nesting
            )
        elif term.column is not None:
            process = process._replace(
                site_design=np.outer(
                    transform[term.response * p + term.column], np.ones(geometry.n_sites)
                ),
                covariate=observations.matrix[stacked.row, term.column],
            )
        yield process


def _component(
    term: Component, stacked: Stacked, first: BareGeometry, priors: ModelPriors
) -> Movable:
    (level, weight), own = term.fitted.at(stacked.row), stacked.response_number == term.response
    slot = first._row_slots[stacked.row]
    rows = SortedRows(
        TermRows(level, weight * own[:, None]), own, stacked.design, slot, first._graph, priors
    )
    match term:
        case Effects():
            return Blocks.of(term, rows)
        case Noise():
            return NoiseMove.of(term, rows)
        case Surfaces():
            return SurfaceMoves.of(term, rows)
    raise NotImplementedError(f"No moves are known for {term.description}.")


def _sites(geometry: BareGeometry, row: Ints) -> Sites:
    graph = geometry._graph
    slot = geometry._row_slots[row]
    alone = len(slot) == len(geometry.site_index) and np.array_equal(
        slot, np.arange(geometry.n_sites)
    )
    return Sites.of(graph, None if alone else slot)
