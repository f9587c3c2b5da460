"""Sparse matrices on the host that have the pattern of a process's A, and solves with them."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cnngp_jax._gp.host import sparse_root
from cnngp_jax._infer.joint.elimination import Triangle, find_levels
from cnngp_jax._infer.target import Process
from cnngp_jax._model.parameters import Values
from cnngp_jax._runtime.types import Floats, Ints


class Solver(Protocol):
    def __call__(self, vectors: Floats, transposed: bool = False) -> Floats: ...


class Pattern:
    """It keeps what does not change with the parameters, and the last few factors."""

    def __init__(self, process: Process) -> None:
        self._process, self.neighbors = process, np.asarray(process.sites.neighbors)
        self._unit = lru_cache(4)(self._at_unit_variance)

    @cached_property
    def levels(self) -> list[Ints]:
        return find_levels(self.neighbors)

    def prior(self, values: Values) -> Triangle:
        """A. It is not finite where a neighbourhood cannot be factored."""
        covariance = self._process.covariance
        names = (name + covariance.label for name in covariance.parameters if name != "sigma_sq")
        weights, diagonal = self._unit(tuple((name, float(values[name])) for name in names))
        return Triangle(weights, diagonal / np.sqrt(float(values[covariance.variance])))

    def solver(self, triangle: Triangle) -> Solver:
        sites, matrix = self._process.sites, sparse_root(self.neighbors, *triangle)
        order = slice(None) if sites.in_order else np.asarray(sites.sequence)
        # SuperLU reads columns, so it is given the transpose.
        upper = (matrix if sites.in_order else matrix[order][:, order]).T
        solve = splu(upper, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1).solve

        def solved(vectors: Floats, transposed: bool = False) -> Floats:
            result = np.empty_like(vectors)
            result[order] = solve(vectors[order], "TN"[transposed])
            return result

        return solved

    def _at_unit_variance(self, theta: tuple[tuple[str, float], ...]) -> Triangle:
        unit = (*theta, (self._process.covariance.variance, 1.0))
        return Triangle(*self._process.host_factors({name: np.asarray(x) for name, x in unit}))


def diagonal_of(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """As `sparse.block_diag`, which would sort every entry."""
    edges = np.cumsum([0, *(each.shape[0] for each in blocks)])
    wide = (
        sparse.csr_array((a.data, a.indices + int(start), a.indptr), (a.shape[0], edges[-1]))
        for a, start in zip(blocks, edges, strict=False)
    )
    return sparse.vstack(list(wide), "csr")
