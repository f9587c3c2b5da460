"""Many responses that share a few spatial processes, as species share unmeasured habitat.

It is the linear model of coregionalisation, cut short. Each factor has a leading response, whose
loading is one on it and zero on the later factors. That fixes their order, signs and scales. The
leaders are those that best span what the responses have in common.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from cnngp_jax._gp.sites import sum_by
from cnngp_jax._model.rows import FittedRows
from cnngp_jax._model.terms.fields import Field
from cnngp_jax._runtime.types import Floats, Ints

_ROUNDS = 10  # of factor analysis, by which the leaders have settled


@dataclass(frozen=True, kw_only=True, eq=False)
class Factor(Field):
    """Its `response` is its leader."""

    description = "factors"
    leaders: tuple[int, ...]  # of this factor and the earlier ones
    loading_sd = 1.0  # The leaders load the most.

    @classmethod
    def learn(cls, rows: FittedRows) -> Iterator["Factor"]:
        if count := rows.model.factors:
            leaders = [int(g) for g in rough_factors(rows, count)[0]]
            for k, g in enumerate(leaders):
                yield cls(
                    rows=rows, response=g, suffix=rows.suffixes[g], leaders=tuple(leaders[: k + 1])
                )

    @property
    def label(self) -> str:
        return f"[factor {len(self.leaders)}]"

    @property
    def loadings(self) -> tuple[str | float, ...]:
        return tuple(
            float(g == self.response)
            if g in self.leaders
            else f"loading{own[:-1]}, {self.label[1:]}"
            for g, own in enumerate(self.rows.suffixes)
        )


def rough_factors(rows: FittedRows, count: int) -> tuple[Ints, Floats, Floats]:
    """The leaders, the loadings (responses, count) and the factors (sites, count).

    They are the principal factors of the site means of the working responses, less their trends.
    """
    table = np.zeros((len(rows.sites), len(rows.suffixes)))
    for g, column in enumerate(table.T):
        (y, matrix, known), site = (
            rows.sample(g),
            rows.site_index[rows.responses.iloc[:, g].notna()],
        )
        working = rows.model.family.working_response(y, known.columns) - known.offset
        errors = working - matrix @ np.linalg.lstsq(matrix, working, rcond=None)[0]
        column[:] = sum_by(site, errors, len(table)) / np.maximum(
            np.bincount(site, None, len(table)), 1
        )
    sds = table.std(axis=0) + 1e-100
    correlation = (standard := table / sds).T @ standard / len(table)
    unique = np.full(len(sds), 0.5)
    for _ in range(_ROUNDS):
        sizes, axes = np.linalg.eigh(correlation - np.diag(unique))
        loadings = axes[:, -count:] * np.sqrt(np.maximum(sizes[-count:], 0.01))
        unique = np.maximum(1 - np.sum(loadings**2, axis=1), 0.2)
    _, triangle, order = qr(loadings.T, mode="economic", pivoting=True)
    loadings, leaders = triangle.T[np.argsort(order)], order[:count]
    scores = standard @ np.linalg.solve(loadings @ loadings.T + np.diag(unique), loadings)
    scale = np.diag(triangle) * sds[leaders]
    return leaders, loadings * sds[:, None] / scale, scores * scale
