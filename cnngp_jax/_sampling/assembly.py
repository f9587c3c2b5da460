"""From a regression in the user's terms to a `Target`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from cnngp_jax._geometry.graph import Graph
from cnngp_jax._sampling.columns import column_pattern
from cnngp_jax._sampling.target import (
    Binomial,
    Coregionalization,
    Field,
    Gaussian,
    NegativeBinomial,
    Reference,
    Target,
)
from cnngp_jax._types import Array

# Up to this many trials, a Polya-Gamma variable is drawn exactly, as a sum.
FEW_TRIALS = 4


class Regression(NamedTuple):
    responses: Array  # (rows, responses), NaN where one is not observed
    matrix: Array  # (rows, p), the same for each response
    site_index: Array
    varying: list[int]  # the columns whose coefficients vary in space
    family: str
    exposure: Array  # (rows,) trials, or an offset
    fields: Sequence[Field]  # with neither `mimics` nor `covariate` yet
    noise_priors: tuple[Any, ...]  # for each Gaussian response, or the dispersion's
    beta_mean: Array
    beta_precision: Array
    loading_precision: Array | None = None
    runaway: Array | None = None


class Basis(NamedTuple):
    """How the sampler's coefficients relate to the user's."""

    transform: Array
    origin: Array

    def to_user(self, coefficients: Array) -> Array:
        return self.origin + coefficients @ self.transform.T


def assemble(regression: Regression, graph: Graph, latent: bool = True) -> tuple[Target, Basis]:
    """Recast the regression so that no choice of units or offsets can make it ill-conditioned."""
    n, (n_rows, p) = len(graph.sequence), regression.matrix.shape
    count = regression.responses.shape[1]
    slot_of_row = graph.slot_of_site[regression.site_index]
    group, row = np.nonzero(np.isfinite(regression.responses.T))
    row_order = np.argsort(slot_of_row[row], kind="stable")
    group, row = group[row_order], row[row_order]
    response, slot = regression.responses[row, group], slot_of_row[row]

    design, transform = np.zeros((count * p, len(row))), np.zeros((count * p, count * p))
    blocks = [slice(g * p, (g + 1) * p) for g in range(count)]
    for g, block in enumerate(blocks):
        orthonormal, triangle = np.linalg.qr(regression.matrix[row[group == g]])
        design[block, group == g] = orthonormal.T
        transform[block, block] = solve_triangular(triangle, np.eye(p))
    projection = design @ response * (regression.family == "gaussian")
    basis = Basis(transform, transform @ projection)

    site_means = np.zeros((n, p))
    np.add.at(site_means, slot_of_row, regression.matrix)
    site_means /= np.bincount(slot_of_row)[:, None]
    site_means[:, regression.varying] = 0
    shared = transform.T @ np.tile(site_means, count).T
    fields = [field._replace(mimics=shared) for field in regression.fields[:count]]
    for field, column in zip(regression.fields[count:], regression.varying, strict=True):
        constant = np.outer(transform[column], np.ones(n))
        fields.append(field._replace(mimics=constant, covariate=regression.matrix[row, column]))

    plain, steps = latent and len(fields) == 1, regression.runaway
    selectors = np.array([np.diag(np.repeat(unit, p)) for unit in np.eye(count)])
    target = Target(
        response=response - projection @ design,
        design=design,
        slot=None if len(slot) == n_rows == n else slot,
        neighbors=graph.neighbors,
        sequence=graph.sequence,
        columns=column_pattern(graph.neighbors) if latent else None,
        fields=tuple(fields),
        likelihood=_likelihood(regression, regression.exposure[row]),
        beta_precision=transform.T @ regression.beta_precision @ transform,
        beta_shift=transform.T @ regression.beta_precision @ (regression.beta_mean - basis.origin),
        coregionalization=(
            Coregionalization(group, selectors, regression.loading_precision) if count > 1 else None
        ),
        reference=Reference(np.zeros((2, n)), np.float64(0), np.float64(0)) if plain else None,
        runaway=None if steps is None else np.linalg.solve(transform, steps.T).T,
    )
    return target, basis


def _likelihood(regression: Regression, exposure: Array) -> Any:
    if regression.family == "gaussian":
        return Gaussian(regression.noise_priors)
    if regression.family == "negative_binomial":
        return NegativeBinomial(exposure, regression.noise_priors[0])
    few = np.where(exposure <= FEW_TRIALS, exposure, 0)
    return Binomial(exposure, np.arange(few.max())[:, None] < few, np.flatnonzero(exposure > few))
