"""The covariance of the residuals from the trend, in sparse matrices, at one posterior draw."""

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from cnngp_jax._gp.geometry import BareGeometry
from cnngp_jax._gp.host import host_site_conditionals, sparse_root
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._infer.drawn import Drawn, fitted_terms
from cnngp_jax._infer.record import Chosen, FitRecord
from cnngp_jax._model.terms.base import Effects, TermRows, incidence
from cnngp_jax._runtime.types import Floats, Ints

_FACTORED, _MOST_STEPS = 4000, 3000


class Source(NamedTuple):
    """A field, or some effects. Its precision is root'root over its variance."""

    variance: str  # the parameter's name
    root: sparse.csr_array  # lower triangular, with rows and columns in `order`
    order: Ints
    to_rows: sparse.csr_array


class Dependence:
    def __init__(self, record: FitRecord, draw: Chosen) -> None:
        observations, drawn = record.observations, Drawn(record, draw)
        self._values, self.effects, ones = (
            drawn.values,
            list[Source](),
            np.ones(len(observations.matrix)),
        )
        for k, _, column in drawn.fields:
            geometry, surface = record.geometries[k], drawn.surfaces.get(k)
            local = surface.given(surface.mosaic.fitted_shares())[:, 0] if surface else 1.0
            root = root_in_sequence(geometry, record.kernels(self._values, k)._draw(0), local)
            loading = ones if column is None else observations.matrix[:, column]
            order = geometry._graph.site_of_slot[geometry._graph.sequence]
            to_rows = incidence(
                TermRows(np.argsort(order)[geometry.site_index], loading[:, None]), len(order)
            )
            self.effects.append(Source(record.priors.forms[k].variance, root, order, to_rows))
        for number, (effects, roots) in drawn.effects.items():
            term = cast(Effects, observations.components[number])
            name = term.spread.variances[0]
            block = np.tril(np.linalg.inv(roots[0])) * np.sqrt(self._values[name][0])
            root = sparse.kron(sparse.eye_array(len(effects)), block, format="csr")
            self.effects.append(
                Source(name, root, np.arange(root.shape[0]), incidence(term.fitted, len(effects)))
            )
        self.components = list(drawn.effects)
        self._noise: Floats = 0 * ones  # Where w is integrated out, the process holds it.
        if not record.collapsed:
            given = drawn.given(
                observations.known, fitted_terms(observations), drawn.cells_at(observations.points)
            )
            self._noise = observations.model.family.host_moments(0 * ones[:, None], given)[1, :, 0]

    def covariance_of(self, contrasts: Floats) -> dict[str, Floats]:
        """Of `contrasts.T @ residuals`, by the variance parameter that multiplies each part."""
        noise = (contrasts.T * self._noise) @ contrasts / self._values["tau_sq"][0]
        parts = {"tau_sq": noise}
        for name, root, _, to_rows in self.effects:
            spread = linalg.spsolve_triangular(root.T.tocsr(), to_rows.T @ contrasts, lower=False)
            parts[name] = spread.T @ spread
        return parts

    def smoothed(self, columns: Floats) -> list[Floats]:
        """Each effect's posterior mean, were a column the residuals. Of shape (levels, columns)."""
        to_rows, precision = self._system
        pulls = to_rows.T @ (columns / self._noise[:, None])
        means = np.split(_solve(precision, pulls), np.cumsum([len(e.order) for e in self.effects]))
        return [own[np.argsort(each.order)] for each, own in zip(self.effects, means, strict=False)]

    @cached_property
    def _system(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        to_rows = sparse.hstack([each.to_rows for each in self.effects], "csr")
        priors = [e.root.T @ e.root / self._values[e.variance][0] for e in self.effects]
        return to_rows, (sparse.block_diag(priors) + (to_rows.T / self._noise) @ to_rows).tocsr()


def root_in_sequence(
    geometry: BareGeometry, kernel: Kernel, local: Floats | float
) -> sparse.csr_array:
    """`local` multiplies each slot's conditional variance."""
    graph, (weights, log_sd) = geometry._graph, host_site_conditionals(geometry._sharing, kernel)
    root = sparse_root(graph.neighbors, weights, np.exp(-log_sd) / np.sqrt(local))
    return root[graph.sequence][:, graph.sequence]


def _solve(precision: sparse.csr_array, pulls: Floats) -> Floats:
    if len(pulls) > _FACTORED:
        scaling = sparse.diags_array(1 / precision.diagonal())
        solved = []
        for pull in pulls.T:
            mean, failed = linalg.cg(precision, pull, rtol=1e-7, maxiter=_MOST_STEPS, M=scaling)
            if failed:
                break
            solved.append(mean)
        else:
            return np.transpose(solved)
    options = {"SymmetricMode": True}
    return linalg.splu(precision.tocsc(), "MMD_AT_PLUS_A", 0, options=options).solve(pulls)
